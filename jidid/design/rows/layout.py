"""Where each unit's rows are. A cross-section is a layout with one row to a unit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Real, Shaped

from jidid.errors import InputError, show
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import Labels
from jidid.runtime.arrays import pick

MAX_PERIODS = 1_000
_STRETCH = 2**16  # rows that stay in cache
_MAX_UNIT_PERIODS = 1_000_000_000

Column = Shaped[np.ndarray, " rows"]
Reader = Callable[[Column], Shaped[np.ndarray, "tiles periods n"]]  # of some units


@dataclass(frozen=True)
class Rectangular:
    """Sorted by unit and period with nothing missing, so that a column reshapes."""

    units: int
    periods: int
    seen = None

    def first(self, column: Column) -> Shaped[np.ndarray, " units"]:
        return column[:: self.periods]

    def first_rows(self) -> Int[np.ndarray, " units"]:
        return np.arange(self.units) * self.periods

    def unit_of_rows(self) -> Int[np.ndarray, " rows"]:
        return np.arange(self.units).repeat(self.periods)

    def changes(self, column: Column) -> int | None:
        """A row that differs from its unit's first, if there is one."""
        if self.periods == 1:
            return None
        for start, own in self._stretches(column):
            if (differs := self._differs(own)).any():
                return start + int(differs.argmax()) + 1
        return None

    def constant(self, column: Column) -> Shaped[np.ndarray, " units"] | None:
        """Each unit's value, or None if some unit has several."""
        if self.periods == 1:
            return np.ascontiguousarray(column)
        values = np.empty(self.units, column.dtype)
        for start, own in self._stretches(column):
            if self._differs(own).any():
                return None
            values[start // self.periods :][: len(own) // self.periods] = self.first(own)
        return values

    def _stretches(self, column: Column) -> Iterator[tuple[int, Column]]:
        step = _STRETCH // 4 * self.periods
        return ((start, column[start : start + step]) for start in range(0, len(column), step))

    def _differs(self, rows: Column) -> Bool[np.ndarray, " later_rows"]:
        """Whether each row differs from the one before it in its unit."""
        differs = rows[1:] != rows[:-1]
        differs[self.periods - 1 :: self.periods] = False
        return differs

    def reader(self, units: Int[np.ndarray, "tiles n"]) -> Reader:
        def read(column: Column) -> np.ndarray:
            return pick(column.reshape(self.units, self.periods), units).mT

        return read

    def scattered(self) -> Scattered:
        rows = np.arange(self.units * self.periods).reshape(self.units, self.periods)
        return Scattered(rows, None, self.unit_of_rows())


@dataclass(frozen=True)
class Scattered:
    """Any order, and gaps. A gap points at the unit's first row, so values stay finite."""

    rows: Int[np.ndarray, "units periods"]
    seen: Bool[np.ndarray, "units periods"] | None
    unit_codes: Int[np.ndarray, " rows"]

    @property
    def units(self) -> int:
        return len(self.rows)

    @property
    def periods(self) -> int:
        return self.rows.shape[1]

    def first(self, column: Column) -> Shaped[np.ndarray, " units"]:
        return column[self._first_rows]

    @cached_property
    def _first_rows(self) -> Int[np.ndarray, " units"]:
        return self.rows[:, 0].astype(np.intp)

    def first_rows(self) -> Int[np.ndarray, " units"]:
        return self.rows[:, 0]

    def unit_of_rows(self) -> Int[np.ndarray, " rows"]:
        return self.unit_codes

    def changes(self, column: Column) -> int | None:
        first = self.first(column)
        for start in range(0, len(column), _STRETCH):
            own = slice(start, start + _STRETCH)
            if (differs := pick(first, self.unit_codes[own]) != column[own]).any():
                return start + int(differs.argmax())
        return None

    def constant(self, column: Column) -> Shaped[np.ndarray, " units"] | None:
        return self.first(column) if self.changes(column) is None else None

    def reader(self, units: Int[np.ndarray, "tiles n"]) -> Reader:
        rows = self.rows.take(units, axis=0).mT.astype(np.intp, order="C")
        return lambda column: pick(column, rows)

    def scattered(self) -> Scattered:
        return self


Layout = Rectangular | Scattered


@dataclass(frozen=True)
class Copied:
    """Another layout's units, some of them several times, each copy over periods of its own."""

    original: Layout
    owner: Int[np.ndarray, " units"]
    seen: Bool[np.ndarray, "units periods"] | None

    @property
    def units(self) -> int:
        return len(self.owner)

    @property
    def periods(self) -> int:
        return self.original.periods

    def reader(self, units: Int[np.ndarray, "tiles n"]) -> Reader:
        return self.original.reader(self.owner.take(units))


def widened(
    layout: Layout | Copied, positions: Int[np.ndarray, " periods"], periods: int
) -> Layout | Copied:
    """The layout of a batch that lacks some of the study's periods."""
    if layout.periods == periods:
        return layout
    if not isinstance(layout, Copied):
        return _widened(layout, positions, periods)
    seen = np.zeros((layout.units, periods), bool)
    seen[:, positions] = True if layout.seen is None else layout.seen
    return Copied(_widened(layout.original, positions, periods), layout.owner, seen)


def _widened(layout: Layout, positions: Int[np.ndarray, " periods"], periods: int) -> Scattered:
    narrow = layout.scattered()
    rows = narrow.rows[:, :1].repeat(periods, axis=1)
    seen = np.zeros(rows.shape, bool)
    rows[:, positions] = narrow.rows
    seen[:, positions] = True if narrow.seen is None else narrow.seen
    return Scattered(rows, seen, narrow.unit_codes)


def check_period_count(count: int, rows: int, column: object) -> None:
    if count > MAX_PERIODS or (count > 100 and rows < 3 * count):
        raise InputError(
            f"The time column {show(column)} has at least {count:,} distinct values in {rows:,} "
            f"rows, so it looks continuous (the limit is {MAX_PERIODS:,} periods, with three rows "
            "to each). Round it to periods, such as years or months."
        )


def period_labels(time: Real[np.ndarray, " rows"], column: object) -> Labels:
    check_period_count(len(pd.unique(time[:: 1 + len(time) // 50_000])), len(time), column)
    labels = Labels.of(time)
    check_period_count(len(labels.levels), len(time), column)
    return Labels(labels.codes, labels.levels.astype(float))


def arrange(
    unit: pd.Series, time: Real[np.ndarray, " rows"], clock: Clock, time_name: object
) -> tuple[Layout, pd.Index, Ticks]:
    """A panel's layout, its units' ids in sorted order, and its periods."""
    plain = isinstance(unit.dtype, np.dtype) and unit.dtype.kind in "iuf"
    found = _rectangular(unit.to_numpy(), time) if plain else None
    if found is None:
        units = Labels.of(unit)
        found = None if plain else _rectangular(units.codes, time)
    if found is not None:
        check_period_count(found.periods, len(time), time_name)
        ids = pd.Index(found.first(unit.to_numpy()).copy(), copy=False) if plain else units.levels
        return found, ids, time[: found.periods].astype(float)

    periods = period_labels(time, time_name)
    shape = len(units.levels), len(periods.levels)
    if shape[0] * shape[1] > max(_MAX_UNIT_PERIODS, 2 * len(time)):
        raise InputError(
            f"{shape[0]:,} units in column {show(unit.name)} by {shape[1]:,} periods is too sparse "
            "a panel to hold. Use coarser periods, or leave out unit= and cluster by it instead."
        )
    position = units.codes * shape[1] + periods.codes
    order: np.ndarray = np.arange(len(time), dtype=np.int32 if len(time) < 2**31 else np.int64)
    rows = np.full(shape, -1, order.dtype)
    rows.ravel()[position] = order
    seen = rows >= 0
    if np.count_nonzero(seen) < len(time):
        row = int((rows.ravel()[position] != order).argmax())
        raise InputError(
            f"Unit {show(unit.iloc[row])} in column {show(unit.name)} has more than one row in "
            f"period {clock.name(time[row])}. Keep one row for each unit and period, or leave out "
            "unit= if these are repeated cross-sections, and name that column as cluster= (and as "
            "instrument_by=, with an instrument)."
        )
    ticks = periods.levels.to_numpy()
    if seen.all():
        return Scattered(rows, None, units.codes), units.levels, ticks
    first = np.take_along_axis(rows, seen.argmax(1)[:, None], axis=1)
    return Scattered(np.where(seen, rows, first), seen, units.codes), units.levels, ticks


def _rectangular(unit: Column, time: Column) -> Rectangular | None:
    head = unit[: MAX_PERIODS + 1] != unit[0]
    periods = int(head.argmax()) if head.any() else len(unit)
    if len(unit) % periods or not (time[1:periods] > time[: periods - 1]).all():
        return None
    layout = Rectangular(len(unit) // periods, periods)
    if (ids := layout.constant(unit)) is None:
        return None
    regular = (ids[1:] > ids[:-1]).all() and (time[periods:] == time[:-periods]).all()
    return layout if regular else None
