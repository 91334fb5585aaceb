"""Whether the first stages are strong enough to divide by."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Int

from jidid.inference.cells import OK, PLACEBO, ZERO_FIRST_STAGE, CellTable
from jidid.inference.state import State, critical_value, t_quantile

WEAK_F = 10
# Every note of `first_stage_notes` has one of these, and no other note has.
MARKS = ("first stage is weak", "first stages differ", ZERO_FIRST_STAGE)


def statuses(cells: CellTable, state: State) -> np.ndarray:
    """Those of cells that have not failed."""
    every = np.arange(len(cells))
    value = cells.read(state.value, "first_stage", every)
    variance = cells.read(np.diag(state.covariance), "first_stage", every)
    zero = np.abs(value) <= 1e-9 * np.sqrt(np.maximum(variance, 0))
    return np.select([~cells.post, zero], [PLACEBO, ZERO_FIRST_STAGE], OK).astype(object)


def _weak(
    cells: CellTable, state: State, rows: Int[np.ndarray, " some"]
) -> Int[np.ndarray, " weak"]:
    """Below the bar or, with few df, above it and still not different from zero."""
    square = cells.read(state.value, "first_stage", rows) ** 2
    variance = cells.read(np.diag(state.covariance), "first_stage", rows)
    weak = square < WEAK_F * variance
    doubtful = ~weak & (square < 200 * variance)
    if state.working is not None and doubtful.any():
        found = state.infer(lambda x: cells.read(x, "first_stage", rows[doubtful]))
        weak[doubtful] = np.abs(found.value) < t_quantile(critical_value(0.95), found.df) * found.se
    return rows[weak]


def first_stage_notes(cells: CellTable, state: State, own: Bool[np.ndarray, " cells"]) -> list[str]:
    rows, notes = np.flatnonzero(own & (cells.status == OK)), []
    if (zero := own & (cells.status == ZERO_FIRST_STAGE)).any():
        notes.append(f"No estimate in {cells.names(zero)}: {ZERO_FIRST_STAGE}.")
    if len(weak := _weak(cells, state, rows)):
        notes.append(
            "The first stage is weak (F < "
            f"{WEAK_F}{', or not significant' * bool(state.working)}) in {cells.names(weak)}, "
            "where the usual intervals can mislead. Report anderson_rubin() sets."
        )
    if len(np.unique(np.sign(cells.read(state.value, "first_stage", rows)))) > 1:
        notes.append(
            "The first stages differ in sign, so complier weights can be negative, and "
            "monotonicity is in doubt. See anderson_rubin()."
        )
    return notes


def averaging_notes(cells: CellTable, state: State, rows: Int[np.ndarray, " some"]) -> list[str]:
    return [
        "This is a mean of ratios, and some have a weak first stage, so it can be far off. Use "
        "aggregate('pooled'), which is one ratio and has an Anderson-Rubin set."
    ] * bool(len(_weak(cells, state, rows)))
