"""Tests that the placebo cells are zero, and the steady drift that they would detect."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.errors import InputError
from jidid.inference.cells import CellTable
from jidid.inference.hypotheses import Test, goes_small, largest_t, wald, whiten
from jidid.inference.power import largest_t_detects, wald_detects
from jidid.inference.selection import within
from jidid.inference.state import State
from jidid.influence.block import join
from jidid.notes import Kind, Note, warn

_TESTED = {
    "reduced_form": ["reduced_form"],
    "first_stage": ["first_stage"],
    "joint": ["reduced_form", "first_stage"],
}


def pretest(
    cells: CellTable,
    state: State,
    window: Any,
    drift: Float[np.ndarray, " cells"],
    *,
    level: float,
    varying_base: bool,
    detrended: bool,
) -> pd.DataFrame:
    """Wald tests on the placebo cells or, with few clusters, sup-t tests on the leads.

    The largest t among the leads would miss a slow drift, so one weighted sum of them joins in.
    Detrending has made that sum zero, and leaves nothing there to test.

    `drift` is what each cell gains if the exposed and their controls move apart by 1 in each unit
    of event time. The detectable drift is the multiple of that which a test rejects 80% of the
    time (Roth 2022). In the joint test the outcome drifts, and the treatment does not.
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
    leads, slope = _leads(cells, rows, varying_base)
    drift_is_known = not np.isnan(drift[rows]).any()
    if not drift_is_known:
        text = (
            "There is no detectable drift, as an older release saved no base periods in this fit."
        )
        warn([Note(Kind.LEFT_OUT, text, "Estimate it again.")])

    def test(quantities: list[str]) -> tuple[Test, float]:
        def placebos(x: Any) -> Any:
            return join([cells.read(x, quantity, rows) for quantity in quantities])

        entries, blocks = placebos(np.arange(len(state.value))), np.eye(len(quantities))
        direction = np.kron(blocks[0], np.nan_to_num(drift[rows]))
        known = not state.lacks_variance_of(entries)
        random = int(np.count_nonzero(np.diag(state.covariance)[entries] > 0))
        if known and not goes_small(state, random):
            covariance, draws = whiten(state.covariance[np.ix_(entries, entries)]), state.draw_count
            result = wald(state.value[entries], covariance, draws)
            return result, wald_detects(direction, covariance, draws, level)
        # The shares are held fixed: where every cell is zero, their error does not count.
        share = cells.read(state.value, "share", rows)
        weights = np.vstack([leads, slope]) if len(leads) > 1 and not detrended else leads
        matrix = np.kron(blocks, weights * share)
        tested = state.infer(lambda x: matrix @ placebos(x))
        is_lead = np.tile(np.arange(len(weights)) < len(leads), len(quantities))
        restrictions = int(np.count_nonzero(tested.se[is_lead]))
        result = largest_t(tested, restrictions)
        return result, largest_t_detects(matrix @ direction, tested, restrictions, level)

    tests, detectable = zip(*map(test, _TESTED.values()), strict=True)
    return pd.DataFrame(list(tests), list(_TESTED), Test._fields).assign(
        test=[each.name for each in tests],
        detectable_drift=list(detectable) if drift_is_known else np.nan,
    )


def _leads(
    cells: CellTable, rows: Int[np.ndarray, " placebos"], varying_base: bool
) -> tuple[Float[np.ndarray, "leads placebos"], Float[np.ndarray, " placebos"]]:
    """The cells at each event time, and the weights that best show a steady drift."""
    event_time = cells.event_time[rows]
    leads = (event_time == np.unique(event_time)[:, None]).astype(float)
    if varying_base:
        return leads, np.ones(len(rows))
    return leads, np.arange(len(leads), 0, -1) @ leads
