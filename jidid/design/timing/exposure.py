"""Cohorts from the paper's kind of instrument, which is 0 and then 1 for good."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jidid.errors import counted, show
from jidid.notes import Kind, Note
from jidid.reading.clock import Ticks
from jidid.reading.columns import Labels, numbers


class OtherKind(Exception):
    """The instrument is a dose, or it switches off, so the study must be read by its moves."""


@dataclass(frozen=True)
class Exposure:
    """For each unit or group, the first period with the instrument on and the last with it off."""

    keys: pd.Index
    first_on: Ticks
    last_off: Ticks

    @classmethod
    def of(cls, key: pd.Series, time: np.ndarray, instrument: pd.Series) -> Exposure:
        z = numbers(instrument)
        known = ~np.isnan(z) & ~np.isnan(time) & key.notna().to_numpy()
        z, time = z[known], time[known]
        if not ((z == 0) | (z == 1)).all():
            raise OtherKind
        on, off = np.where(z == 1, time, np.inf), np.where(z == 0, time, -np.inf)
        return cls._reduced(Labels.of(key[known]), on, off)

    @classmethod
    def merged(cls, parts: Iterable[Exposure]) -> Exposure:
        keys, on, off = zip(*((p.keys, p.first_on, p.last_off) for p in parts), strict=True)
        labels = Labels.of(keys[0].append(list(keys[1:])))
        return cls._reduced(labels, np.concatenate(on), np.concatenate(off))

    @classmethod
    def _reduced(cls, key: Labels, on: Ticks, off: Ticks) -> Exposure:
        first_on, last_off = np.full(len(key.levels), np.inf), np.full(len(key.levels), -np.inf)
        np.minimum.at(first_on, key.codes, on)
        np.maximum.at(last_off, key.codes, off)
        return cls(key.levels, first_on, last_off)

    def check(self) -> None:
        if (self.last_off >= self.first_on).any():
            raise OtherKind

    def cohorts(self, key: pd.Series) -> Ticks:
        labels = Labels.of(key)
        return self.first_on[self.keys.get_indexer(labels.levels)][labels.codes]

    def gaps(self) -> pd.Series:
        """How many keys have each pair of (last off, first on)."""
        return pd.DataFrame({"off": self.last_off, "on": self.first_on}).value_counts()


def uncertain_cohorts(gaps: Iterable[pd.Series], periods: Ticks, key: object) -> list[Note]:
    """A note if the instrument was not seen in the period before it came on, or at the end."""
    uncertain = 0
    for counts in gaps:
        off, on = (counts.index.get_level_values(end).to_numpy() for end in ("off", "on"))
        between = np.searchsorted(periods, on) - np.searchsorted(periods, off, side="right")
        uncertain += int(counts[between > 0].sum())
    if not uncertain:
        return []
    text = (
        f"For {counted(uncertain, 'value')} of {show(key)} the instrument is missing when exposure "
        "may have begun. Their cohort is the first period in which it is seen to be 1, or never."
    )
    return [Note(Kind.LABELS, text, "Name cohort= or instrument_by= if the dates are known.")]
