"""An aggregate without each cluster in turn. Each is a refit in which that cluster weighs zero."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.engine import solve
from jidid.errors import InputError, check_flag, counted, listing, show
from jidid.inference.aggregation import Aggregation, plan_aggregation
from jidid.notes import Kind, Note, as_strings, warn
from jidid.passes.refit import reweighted_states
from jidid.report import diagnostic_plots, display, tables
from jidid.report.sheet import Sheet
from jidid.results.aggregate import Aggregate
from jidid.results.lineage import Origin, Replayed, point_states
from jidid.results.origins import find_origins
from jidid.results.rows import Rows, open_rows, run_of
from jidid.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_CLUSTERS = 1_000  # each is a refit


@dataclass(frozen=True, eq=False, repr=False)
class LeaveOneOut(tables.Tabular):
    """The result of `Fit.leave_one_out`: how far each cluster moves an aggregate.

    Printed, it lists the clusters that move the overall estimate most. `to_frame` has them all, and
    `plot` sets them against the estimate's interval.

    Attributes:
        aggregate: the aggregate with every cluster.
    """

    aggregate: Aggregate
    _notes: tuple[Note, ...]
    _clusters: pd.DataFrame
    _values: Float[np.ndarray, "clusters 1+rows"]  # the overall estimate, and then the rows
    _shown: int = 60

    @property
    def notes(self) -> tuple[str, ...]:
        """Where a refit has no estimate, or is not quite a new fit without that cluster."""
        return as_strings(self._notes)

    def to_frame(self, *, rows: bool = False) -> pd.DataFrame:
        """`cluster`, its `cohort`, the overall `estimate` without it, and the `change`.

        With `rows`, each of the aggregate's rows takes the place of the overall estimate.
        """
        if not rows:
            estimate = self._values[:, 0]
            change = estimate - self.aggregate.overall.estimate
            return self._clusters.assign(estimate=estimate, change=change)
        keys, estimate = pd.DataFrame(self.aggregate._keys()), self._values[:, 1:]
        frame = self._clusters.merge(keys, "cross", suffixes=("", "_row"))
        change = estimate - self.aggregate._estimates().value
        return frame.assign(estimate=estimate.ravel(), change=change.ravel())

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The estimate without each cluster, against the one with all and its interval.

        `bands` is there as in every plot. The picture is of one estimate, whose simultaneous band
        is its interval, so it looks the same either way.
        """
        check_flag("bands", bands)
        whole = self.aggregate
        return diagnostic_plots.left_out(
            self.to_frame(), whole.overall, whole._axis(), whole.level, ax
        )

    def _sheet(self, digits: int | None = None) -> Sheet:
        whole, frame = self.aggregate._sheet(digits), self.to_frame()
        largest_first = np.argsort(-frame["change"].abs().fillna(np.inf), kind="stable")
        shown = frame.iloc[largest_first][: self._shown]
        number = display.number_format([self.aggregate.overall.se], digits)
        body = display.plain(shown[["cluster", "cohort"]])
        for name in ("estimate", "change"):
            body[name] = list(map(number, shown[name]))
        footer = [display.overall_line(self.aggregate.overall, self.aggregate.level)]
        if len(shown) < len(frame):
            footer.insert(0, f"The other {len(frame) - len(shown):,} clusters change it less.")
        return Sheet(f"{whole.title}, without each cluster", whole.lines, body, footer, self._notes)


def leave_one_out(aggregate: Aggregate) -> LeaveOneOut:
    if np.isnan(aggregate.overall.estimate):
        raise InputError("This aggregate has no row after exposure. Widen its window.")
    with open_rows(aggregate._record, "leave_one_out()") as rows:
        solutions = rows.solutions
        if solutions.have_learners:
            raise InputError(
                "Leaving one out fits every model again, which works for GLMs (linear, logit and "
                "Poisson models) only, and this fit has a learner.",
                advice="Use method='dr' for this check, or estimate again without the clusters in "
                "doubt.",
            )
        clusters = _clusters(rows)
        process, position = clusters.pop("process").to_numpy(), clusters.pop("position").to_numpy()

        def weights(draw: int) -> np.ndarray:
            kept = np.ones(len(solutions.clusters))
            if draw < len(process) and process[draw] == solutions.team.rank:
                kept[position[draw]] = 0.0
            return kept

        # A cell that failed may have failed for the very cluster that is left out.
        roots = reweighted_states(
            solutions, weights, len(clusters), "Leaving one out", retry_failed=True
        )
        replayed = list(map(rows.replay, roots.T))
        if aggregate._facts.specification.overlap == "drop":
            # Without a category's only control its exposed leave, which no weight can bring about.
            before = np.concatenate(list(point_states(solutions).values()))
            for at in np.flatnonzero((np.isnan(roots) & ~np.isnan(before[:, None])).any(0)):
                replayed[at] = _fitted_anew(rows, clusters["cluster"][at]) or replayed[at]

    refits = [_aggregated(aggregate._aggregation, each) for each in replayed]
    values = np.array([refit.values for refit in refits])
    fewer_cells = np.array([refit.lost_cells for refit in refits])
    specification = aggregate._facts.specification
    notes = _notes(clusters["cluster"], np.isnan(values[:, 0]), fewer_cells, specification)
    warn(notes)
    return LeaveOneOut(aggregate, tuple(notes), clusters, values)


def _clusters(rows: Rows) -> pd.DataFrame:
    """Those with rows in the result's subgroups, in every process, with their cohorts."""
    solutions = rows.solutions
    in_cohort: dict[object, Bool[np.ndarray, " clusters"]] = {}
    for source in rows.lineages[0].sources:
        solution = rows.solution_of(source)
        tiles, design = solution.tiling.splits[0], solution.design
        among_all = solutions.cluster_positions[rows.places.index(source.solution)]
        position_of = np.arange(len(solutions.clusters))[among_all]
        names = design.cohort_labels()
        subgroup = design.cells.by[source.positions[0]]
        for tile in np.flatnonzero(tiles.groups.by[tiles.group] == subgroup):
            name = names[tiles.groups.cohort[tiles.group[tile]]]
            cluster = tiles.members[tiles.slab[tile]].cluster[tiles.position[tile]]
            if name not in in_cohort:
                in_cohort[name] = np.zeros(len(solutions.clusters), bool)
            in_cohort[name][position_of[cluster]] = True
    cohort = np.full(len(solutions.clusters), None, object)
    for name, member in in_cohort.items():
        if name == "never" and rows.record.specification.by_moves:  # a mover's last spell is too
            member = member & ~np.any([m for n, m in in_cohort.items() if n != "never"], axis=0)
        cohort[member] = np.where(pd.isna(cohort[member]), np.array(name, object), "several")
    position = np.flatnonzero(pd.notna(cohort))
    if (count := sum(solutions.team.gather(len(position)))) > MOST_CLUSTERS:
        raise InputError(
            f"Leaving one out refits once for each of {counted(count, 'cluster')}, and its limit "
            f"is {MOST_CLUSTERS:,}.",
            advice="Name a coarser cluster=, such as the level at which the policy varies, or see "
            "how far each unit moves the cells in influence().",
        )
    found = {
        "cluster": solutions.clusters[position],
        "cohort": cohort[position],
        "process": solutions.team.rank,
        "position": position,
    }
    return pd.concat(solutions.team.gather(pd.DataFrame(found)), ignore_index=True)


def _fitted_anew(rows: Rows, cluster: Any) -> Replayed | None:
    """The cells of a whole new fit without one cluster; None if there can be no such fit."""
    problem, names = run_of(rows.record, rows.call).problem, rows.solutions[0].design.names
    column = names.unit if names.cluster is None else names.cluster
    problem = replace(problem, without=(column, [cluster]))
    try:
        solutions = solve(problem)
    except InputError:
        return None
    states, origins = point_states(solutions), find_origins(problem.options, solutions)

    def refit(origin: Origin) -> Replayed:
        """On the fit's own cells, of which the new fit may lack some."""
        cells, value = origin.planned.cells, np.zeros((3, len(origin.planned.cells)))
        status = np.full(len(cells), "failed", object)
        for new in (each.under(states) for each in origins if each.key == origin.key):
            at = new.cells.positions_of(cells)
            status[at >= 0] = new.cells.status[at[at >= 0]]
            for line, quantity in zip(value, ("reduced_form", "first_stage", "share"), strict=True):
                line[at >= 0] = new.cells.read(new.value, quantity, at[at >= 0])
        return Replayed(replace(cells, status=status, share=np.arange(len(cells))), value.ravel())

    return rows.lineages[0].replay(refit)


class _Refit(NamedTuple):
    values: Float[np.ndarray, " 1+rows"]  # the overall estimate, and then the rows
    lost_cells: bool


def _aggregated(whole: Aggregation, replayed: Replayed) -> _Refit:
    """The same aggregate of the cells that one refit leaves, after the same maps."""
    values = np.full(1 + len(whole.labels), np.nan)
    cells, state = replayed
    try:
        plan = plan_aggregation(cells, whole.request)
    except InputError:
        return _Refit(values, True)
    if len(overall := plan.overall(state)):
        values[0] = overall[0]
    row = whole.labels.get_indexer(plan.labels)
    values[1 + row[row >= 0]] = plan.rows(state)[row >= 0]
    return _Refit(values, not np.isin(whole.used, plan.used).all())


def _notes(
    labels: pd.Series,
    no_estimate: Bool[np.ndarray, " clusters"],
    fewer_cells: Bool[np.ndarray, " clusters"],
    specification: Specification,
) -> list[Note]:
    def names(chosen: np.ndarray) -> str:
        return "cluster " + listing(map(show, labels[chosen]), between=" or ")

    notes = []
    if no_estimate.any():
        text = f"Without {names(no_estimate)} this aggregate has no estimate."
        notes.append(Note(Kind.FAILED_CELLS, text))
    if (partial := fewer_cells & ~no_estimate).any():
        text = (
            f"Without {names(partial)} some cells have no estimate, and the aggregate is of the "
            "others."
        )
        notes.append(Note(Kind.LEFT_OUT, text))
    cross_fitted = specification.variance == "eif" and isinstance(specification.folds, int)
    if cross_fitted and specification.folds != 1:
        text = "The other clusters keep their folds, although a new fit would draw the folds again."
        notes.append(Note(Kind.METHOD, text))
    if specification.rebase == "efficient":
        text = (
            "The placebo cells keep the weights that rebasing gave them, although a new fit "
            "would estimate those again."
        )
        notes.append(Note(Kind.METHOD, text))
    return notes
