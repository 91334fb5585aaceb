"""Notes on what may make a fit's numbers mislead."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from jidid.engine.census import redundant_columns
from jidid.engine.kernels import EXTREME_PROPENSITY
from jidid.engine.run import Run
from jidid.errors import counted, listing, show
from jidid.inference.cells import OK, ZERO_FIRST_STAGE, CellTable
from jidid.inference.state import State

FEW_CLUSTERS = 30
WEAK_F = 10
_LOW_EFFECTIVE_SHARE = 0.05


class Cautions:
    def __init__(self, run: Run, cells: CellTable, state: State) -> None:
        self.run, self.cells, solution = run, cells, run.solutions[0]
        self.first_stage = state.value[len(cells) : 2 * len(cells)]
        variance = np.diag(state.covariance)[len(cells) : 2 * len(cells)]
        self.weak = self.first_stage**2 < WEAK_F * variance
        self.live = ~cells.failed
        total, squares, self.high = np.moveaxis(solution.overlap, -1, 0)
        reweighted = [run.program.nuisances[j].among for j in run.program.propensities]
        counts = [solution.moments.count[solution.plan.sample_of[g], 0] for g in reweighted]
        with np.errstate(all="ignore"):
            effective = total**2 / squares / np.reshape(counts, (-1, len(cells))).T
        self.concentrated = (effective < _LOW_EFFECTIVE_SHARE).any(1)
        self.single = _single_cluster(run)

    def for_study(self) -> list[str]:
        run, notes, column = self.run, [], self.run.options.cluster_column
        solution = run.solutions[0]
        if redundant := redundant_columns(solution.moments, solution.plan, run.study.design):
            notes.append(f"Constant or redundant covariates are dropped: {listing(redundant, 20)}.")
        clusters = run.study.sample["clusters"].iloc[0]
        if clusters < FEW_CLUSTERS:
            what = counted(clusters, "independent observation" if column is None else "cluster")
            where = "" if column is None else f" in {show(column)}"
            notes.append(
                f"The study has only {what}{where}. With fewer than {FEW_CLUSTERS}, standard "
                "errors tend to be too small."
            )
        return notes

    def for_cells(self, own: Bool[np.ndarray, " cells"]) -> tuple[str, ...]:
        cells, live, trim = self.cells, own & self.live, self.run.options.trim
        notes = [
            f"No estimate in {cells.names(own & (cells.status == reason))}: {reason}."
            for reason in dict.fromkeys(
                cells.status[own & (~self.live | (cells.status == ZERO_FIRST_STAGE))]
            )
        ]
        for role, single in zip(("cohort is", "controls are"), self.single, strict=True):
            if (live & single).any():
                notes.append(
                    f"In {cells.names(live & single)} the {role} a single cluster. The standard "
                    "errors leave that group's variation out, and are too small."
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
        estimated = own & (cells.status == OK)
        if (estimated & self.weak).any():
            notes.append(
                f"The first stage is weak (F < {WEAK_F}) in {cells.names(estimated & self.weak)}, "
                "where the usual intervals can mislead. Report anderson_rubin() sets."
            )
        if len(np.unique(np.sign(self.first_stage[estimated]))) > 1:
            notes.append(
                "The first stages differ in sign, so complier weights can be negative, and "
                "monotonicity is in doubt. See anderson_rubin()."
            )
        return tuple(notes)


def _single_cluster(run: Run) -> Bool[np.ndarray, "2 cells"]:
    """Whether each cell's exposed, and its controls, all lie in one cluster."""
    tiles, plan = run.solutions[0].runner.tiles, run.solutions[0].plan
    low, high = np.full(len(tiles.groups.by), np.inf), np.full(len(tiles.groups.by), -np.inf)
    np.minimum.at(low, tiles.group, tiles.cluster_range[:, 0] + run.team.rank * 2.0**40)
    np.maximum.at(high, tiles.group, tiles.cluster_range[:, 1] + run.team.rank * 2.0**40)
    low, high = np.min(run.team.gather(low), 0), np.max(run.team.gather(high), 0)
    first, last = np.full((2, run.cells), np.inf), np.full((2, run.cells), -np.inf)
    side = (~plan.exposed).astype(int), plan.cell
    np.minimum.at(first, side, low[plan.group])
    np.maximum.at(last, side, high[plan.group])
    return first == last
