"""Each unit's rows in time order, for the functions that look at its other periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.columns.operations import taken, widened
from jidid.errors import InputError, show
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import Labels, numbers


@dataclass(frozen=True)
class Histories:
    """A row that lacks a unit or a period is in no history."""

    count: int  # of the table's rows
    order: Int[np.ndarray, " rows"]  # their positions, by unit and then by period
    unit: Int[np.ndarray, " rows"]  # in that order
    period: Int[np.ndarray, " rows"]  # in that order, as a position among the study's periods
    period_count: int
    id_columns: list[pd.Series]  # that together make the unit's id

    @classmethod
    def of(
        cls, ids: pd.Series, time: pd.Series, clock: Clock, periods: Ticks, parts: list[pd.Series]
    ) -> Histories:
        """`periods` are the study's, of which these rows may lack some. `parts` make the ids."""
        unit, ticks = Labels.of(ids).codes.astype(np.int64), clock.ticks(time)
        rows = np.flatnonzero((unit >= 0) & np.isfinite(ticks))
        unit, period = unit[rows], np.searchsorted(periods, ticks[rows])
        by_place = np.argsort(unit * len(periods) + period, kind="stable")
        order, unit, period = rows[by_place], unit[by_place], period[by_place]
        if (repeated := (np.diff(unit) == 0) & (np.diff(period) == 0)).any():
            row = order[repeated.argmax()]
            raise InputError(
                f"Unit {show(ids.iloc[row])} in column {show(ids.name)} has more than one row in "
                f"period {clock.name(ticks[row])}, so its history is not known. Keep one row for "
                "each unit and period."
            )
        return cls(len(ids), order, unit, period, len(periods), parts)

    def lag(self, column: pd.Series, periods: int) -> pd.Series:
        """The unit's value that many of the study's periods earlier; missing if it has no row."""
        periods = max(-self.period_count, min(periods, self.period_count))
        place = self.unit * self.period_count + self.period
        earlier = np.searchsorted(place, place - periods).clip(max=len(place) - 1)
        found = (place[earlier] == place - periods) & (self.unit[earlier] == self.unit)
        source = np.full(self.count, -1)
        source[self.order[found]] = self.order[earlier[found]]
        return taken(column, source)

    def cumulative(self, column: pd.Series) -> pd.Series:
        """The sum from the unit's first row to this one; missing from a gap or a blank onwards."""
        values = numbers(column).astype(np.float64)[self.order]
        unknown = np.isnan(values)
        unknown[1:] |= (np.diff(self.unit) == 0) & (np.diff(self.period) > 1)
        sums = pd.Series(values).groupby(self.unit).cumsum()
        broken = pd.Series(unknown).groupby(self.unit).cummax()
        found = np.full(self.count, np.nan)
        found[self.order] = sums.mask(broken)
        return pd.Series(found)

    def has_id_among(self, keys: list[pd.Series]) -> bool:
        """Whether the keys include the id's own columns. A file's may be named in any case."""

        def is_column(key: pd.Series, part: pd.Series) -> bool:
            same_name = str(key.name).strip("`").casefold() == str(part.name).casefold()
            return same_name and key.array.equals(widened(part).array)

        return all(any(is_column(key, part) for key in keys) for part in self.id_columns)

    def contain(self, keys: list[pd.Series]) -> bool:
        """Whether each group that the keys make lies within one unit."""
        units = pd.Series(self.unit, self.order).groupby(keys, observed=True)
        return bool((units.min() == units.max()).all())
