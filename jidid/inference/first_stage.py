"""Whether the first stages are strong enough to divide by."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jidid.inference.cells import OK, PLACEBO, ZERO_FIRST_STAGE, CellTable
from jidid.inference.state import State, critical_value, t_quantile
from jidid.notes import Kind, Note

WEAK_F = 10  # the rule of thumb of Staiger and Stock (1997)
# Above this F a first stage is significant even with one degree of freedom, where t = 12.7.
_SURELY_SIGNIFICANT_F = 200
# A first stage is rounding error below this share of its standard error or, where that is not
# known, of the largest first stage.
_ZERO_IN_ERRORS, _ZERO_IN_LARGEST = 1e-9, 1e-12


def with_statuses(
    cells: CellTable,
    value: Float[np.ndarray, " entries"],
    variance: Float[np.ndarray, " entries"] | None = None,
) -> CellTable:
    """The cells, with each one that has not failed marked by whether it has a ratio."""
    every, failed = np.arange(len(cells)), cells.failed
    size = np.abs(cells.read(value, "first_stage", every))
    if variance is None:
        rounding = _ZERO_IN_LARGEST * size[~failed].max(initial=0.0)
    else:
        rounding = _ZERO_IN_ERRORS * np.sqrt(cells.read(variance, "first_stage", every).clip(0))
    status = np.select([~cells.post, size <= rounding], [PLACEBO, ZERO_FIRST_STAGE], OK)
    return replace(cells, status=np.where(failed, cells.status, status.astype(object)))


def _weak(
    cells: CellTable, state: State, rows: Int[np.ndarray, " some"]
) -> Int[np.ndarray, " weak"]:
    """Those with F = (first stage / its error)^2 below the bar or, with few df, not significant."""
    square = cells.read(state.value, "first_stage", rows) ** 2
    variance = cells.read(np.diag(state.covariance), "first_stage", rows)
    weak = square < WEAK_F * variance
    doubtful = ~weak & (square < _SURELY_SIGNIFICANT_F * variance)
    if state.working is not None and doubtful.any():
        found = state.infer(lambda x: cells.read(x, "first_stage", rows[doubtful]))
        weak[doubtful] = np.abs(found.value) < t_quantile(critical_value(0.95), found.df) * found.se
    return rows[weak]


def first_stage_notes(cells: CellTable, state: State) -> list[Note]:
    rows, notes = np.flatnonzero(cells.status == OK), []
    if (zero := cells.status == ZERO_FIRST_STAGE).any():
        text = (
            f"There is no estimate in {cells.names(zero)}, because of a {ZERO_FIRST_STAGE}: "
            "exposure does not change the treatment there."
        )
        notes.append(Note(Kind.FIRST_STAGE, text))
    if len(weak := _weak(cells, state, rows)):
        rule = f"F < {WEAK_F}" if state.working is None else f"F < {WEAK_F}, or not significant"
        text = (
            f"The first stage is weak ({rule}) in {cells.names(weak)}. The usual intervals can "
            "mislead there, but Anderson-Rubin sets stay valid."
        )
        notes.append(Note(Kind.FIRST_STAGE, text, "Report anderson_rubin()."))
    if len(np.unique(np.sign(cells.read(state.value, "first_stage", rows)))) > 1:
        text = (
            "The first stages differ in sign: exposure raises the treatment in some cells and "
            "lowers it in others. Aggregates then give some cells a negative weight, and "
            "monotonicity is in doubt."
        )
        notes.append(Note(Kind.FIRST_STAGE, text, "See anderson_rubin()."))
    return notes


def averaging_notes(cells: CellTable, state: State, rows: Int[np.ndarray, " some"]) -> list[Note]:
    if not len(_weak(cells, state, rows)):
        return []
    text = "This is a mean of ratios, and some have a weak first stage, so it can be far off."
    advice = "Use aggregate('pooled'), which is one ratio and has an Anderson-Rubin set."
    return [Note(Kind.FIRST_STAGE, text, advice)]
