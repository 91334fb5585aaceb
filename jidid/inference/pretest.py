"""Tests that the placebo cells are zero."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.errors import InputError
from jidid.inference.cells import CellTable
from jidid.inference.hypotheses import Test, goes_small, largest_t, wald
from jidid.inference.selection import within
from jidid.inference.state import State
from jidid.influence.block import join
from jidid.notes import Kind, Note, warn
from jidid.sandwich import delta_method

_TESTED = {
    "reduced_form": ["reduced_form"],
    "first_stage": ["first_stage"],
    "joint": ["reduced_form", "first_stage"],
}


def pretest(
    cells: CellTable, state: State, window: Any, *, varying_base: bool, detrended: bool
) -> pd.DataFrame:
    """Wald tests on the placebo cells or, with few clusters, sup-t tests on the leads.

    The largest t among the leads would miss a slow drift, so one weighted sum of them joins in.
    Detrending has made that sum zero, and leaves nothing there to test.
    """
    wanted = cells.placebo & within(cells, window, "window")
    rows = np.flatnonzero(wanted & ~cells.failed)
    if not len(rows):
        raise InputError(
            "There is no placebo cell to test.",
            advice="Estimate with placebo=True, on data in which a cohort has two periods before "
            "exposure, and keep them within the window.",
        )
    if (wanted & cells.failed).any():
        text = f"The pretest leaves out failed cells: {cells.names(wanted & cells.failed)}."
        warn([Note(Kind.LEFT_OUT, text)])
    leads, drift = _leads(cells, rows, varying_base)

    def test(quantities: list[str]) -> Test:
        def placebos(x: Any) -> Any:
            return join([cells.read(x, quantity, rows) for quantity in quantities])

        every = state.infer(placebos)
        known = not np.isnan(every.linear_se).any()
        if known and not goes_small(state, int(np.count_nonzero(every.linear_se))):
            covariance = delta_method(every.gradient, state.covariance)
            return wald(every.value, covariance, state.draw_count)
        # The shares are held fixed: where every cell is zero, their error does not count.
        share, blocks = cells.read(state.value, "share", rows), np.eye(len(quantities))
        found = state.infer(lambda x: np.kron(blocks, leads * share) @ placebos(x))
        weights = np.vstack([leads, drift]) if len(leads) > 1 and not detrended else leads
        tested = state.infer(lambda x: np.kron(blocks, weights * share) @ placebos(x))
        return largest_t(tested, int(np.count_nonzero(found.se)))

    tests = list(map(test, _TESTED.values()))
    return pd.DataFrame(tests, list(_TESTED), Test._fields).assign(test=[t.name for t in tests])


def _leads(
    cells: CellTable, rows: Int[np.ndarray, " placebos"], varying_base: bool
) -> tuple[Float[np.ndarray, "leads placebos"], Float[np.ndarray, " placebos"]]:
    """The cells at each event time, and the weights that best show a steady drift."""
    event_time = cells.event_time[rows]
    leads = (event_time == np.unique(event_time)[:, None]).astype(float)
    if varying_base:
        return leads, np.ones(len(rows))
    return leads, np.arange(len(leads), 0, -1) @ leads
