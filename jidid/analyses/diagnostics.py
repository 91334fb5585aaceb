"""What a fit's rows show: influence, overlap, balance and raw means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.analyses.paths import OUTCOME, TREATMENT, means_of, open_paths
from jidid.errors import InputError, show
from jidid.inference.cells import matching_row
from jidid.inference.state import Estimates
from jidid.passes.influence_sums import Share, influence_sums, projected
from jidid.passes.overlap import Overlap, overlap
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.report.diagnostic_plots import Means
from jidid.results.record import Record
from jidid.results.rows import Rows, open_rows
from jidid.runtime.compiled import view


def unit_influence(
    record: Record, estimates: Estimates
) -> tuple[Float[np.ndarray, "units rows"], pd.Index]:
    """n times each unit's effect on each estimate, so that its mean is the estimate's error."""
    gradient = np.where(np.isnan(estimates.value)[:, None], np.nan, estimates.gradient)
    with open_rows(record, "influence()") as rows:
        effects, ids = (
            unit_effects(rows.solutions, gradient @ rows.gradient()),
            rows.solutions.units,
        )
        effects *= rows.solutions.team.sum(len(ids))
    return effects, ids


def unit_effects(
    solutions: Solutions, gradient: Float[np.ndarray, "rows root"]
) -> Float[np.ndarray, "units rows"]:
    """The blocks' derivative of some functions of the solutions' states, in each unit's weight."""

    def within(solution: Solution, entries: slice) -> Float[np.ndarray, "units rows"]:
        ranges = influence_sums([Share(solution, solution.splits)], by_unit=True)
        effects = [view(projected(gradient[:, entries], sums)).T for _, sums in ranges]
        return np.vstack(effects)[solution.tiled]

    if len(solutions) == 1:
        return within(solutions[0], solutions.slices[0])
    total = np.zeros((len(solutions.units), len(gradient)))
    for solution, entries in zip(solutions, solutions.slices, strict=True):
        labels = solution.tiling.ids[solution.tiled]
        total[solutions.units.get_indexer(labels)] += within(solution, entries)
    return total


def _each_cell(rows: Rows) -> list[tuple[int, Solution, int]]:
    """Each of a record's rows in order, with its solution and its cell there."""
    found = [
        (row, solution, cell)
        for solution, cells, at in rows.located()
        for row, cell in zip(at.tolist(), cells.tolist(), strict=True)
    ]
    return sorted(found, key=lambda each: each[0])


def _with_keys(table: pd.DataFrame, keys: dict[str, Any]) -> pd.DataFrame:
    own_keys = pd.DataFrame(keys).iloc[table.pop("row")].reset_index(drop=True)
    return pd.concat([own_keys, table], axis=1)


def _overlaps(solution: Solution, cell: int) -> list[Overlap]:
    propensities = [] if cell in solution.failures else solution.program.propensities
    return [overlap(solution, cell, j) for j in propensities]


def by_cell(record: Record, keys: dict[str, Any]) -> pd.DataFrame:
    with open_rows(record, "diagnostics()") as rows:
        lines = [
            {"row": row, **_which(record, each, cell), **_figures(each, cell)}
            for row, each, cell in _each_cell(rows)
        ]
    return _with_keys(pd.DataFrame(lines), keys)


def _which(record: Record, solution: Solution, cell: int) -> dict[str, str]:
    """What tells apart the comparisons behind one row of a result."""
    design, specification, found = solution.design, record.specification, {}
    if specification.treatment_data is not None:
        found["table"] = "treatment_data" if solution.role is Role.TREATMENT else "data"
    if design.by_moves and specification.control != "dose":
        found["move"] = "down" if design.down[design.cells.cohort[cell]] else "up"
    return found


def _figures(solution: Solution, cell: int) -> dict[str, Any]:
    """With several propensities, the worst of each figure; with several splits, the first's."""
    split, found = solution.splits[0], _overlaps(solution, cell)
    fits = split.plan.fit[split.plan.pairs_of(cell)]

    def largest(values: Any) -> float:
        return max((np.abs(each).max(initial=0) for each in values), default=np.nan)

    return {
        "propensity_min": min((each.lowest for each in found), default=np.nan),
        "propensity_max": largest(each.highest for each in found),
        "effective_controls": min((each.effective_size for each in found), default=np.nan),
        "largest_weight": largest(each.largest_weight for each in found),
        "imbalance_before": largest(each.before for each in found),
        "imbalance_after": largest(each.after for each in found),
        "trimmed": sum(each.trimmed for each in found),
        "converged": cell not in solution.failures and bool(split.fitted.converged[fits].all()),
        "newton_steps": int(split.fitted.steps[fits].max(initial=0)),
    }


def _require_propensity(solution: Solution) -> None:
    if solution.design.rules.control == "dose":
        raise InputError(
            "control='dose' fits a slope and reweights nobody, so there is no propensity, overlap "
            "or balance to show. Look at plot_dose() instead."
        )
    if not solution.program.propensities or not solution.design.columns:
        raise InputError("This needs covariates, and a method with a propensity, such as 'dr'.")


def by_covariate(record: Record, keys: dict[str, Any]) -> pd.DataFrame:
    lines = []
    with open_rows(record, "balance()") as rows:
        for row, solution, cell in _each_cell(rows):
            _require_propensity(solution)
            program, which = solution.program, _which(record, solution, cell)
            for j, found in zip(program.propensities, _overlaps(solution, cell), strict=False):
                against = str(program.nuisances[j].among)
                figures = zip(solution.design.columns, found.before, found.after, strict=True)
                lines += [(row, *which.values(), against, *each) for each in figures]
    columns = ["row", *which, "against", "covariate", "before", "after"]
    return _with_keys(pd.DataFrame(lines, columns=columns), keys)


def histogram(record: Record, cell: Any) -> tuple[Float[np.ndarray, "2 bins"], str]:
    """The propensity's histogram in the named cell, or in the one with the worst overlap."""
    table, wanted = record.cells, ~record.cells.failed
    with open_rows(record, "plot_overlap()") as rows:
        solution, cells, at = rows.located()[0]
        _require_propensity(solution)
        if cell is not None:
            wanted &= matching_row({"cohort": table.cohort, "time": table.time}, cell)
        elif (wanted & table.post).any():
            wanted &= table.post
        if not wanted.any():
            advice = "See its status in to_frame()."
            raise InputError("A failed cell has no propensities to show.", advice=advice)
        own = wanted[at] & ~np.isin(cells, list(solution.failures))
        total, squares, _ = solution.splits[0].overlap[cells[own], 0].T
        worst = np.flatnonzero(own)[(total**2 / squares / table.n_control[at[own]]).argmin()]
        found, row = _overlaps(solution, int(cells[worst]))[0], at[worst]
    return found.histogram, f"({show(table.cohort[row])}, {show(table.time[row])})"


def cohort_means(record: Record) -> list[Means]:
    """The treatment's and the outcome's means, for each cohort and period."""
    specification, found = record.specification, {}
    with open_rows(record, "plot_means()") as rows:
        for solution, cells, _ in rows.located():
            with open_paths(rows, solution, int(cells[0])) as paths:
                means = means_of(paths.cohort_totals())
            clock, periods, cohorts = solution.design.clock, paths.periods, paths.cohorts
            index = clock.labels(periods).rename(specification.time)
            names = list(map(clock.name, cohorts))
            starts = dict(zip(names, np.searchsorted(periods, cohorts).tolist(), strict=True))
            starts = {name: at for name, at in starts.items() if at < len(periods)}
            roles = {"outcome": OUTCOME}
            if solution.role is Role.TREATMENT:
                roles = {"treatment": OUTCOME}
            elif solution.design.names.treatment is not None:
                roles["treatment"] = TREATMENT
            for role, at in roles.items():
                frame = pd.DataFrame(means[at].T, index, names).dropna(axis=1, how="all")
                found[role] = Means(str(getattr(specification, role)), frame, starts)
    return [found[role] for role in ("treatment", "outcome") if role in found]
