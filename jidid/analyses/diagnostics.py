"""Frames that describe a fit's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.design.design import Design
from jidid.errors import InputError, show
from jidid.inference.cells import CellTable, matching_row
from jidid.passes.influence import influence_sums
from jidid.passes.overlap import Overlap, overlap
from jidid.passes.solution import Solution
from jidid.tiles.paths import cohort_totals, means_of

Positions = Int[np.ndarray, " cells"]


def unit_influence(
    solution: Solution, gradient: Float[np.ndarray, "outputs state"]
) -> tuple[Float[np.ndarray, "units outputs"], pd.Index]:
    tiles = solution.tiling.splits[0]
    tiled = np.zeros(len(solution.tiling.ids), bool)
    for members in tiles.members:
        tiled[members.unit] = True
    n = solution.team.sum(tiled.sum())
    ranges = influence_sums(solution, solution.splits, by_unit=True)
    return np.vstack([sums.T @ (n * gradient.T) for _, sums in ranges])[tiled], solution.tiling.ids[
        tiled
    ]


def _overlaps(solution: Solution, cell: int) -> list[Overlap]:
    propensities = [] if cell in solution.failures else solution.program.propensities
    return [overlap(solution, cell, j) for j in propensities]


def by_cell(solution: Solution, cells: Positions, keys: dict[str, Any]) -> pd.DataFrame:
    """With several propensities, the worst of each figure; with several splits, the first."""
    split = solution.splits[0]

    def line(cell: int) -> dict[str, Any]:
        found, fits = _overlaps(solution, cell), split.plan.fit[split.plan.pairs_of(cell)]

        def worst(pick: Any, name: str) -> float:
            return pick((getattr(each, name) for each in found), default=np.nan)

        def imbalance(name: str) -> float:
            return max(
                (np.abs(getattr(each, name)).max(initial=0) for each in found), default=np.nan
            )

        return {
            "propensity_min": worst(min, "lowest"),
            "propensity_max": worst(max, "highest"),
            "effective_controls": worst(min, "effective_size"),
            "largest_weight": worst(max, "largest_weight"),
            "imbalance_before": imbalance("before"),
            "imbalance_after": imbalance("after"),
            "trimmed": sum(each.trimmed for each in found),
            "converged": cell not in solution.failures and bool(split.fitted.converged[fits].all()),
            "newton_steps": int(split.fitted.steps[fits].max(initial=0)),
        }

    return pd.concat([pd.DataFrame(keys), pd.DataFrame(map(line, cells.tolist()))], axis=1)


def _require_propensity(solution: Solution) -> None:
    if not solution.program.propensities or not solution.design.columns:
        raise InputError("This needs covariates, and a method with a propensity, such as 'dr'.")


def by_covariate(solution: Solution, cells: Positions, keys: dict[str, Any]) -> pd.DataFrame:
    _require_propensity(solution)
    lines = [
        (row, str(solution.program.nuisances[j].among), *each)
        for row, cell in enumerate(cells.tolist())
        for j, found in zip(solution.program.propensities, _overlaps(solution, cell), strict=False)
        for each in zip(solution.design.columns, found.before, found.after, strict=True)
    ]
    table = pd.DataFrame(lines, columns=["row", "against", "covariate", "before", "after"])
    own = pd.DataFrame(keys).iloc[table.pop("row")].reset_index(drop=True)
    return pd.concat([own, table], axis=1)


def histogram(
    solution: Solution, cells: Positions, table: CellTable, cell: Any
) -> tuple[np.ndarray, str]:
    """The propensity's histogram in the named cell, or in the one with the worst overlap."""
    _require_propensity(solution)
    total, squares, _ = solution.splits[0].overlap[cells, 0].T
    wanted = ~table.failed
    if cell is not None:
        wanted &= matching_row({"cohort": table.cohort, "time": table.time}, cell)
    elif (wanted & table.post).any():
        wanted &= table.post
    if not wanted.any():
        raise InputError("A failed cell has no propensities to show. See its status in to_frame().")
    rows = np.flatnonzero(wanted)
    row = rows[np.argmin(total[rows] ** 2 / squares[rows] / table.n_control[rows])]
    name = f"({show(table.cohort[row])}, {show(table.time[row])})"
    return _overlaps(solution, int(cells[row]))[0].histogram, name


def means(solution: Solution, cells: Positions) -> list[tuple[str, pd.DataFrame]]:
    """The treatment's and the outcome's names, each with its means: periods by cohorts."""
    design = solution.design
    values = means_of(cohort_totals(solution.tiling, cells[0], solution.team))
    index = design.clock.labels(design.periods).rename(solution.design.names.time)
    columns = [design.clock.name(cohort) for cohort in design.cohorts]
    frames = [pd.DataFrame(each.T, index, columns).dropna(axis=1, how="all") for each in values]
    names = map(
        str,
        design.names.of_variables(design.cells.component[cells[0]], len(design.positions)).values(),
    )
    return list(zip(names, frames, strict=False))[::-1]


def starts(design: Design) -> dict[str, int]:
    """Where each cohort's first exposed period is among the periods."""
    within = design.cohorts[design.cohorts <= design.periods[-1]]
    return {design.clock.name(c): int(np.searchsorted(design.periods, c)) for c in within}
