"""An aggregate without each cluster in turn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.errors import InputError, counted, listing, show
from jidid.inference.aggregation import Aggregation, plan_aggregation
from jidid.inference.cells import OK, PLACEBO, ZERO_FIRST_STAGE
from jidid.notes import warn
from jidid.passes.refit import refitted_states
from jidid.passes.solution import Solution
from jidid.report import diagnostic_plots, display, tables
from jidid.report.sheet import Sheet
from jidid.results.aggregate import Aggregate
from jidid.results.record import Link

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CLUSTERS = 1_000
_PARTS = ("reduced_form", "first_stage")
_NOTHING = 1e-150


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(tables.Tabular):
    """The result of `Fit.leave_one_out`. `aggregate` is the one with every cluster."""

    aggregate: Aggregate
    notes: tuple[str, ...]
    _clusters: pd.DataFrame
    _values: Float[np.ndarray, "clusters 1+rows"]  # the overall estimate, and then the rows
    _shown: int = 60

    def to_frame(self, *, rows: bool = False) -> pd.DataFrame:
        """`cluster`, its `cohort`, the overall `estimate` without it, and the `change`.

        With `rows`, each of the aggregate's rows takes the place of the overall estimate.
        """
        frame, estimate = self._clusters, self._values[:, 0]
        whole: Any = self.aggregate.overall.estimate
        if rows:
            keys = pd.DataFrame(self.aggregate._keys())
            frame = frame.merge(keys, "cross", suffixes=("", "_row"))
            estimate = self._values[:, 1:].ravel()
            whole = np.tile(self.aggregate._estimates().value, len(self._clusters))
        return frame.assign(estimate=estimate, change=estimate - whole)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The estimate without each cluster, against the one with all and its interval."""
        whole = self.aggregate
        return diagnostic_plots.left_out(
            self.to_frame(), whole.overall, whole._axis(), whole.level, ax
        )

    def _sheet(self, digits: int | None = None) -> Sheet:
        whole, frame = self.aggregate._sheet(digits), self.to_frame()
        frame = frame.iloc[np.argsort(-frame["change"].abs().fillna(np.inf), kind="stable")]
        number = display.number_format([self.aggregate.overall.se], digits)
        body = display.plain(frame[["cluster", "cohort"]][: self._shown])
        for name in ("estimate", "change"):
            body[name] = list(map(number, frame[name][: self._shown]))
        more = [f"The other {len(frame) - self._shown:,} change it less."] * (
            len(frame) > self._shown
        )
        title = f"{whole.title}, without each cluster"
        return Sheet(
            title,
            whole.lines,
            body,
            [*more, display.overall_line(self.aggregate.overall, self.aggregate.level)],
            self.notes,
        )


def leave_one_out(aggregate: Aggregate) -> LeaveOneOut:
    record, plan = aggregate._record, aggregate._aggregation
    if np.isnan(aggregate.overall.estimate):
        raise InputError("This aggregate has no row after exposure. Widen its window.")
    with record.rows("leave_one_out()") as (solution, link):
        if solution.splits[0].predictions is not None:
            raise InputError(
                "leave_one_out refits GLMs, and this fit has a learner. Use method='dr' for this "
                "check, or estimate again without the clusters in doubt."
            )
        clusters = _clusters(solution, link)
        process, position = clusters.pop("process").to_numpy(), clusters.pop("position").to_numpy()

        def weights(draw: int) -> np.ndarray:
            kept = np.ones(len(solution.tiling.clusters))
            if draw < len(process) and process[draw] == solution.team.rank:
                kept[position[draw]] = 0.0
            return kept

        states = refitted_states(solution, weights, len(clusters), {}, "Leaving one out")
        cross_fitted = isinstance(folds := record.options["folds"], int) and folds > 1

    failed = (link.gradient() != 0) @ ~np.isfinite(states)
    # A failed cell is left out by its status, and must not spoil the sums that ignore it.
    states = link.transform(np.where(np.isfinite(states) & (states != 0), states, _NOTHING))
    found = [_replanned(plan, *each) for each in zip(states.T, failed.T, strict=True)]
    values, reduced = (np.array(each) for each in zip(*found, strict=True))

    def names(chosen: np.ndarray) -> str:
        return "cluster " + listing(map(show, clusters["cluster"][chosen]), between=" or ")

    lost, notes = np.isnan(values[:, 0]), []
    if lost.any():
        notes.append(f"Without {names(lost)} this aggregate has no estimate.")
    if (reduced & ~lost).any():
        notes.append(
            f"Without {names(reduced & ~lost)} some cells have no estimate, and the aggregate is "
            "of the others."
        )
    if cross_fitted:
        notes.append("The other clusters keep their folds, which a new fit would deal again.")
    if record.options.get("rebase") == "efficient":
        notes.append("The placebo cells keep their weights, which a new fit would estimate again.")
    warn(notes)
    return LeaveOneOut(aggregate, tuple(notes), clusters, values)


def _clusters(solution: Solution, link: Link) -> pd.DataFrame:
    """Those with rows in the result's subgroups, in every process."""
    tiles, design = solution.tiling.splits[0], solution.design
    subgroups = design.cells.by[link.gradient()[:, solution.entries.reduced_form].any(0)]
    member = np.zeros((len(design.cohorts), len(solution.tiling.clusters)), bool)
    for tile in np.flatnonzero(np.isin(tiles.groups.by[tiles.group], subgroups)):
        cluster = tiles.members[tiles.slab[tile]].cluster[tiles.position[tile]]
        member[tiles.groups.cohort[tiles.group[tile]], cluster] = True
    position: Int[np.ndarray, " clusters"] = np.flatnonzero(member.any(0))
    if (count := sum(solution.team.gather(len(position)))) > MOST_CLUSTERS:
        raise InputError(
            f"leave_one_out refits once for each of {counted(count, 'cluster')}, and its limit is "
            f"{MOST_CLUSTERS:,}. Name a coarser cluster=, such as the level at which the policy "
            "varies, or see how far each unit moves the cells in influence()."
        )
    finite = design.cohorts[np.isfinite(design.cohorts)]
    names = np.array([*design.clock.labels(finite), "never"], object)
    member = member[:, position]
    own: dict[str, Any] = {
        "cluster": solution.tiling.clusters[position],
        "cohort": np.where(member.sum(0) > 1, "several", names[member.argmax(0)]),
        "process": solution.team.rank,
        "position": position,
    }
    return pd.concat(solution.team.gather(pd.DataFrame(own)), ignore_index=True)


def _replanned(
    whole: Aggregation, state: Float[np.ndarray, " entries"], failed: Bool[np.ndarray, " entries"]
) -> tuple[Float[np.ndarray, " 1+rows"], bool]:
    """The overall estimate and the rows, from the cells that are left, and whether any is lost."""
    cells, every = whole.cells, np.arange(len(whole.cells))
    first_stage = cells.read(state, "first_stage", every)
    gone = np.any([cells.read(failed, quantity, every) for quantity in _PARTS], axis=0)
    zero = np.abs(first_stage) <= 1e-12 * np.abs(first_stage[~gone]).max(initial=_NOTHING**0.5)
    status = np.select([gone, ~cells.post, zero], ["failed", PLACEBO, ZERO_FIRST_STAGE], OK)
    values = np.full(1 + len(whole.labels), np.nan)
    try:
        plan = plan_aggregation(replace(cells, status=status.astype(object)), whole.request)
    except InputError:
        return values, True
    values[0] = np.append(plan.overall(state), np.nan)[0]
    row = whole.labels.get_indexer(plan.labels)
    values[1 + row[row >= 0]] = plan.rows(state)[row >= 0]
    return values, not np.isin(whole.used, plan.used).all()
