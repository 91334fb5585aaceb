"""Time in any spelling, as numbers ("ticks") that sort and compare."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Real

from jidid.errors import InputError, show
from jidid.notes import Kind, Note
from jidid.reading import calendar
from jidid.reading.columns import decoded, is_numeric, is_text, numbers
from jidid.reading.source import Source
from jidid.runtime.team import Team

Ticks = Float[np.ndarray, " n"]

_ISO_DATE = re.compile(r"\s*\d{4}-\d{2}(-\d{2})?([ T].*)?")
ZERO_ONE_ADVICE = (
    "If it marks a group that is exposed from one date, name it as exposed=, and that date as "
    "start=. If it switches on at exposure, name it as instrument=; cross-sections then need "
    "instrument_by= too, the column at which exposure is assigned."
)
_BLANK_AS_TEXT = ("0", "0.0", "inf", "Inf", "")


@dataclass(frozen=True)
class Clock:
    kind: str  # "number", "date", "period", "fiscal year" or "category"
    # A date's time zone, a period's frequency, a fiscal year's spelling, or the ordered categories.
    detail: Any = None

    @classmethod
    def of(cls, time: pd.Series) -> Clock:
        """From a time column or, if it is text, from all of its distinct values."""
        if isinstance(time.dtype, pd.CategoricalDtype):
            categories = time.cat.categories
            natural = categories.is_monotonic_increasing and not is_text(pd.Series(categories))
            if time.cat.ordered and not natural:
                return cls("category", tuple(categories))
            time = pd.Series(categories, name=time.name)
        if is_numeric(time) or time.isna().all():
            return cls("number")
        example = time.iloc[int(time.notna().argmax())]
        if isinstance(example, str):
            texts = sorted(str(text).strip() for text in time.dropna().unique())
            if all(map(calendar.fiscal_year, texts)):
                return cls("fiscal year", texts[0])
            example = calendar.named_period(example) or example
        if isinstance(example, pd.Period):
            return cls("period", example.freq)
        if hasattr(example, "year") or _ISO_DATE.fullmatch(str(example)):
            return cls("date", getattr(time.dtype, "tz", None) or _common_zone(time))
        raise InputError(
            f"The time column {show(time.name)} holds {show(example)}, whose order is not known. "
            "Use numbers, dates, labels such as 2019Q3, 2019m7 or 1996-97, or an ordered "
            "categorical."
        )

    def ticks(self, column: pd.Series) -> Real[np.ndarray, " n"]:
        """A column's ticks, NaN where it is missing."""
        if self.kind == "number":
            return numbers(column)
        codes, values, given = self._distinct(column)
        convert = {"date": self._dates, "period": self._periods, "category": self._categories}
        ticks = np.full(len(values) + 1, np.nan)
        if given.any():
            ticks[:-1][given] = convert.get(self.kind, self._fiscal_years)(values[given])
        return ticks[codes]

    def remarks(self, column: pd.Series) -> list[Note]:
        """What had to be assumed to make this clock's periods of a column's values."""
        if self.kind != "period" or column.dtype == pd.PeriodDtype(self.detail):
            return []
        _, values, given = self._distinct(column)
        found: dict[str, str] = {}
        for value in values[given]:
            start, end = calendar.span(value)
            period, shown = start.to_period(self.detail), f"{show(value)} in {show(column.name)}"
            if start > period.start_time:
                found["inside"] = f"{shown} lies inside {period}, which counts as exposed."
            elif end > period.end_time:
                found["longer"] = (
                    f"{shown} is longer than a period, and is taken to begin in {period}."
                )
        advice = "If that is wrong, give the first exposed period itself."
        return [Note(Kind.READING, text, advice) for text in found.values()]

    def _distinct(self, column: pd.Series) -> tuple[np.ndarray, pd.Series, np.ndarray]:
        codes, levels = pd.factorize(column)
        values = decoded(pd.Series(levels, name=column.name))
        blank = values.astype(str).isin(_BLANK_AS_TEXT).to_numpy()
        if self.kind == "category":
            blank = blank & ~values.isin(self.detail).to_numpy()
        return codes, values, ~blank

    def _dates(self, values: pd.Series) -> Ticks:
        if is_numeric(values) or isinstance(values.dtype, pd.PeriodDtype):
            raise self.mismatch(values)
        if values.dtype.kind != "M":
            text = calendar.without_offset(values.map(str))
            dates = pd.to_datetime(text, errors="coerce", format="ISO8601")
            if dates.isna().any():
                raise self.mismatch(values[dates.isna()])
        else:
            dates = values.dt.tz_localize(None)
            if values.dt.tz is not None and self.detail is not None:
                # Midnight is a date, in any zone. Any other time is an instant.
                here = values.dt.tz_convert(self.detail).dt.tz_localize(None)
                dates = dates.where(dates == dates.dt.normalize(), here)
        return dates.to_numpy("datetime64[ms]").astype(np.int64) / 1000

    def _periods(self, values: pd.Series) -> Ticks:
        if values.dtype == pd.PeriodDtype(self.detail):
            return pd.PeriodIndex(values).asi8.astype(float)
        ticks = np.zeros(len(values))
        for at, value in enumerate(values):
            try:
                ticks[at] = self._ordinal(value)
            except (TypeError, ValueError, OverflowError) as error:
                raise self.mismatch(values.iloc[at:]) from error
        return ticks

    def _ordinal(self, value: Any) -> int:
        named = calendar.named_period(value) if isinstance(value, str) else None
        if named is not None and named.freqstr[0] == pd.PeriodDtype(self.detail).freq.rule_code[0]:
            return pd.Period(str(named), self.detail).ordinal  # a fiscal quarter keeps its name
        return calendar.span(value)[0].to_period(self.detail).ordinal

    def _fiscal_years(self, values: pd.Series) -> Ticks:
        years = np.array([calendar.fiscal_year(str(value)) for value in values], float)
        if np.isnan(years).any():
            raise self.mismatch(values[np.isnan(years)])
        return years

    def _categories(self, values: pd.Series) -> Ticks:
        positions = pd.Index(self.detail).get_indexer(values)
        if (positions < 0).any():
            raise self.mismatch(values[positions < 0])
        return positions.astype(float)

    def mismatch(self, values: pd.Series) -> InputError:
        found = f"Column {show(values.name)} holds {show(values.iloc[0])}"
        if is_numeric(values) and (values == 1).all():
            return InputError(f"{found}, which is not a {self.kind}. {ZERO_ONE_ADVICE}")
        return InputError(
            f"{found}, which is not a {self.kind} like the periods of the time column. Write it "
            "in the same way as those periods, and leave it missing for the never exposed."
        )

    def labels(self, ticks: Ticks) -> pd.Index:
        """Finite ticks in the column's own terms."""
        if self.kind == "date":
            dates = pd.DatetimeIndex(np.round(ticks * 1000).astype("datetime64[ms]"))
            return dates.as_unit("us").tz_localize(
                self.detail, np.ones(len(dates), bool), "shift_forward"
            )
        if self.kind == "period":
            return pd.PeriodIndex.from_ordinals(ticks.astype(np.int64), freq=self.detail)
        if self.kind == "fiscal year":
            return pd.Index([calendar.fiscal_label(self.detail, int(year)) for year in ticks])
        if self.kind == "category":
            ordered = pd.Categorical.from_codes(ticks.astype(int), list(self.detail), ordered=True)
            return pd.CategoricalIndex(ordered)
        return pd.Index(whole_if_possible(ticks))

    def name(self, tick: float) -> str:
        return show(self.labels(np.array([tick], float))[0]) if np.isfinite(tick) else "never"


def agreed_clock(source: Source, name: Any, team: Team) -> Clock:
    """One for all batches and processes: "2000-01" is a month or a fiscal year, by its company."""
    first = next(iter(source.tables(None)), None)
    if first is None or not len(first[name]):
        raise InputError("The table is empty. Pass one with a row for each unit and period.")
    own, texts = Clock.of(first[name]), []
    if own.kind in ("date", "fiscal year") and (source.streamed or team.size > 1):
        ambiguous = own.kind == "fiscal year"
        for table in source.tables("Periods") if ambiguous else [first]:
            texts += [text for text in table[name].dropna().unique() if isinstance(text, str)]
    if texts := team.concatenate(texts):
        own = Clock.of(pd.Series(texts, name=name))
    for other in team.gather(own):
        if other != own:
            raise InputError(
                f"The time column {show(name)} is a {own.kind} ({own.detail}) in one process, "
                f"and a {other.kind} ({other.detail}) in another. Give it one type everywhere."
            )
    return own


def _common_zone(time: pd.Series) -> datetime.tzinfo | None:
    zones = [
        getattr(value, "tzinfo", None) for value in time.dropna().iloc[:: 1 + len(time) // 1000]
    ]
    return zones[0] if all(zone == zones[0] for zone in zones) else None


def whole_if_possible(values: Ticks) -> np.ndarray:
    return values.astype(np.int64) if (values == np.round(values)).all() else values
