"""The instrument's value for each unit, or each group at which it is set, in each period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Real

from jidid.design.rows.layout import period_labels
from jidid.errors import InputError, show
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import Labels, numbers, union

# Two steps of single precision, in which Stata stores numbers unless it is told otherwise.
_RELATIVE_ROUNDING = 2.0**-22
# What single precision leaves of a zero after arithmetic, as a share of the largest value.
_ABSOLUTE_ROUNDING = 1e-7
# An instrument with more values than this is continuous, and has no levels to tidy.
_MOST_LEVELS = 10_000


def differ(a: np.ndarray, b: np.ndarray, largest: float) -> Bool[np.ndarray, "..."]:
    """Whether two values are further apart than rounding error. A whole step is always real."""
    gap = np.abs(a - b)
    found = gap > 0
    rounding = _RELATIVE_ROUNDING * np.abs(a[found]) + _ABSOLUTE_ROUNDING * largest
    found[found] = (gap[found] % 1 == 0) | (gap[found] > rounding)
    return found


def doses_differ(a: np.ndarray, b: np.ndarray, largest: float) -> Bool[np.ndarray, "..."]:
    """The same for two moves, whose gap has the rounding error of four levels."""
    gap = np.abs(a - b)
    return (gap > 4 * _RELATIVE_ROUNDING * largest) | ((gap > 0) & (gap % 1 == 0))


@dataclass(frozen=True)
class Paths:
    keys: pd.Index
    periods: Ticks
    values: Float[np.ndarray, "keys periods"]  # NaN where the instrument is not known

    @classmethod
    def of(
        cls, key: pd.Series, time: Real[np.ndarray, " rows"], instrument: pd.Series, clock: Clock
    ) -> Paths:
        z = numbers(instrument).astype(np.float64, copy=False)
        known = np.isfinite(z) & ~np.isnan(time) & key.notna().to_numpy()
        if not known.all():
            key, time, z = key[known], time[known], z[known]
        keys, periods = Labels.of(key), period_labels(time, "time")
        values = np.full((len(keys.levels), len(periods.levels)), np.nan)
        place = keys.codes * values.shape[1] + periods.codes
        values.ravel()[place] = z
        stored = values.ravel()[place]
        if (conflict := differ(z, stored, np.abs(z).max(initial=0))).any():
            row = int(conflict.argmax())
            where = keys.levels[keys.codes[row]], key.name, clock.name(time[row])
            raise _two_values(instrument.name, (z[row], stored[row]), *where)
        return cls(keys.levels, periods.levels.to_numpy(), values)

    @classmethod
    def merged(cls, parts: Sequence[Paths], instrument: Any, key: Any, clock: Clock) -> Paths:
        """Of groups whose rows are in several batches or processes."""
        keys = union(part.keys for part in parts)
        periods = np.unique(np.concatenate([part.periods for part in parts]))
        values = np.full((len(keys), len(periods)), np.nan)
        for part in parts:
            rows, new = keys.get_indexer(part.keys), part.over(periods).values
            if (conflict := differ(new, values[rows], part.largest)).any():
                row, period = np.argwhere(conflict)[0]
                both = new[row, period], values[rows[row], period]
                raise _two_values(
                    instrument, both, part.keys[row], key, clock.name(periods[period])
                )
            values[rows] = np.where(np.isnan(new), values[rows], new)
        return cls(keys, periods, values)

    @property
    def largest(self) -> float:
        return float(np.nanmax(np.abs(self.values), initial=0.0))

    def over(self, periods: Ticks) -> Paths:
        """On other periods: unknown in those that these paths lack."""
        if np.array_equal(periods, self.periods):
            return self
        values = np.full((len(self.keys), len(periods)), np.nan)
        values[:, np.isin(periods, self.periods)] = self.values[:, np.isin(self.periods, periods)]
        return Paths(self.keys, periods, values)

    def levels(self) -> Float[np.ndarray, " levels"] | None:
        """The distinct values, unless there are so many that the instrument is continuous."""
        for step in (1 + self.values.size // (2 * _MOST_LEVELS), 1):
            found = pd.unique(self.values.ravel()[::step])
            if len(found) > _MOST_LEVELS:
                return None
        return found[~np.isnan(found)]


def _two_values(
    instrument: Any, values: tuple[float, float], label: Any, key: Any, period: str
) -> InputError:
    low, high = sorted(values)
    return InputError(
        f"The instrument {show(instrument)} is both {show(low)} and {show(high)} for {show(label)} "
        f"in column {show(key)} in period {period}. Name the column at which exposure is assigned "
        "as instrument_by, and keep one row for each unit and period."
    )


@dataclass(frozen=True)
class Scale:
    """What all batches and processes agree on: the instrument's periods, size and levels."""

    periods: Ticks
    largest: float
    # Values that are another one but for rounding error, and those others. The base level is a
    # covariate, in which such noise would pass for variation.
    noisy: Float[np.ndarray, " some"]
    tidy: Float[np.ndarray, " some"]

    @classmethod
    def of(cls, periods: Ticks, largest: float, levels: Sequence[np.ndarray | None]) -> Scale:
        known = [each for each in levels if each is not None]
        if len(known) < len(levels):
            return cls(periods, largest, np.zeros(0), np.zeros(0))
        values = np.unique(np.concatenate(known))
        begins = np.r_[True, differ(values[1:], values[:-1], largest)][: len(values)]
        lowest = values[begins][np.cumsum(begins) - 1]
        return cls(periods, largest, values[~begins], lowest[~begins])

    def tidied(self, values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        if not len(self.noisy):
            return values
        at = np.searchsorted(self.noisy, values).clip(max=len(self.noisy) - 1)
        return np.where(self.noisy[at] == values, self.tidy[at], values)
