"""Notes on what may make a fit's numbers mislead."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from jidid.errors import counted, listing, show
from jidid.inference.cells import CellTable, cohorts_named
from jidid.inference.first_stage import first_stage_notes
from jidid.inference.state import FEW_CLUSTERS, State
from jidid.inference.working import WorkingModel
from jidid.passes.rank import redundant_columns
from jidid.passes.solution import Solution
from jidid.passes.totals import EXTREME_PROPENSITY

BORROWING = (
    "Those intervals borrow from the other clusters, and assume that these few are about as noisy "
    "as others of their size."
)
_LOW_EFFECTIVE_SHARE = 0.05
_NOTABLE_BORROWING = 0.1


class Cautions:
    def __init__(self, solution: Solution, cells: CellTable, state: State) -> None:
        self.solution, self.cells, split = solution, cells, solution.splits[0]
        self.state, self.working = state, state.working
        self.live = ~cells.failed
        total, squares, self.high = np.moveaxis(split.overlap, -1, 0)
        reweighted = [solution.program.nuisances[j].among for j in solution.program.propensities]
        counts = [split.moments.count[split.plan.sample_of[g], 0] for g in reweighted]
        with np.errstate(all="ignore"):
            effective = total**2 / squares / np.reshape(counts, (-1, len(cells))).T
        self.concentrated = (effective < _LOW_EFFECTIVE_SHARE).any(1)
        self.single = (
            np.zeros((2, len(cells)), bool) if solution.tiling.small else _single_cluster(solution)
        )

    def for_study(self) -> list[str]:
        solution, notes, column = self.solution, [], self.solution.design.names.cluster
        split = solution.splits[0]
        if redundant := redundant_columns(
            split.moments, split.plan, solution.design, split.scheduler.tiles.encoding
        ):
            notes.append(f"Constant or redundant covariates are dropped: {listing(redundant, 20)}.")
        clusters = solution.tiling.account.sample().used.clusters
        if self.working is not None:
            notes += self._borrowing(self.working)
        elif clusters < FEW_CLUSTERS:
            what = counted(clusters, "independent observation" if column is None else "cluster")
            where = "" if column is None else f" in {show(column)}"
            notes.append(
                f"The study has only {what}{where}. With fewer than {FEW_CLUSTERS}, standard "
                "errors tend to be too small. Use inference='small'."
            )
        return notes

    def _borrowing(self, working: WorkingModel) -> list[str]:
        rows = np.flatnonzero(self.live & ~working.blind[self.solution.entries.reduced_form])
        exposed, controls = (
            working.borrowing(self.solution.entries.reduced_form[rows]) > _NOTABLE_BORROWING
        )
        cohorts = self.cells.cohort[rows[exposed]].unique().sort_values()
        names = [cohorts_named(list(map(show, cohorts)))]
        names = names * bool(len(cohorts)) + ["the control group"] * bool(controls.any())
        if not names:
            return []
        return [
            f"There is a single cluster, or there are too few to show their own noise, in "
            f"{' and '.join(names)}. {BORROWING}"
        ]

    def for_cells(self, own: Bool[np.ndarray, " cells"]) -> tuple[str, ...]:
        cells, live, trim = self.cells, own & self.live, self.solution.estimator.method.trim
        notes = [
            f"No estimate in {cells.names(own & (cells.status == reason))}: {reason}."
            for reason in dict.fromkeys(cells.status[own & ~self.live])
        ]
        for role, single in zip(("cohort is", "controls are"), self.single, strict=True):
            if (live & single).any():
                notes.append(
                    f"In {cells.names(live & single)} the {role} a single cluster. The standard "
                    "errors leave that group's variation out, and are too small. Use "
                    "inference='small'."
                )
        if (
            self.working is not None
            and (blind := live & self.working.blind[self.solution.entries.reduced_form]).any()
        ):
            notes.append(
                f"No interval in {cells.names(blind)}, nor in aggregates of them: with one cluster "
                "to a group, and no others to borrow from, nothing shows how noisy a cluster is. "
                "Add clusters, or aggregate other cells with window= or cohorts=."
            )
        high = live & self.high.any(1)
        if trim is not None and high.any():
            most = counted(int(self.high[high].sum(1).max()), "control")
            notes.append(f"trim={trim} drops up to {most} in {cells.names(high)}.")
        if (poor := (live & self.concentrated) | (high & (trim is None))).any():
            notes.append(
                f"Overlap is poor in {cells.names(poor)}: some controls' propensities are above "
                f"{EXTREME_PROPENSITY}, or a few controls carry the weight. See fit.diagnostics(), "
                "and consider trim=."
            )
        return (*notes, *first_stage_notes(cells, self.state, own))


def _single_cluster(solution: Solution) -> Bool[np.ndarray, "2 cells"]:
    """Whether each cell's exposed, and its controls, all lie in one cluster."""
    tiles, plan = solution.splits[0].scheduler.tiles, solution.splits[0].plan
    low, high = np.full(len(tiles.groups.by), np.inf), np.full(len(tiles.groups.by), -np.inf)
    np.minimum.at(low, tiles.group, tiles.cluster_range[:, 0] + solution.team.rank * 2.0**40)
    np.maximum.at(high, tiles.group, tiles.cluster_range[:, 1] + solution.team.rank * 2.0**40)
    low, high = np.min(solution.team.gather(low), 0), np.max(solution.team.gather(high), 0)
    first, last = (
        np.full((2, len(solution.design.cells)), np.inf),
        np.full((2, len(solution.design.cells)), -np.inf),
    )
    side = (~plan.exposed).astype(int), plan.cell
    np.minimum.at(first, side, low[plan.group])
    np.maximum.at(last, side, high[plan.group])
    return first == last
