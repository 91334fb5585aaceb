"""A batch's units among the study's periods, cohorts and other levels."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Copied, Layout, Scattered, widened
from jidid.design.timing.cohorts import last_clean_period

_CODED = ("cohort", "by", "strata", "folds", "period")


class Placed(NamedTuple):
    layout: Layout | Copied  # over all of the study's periods
    codes: dict[str, Int[np.ndarray, " units"]]  # by role
    has_base: Bool[np.ndarray, " units"]  # whether its cohort has a base period
    complete: Bool[np.ndarray, " units"] | None  # None unless incomplete units are to be dropped

    @property
    def kept(self) -> Bool[np.ndarray, " units"]:
        return self.has_base if self.complete is None else self.has_base & self.complete


def placed(batch: Batch, design: Design) -> Placed:
    layout, labels = over_all_periods(batch, design), batch.labels
    codes = {role: design.codes(role, labels[role]) for role in _CODED if role in labels}
    if batch.cut is not None:
        moves = np.isfinite(design.cohorts)[codes["cohort"]]
        codes["cohort"] = codes["cohort"] + (batch.cut.down & moves)
    anticipation = design.rules.anticipation
    clean = last_clean_period(design.cohorts, design.periods, design.clock, anticipation)

    complete = None
    if design.rules.unbalanced == "complete":
        seen = layout.seen if batch.cut is None else over_all_periods(batch.uncut, design).seen
        if seen is not None:
            complete = np.asarray(seen.all(1))[
                slice(None) if batch.cut is None else batch.cut.owner
            ]
    return Placed(layout, codes, (clean >= 0)[codes["cohort"]], complete)


def over_all_periods(batch: Batch, design: Design) -> Layout | Copied:
    if not design.names.panel:
        return batch.layout
    return widened(
        batch.layout, np.searchsorted(design.periods, batch.periods), len(design.periods)
    )


def without_gaps(layout: Layout | Copied) -> Layout | Copied:
    """For tiling, once the incomplete units have been dropped."""
    return replace(layout, seen=None) if isinstance(layout, Scattered) else layout
