"""Time in any spelling, as numbers ("ticks") that sort and compare."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from jidid.errors import InputError, show
from jidid.reading.columns import decoded, is_numeric, numbers

Ticks = Float[np.ndarray, " n"]

_ISO_DATE = re.compile(r"\s*\d{4}-\d{2}(-\d{2})?([ T].*)?")
_NEVER_AS_TEXT = ("0", "0.0", "inf", "Inf", "")


@dataclass(frozen=True)
class Clock:
    kind: str  # "number", "date", "period" or "category"
    detail: Any = None  # a date's time zone, a period's frequency, or the ordered categories

    @classmethod
    def of(cls, time: pd.Series) -> Clock:
        if isinstance(time.dtype, pd.CategoricalDtype):
            categories = time.cat.categories
            natural = categories.is_monotonic_increasing and not _is_text(pd.Series(categories))
            if time.cat.ordered and not natural:
                return cls("category", tuple(categories))
            time = pd.Series(categories, name=time.name)
        if isinstance(time.dtype, pd.PeriodDtype):
            return cls("period", time.dtype.freq)
        if is_numeric(time) or time.isna().all():
            return cls("number")
        example = time.iloc[int(time.notna().argmax())]
        if hasattr(example, "year") or _ISO_DATE.fullmatch(str(example)):
            return cls("date", getattr(example, "tzinfo", None))
        raise InputError(
            f"The time column {show(time.name)} holds {show(example)}, whose order is not known. "
            "Use numbers, dates, pandas periods or an ordered categorical."
        )

    def ticks(self, column: pd.Series) -> Real[np.ndarray, " n"]:
        """A time or cohort column's ticks, NaN where it is missing."""
        if self.kind == "number":
            return numbers(column)
        codes, levels = pd.factorize(column)
        values = decoded(pd.Series(levels, name=column.name))
        convert = {"date": self._dates, "period": self._periods, "category": self._categories}
        never = values.astype(str).isin(_NEVER_AS_TEXT).to_numpy()
        if self.kind == "category":
            never = never & ~values.isin(self.detail).to_numpy()
        ticks = np.full(len(values) + 1, np.nan)
        if not never.all():
            ticks[:-1][~never] = convert[self.kind](values[~never])
        return ticks[codes]

    def _dates(self, values: pd.Series) -> Ticks:
        if is_numeric(values) or isinstance(values.dtype, pd.PeriodDtype):
            raise self.mismatch(values)
        dates = pd.to_datetime(values, errors="coerce", format="ISO8601")
        if dates.isna().any():
            raise self.mismatch(values[dates.isna()])
        if dates.dt.tz is not None:
            dates = dates.dt.tz_convert(self.detail or dates.dt.tz).dt.tz_localize(None)
        return dates.to_numpy("datetime64[ms]").astype(np.int64) / 1000

    def _periods(self, values: pd.Series) -> Ticks:
        try:
            if is_numeric(values):
                values = values.astype(int).astype(str)
            return pd.PeriodIndex(values, freq=self.detail).asi8.astype(float)
        except (TypeError, ValueError) as error:
            raise self.mismatch(values) from error

    def _categories(self, values: pd.Series) -> Ticks:
        positions = pd.Index(self.detail).get_indexer(values)
        if (positions < 0).any():
            raise self.mismatch(values[positions < 0])
        return positions.astype(float)

    def mismatch(self, values: pd.Series) -> InputError:
        return InputError(
            f"Column {show(values.name)} holds {show(values.iloc[0])}, which is not a {self.kind} "
            "like the periods of the time column. Give time and cohort the same type, and leave "
            "the cohort of the never exposed missing."
        )

    def labels(self, ticks: Ticks) -> pd.Index:
        """Finite ticks in the column's own terms."""
        if self.kind == "date":
            dates = pd.DatetimeIndex(np.round(ticks * 1000).astype("datetime64[ms]"))
            return dates.as_unit("us").tz_localize(self.detail)
        if self.kind == "period":
            return pd.PeriodIndex.from_ordinals(ticks.astype(np.int64), freq=self.detail)
        if self.kind == "category":
            ordered = pd.Categorical.from_codes(ticks.astype(int), list(self.detail), ordered=True)
            return pd.CategoricalIndex(ordered)
        return pd.Index(whole_if_possible(ticks))

    def name(self, tick: float) -> str:
        return show(self.labels(np.array([tick], float))[0]) if np.isfinite(tick) else "never"


def _is_text(values: pd.Series) -> bool:
    return pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer", "interval")


def whole_if_possible(values: Ticks) -> np.ndarray:
    return values.astype(np.int64) if (values == np.round(values)).all() else values
