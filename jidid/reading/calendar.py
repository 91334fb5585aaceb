"""Spellings of quarters, months and fiscal years, and the spans of time that they name."""

import datetime
import re
from typing import Any

import pandas as pd

_QUARTER = re.compile(r"(?i)(?P<year>\d{4})[-/: ]?q(?P<n>[1-4])|q(?P<m>[1-4])[-/ ]?(?P<end>\d{4})")
_MONTH = re.compile(r"(?i)(\d{4})[- ]?m(0?[1-9]|1[0-2])")
_FISCAL = re.compile(r"(?i)(?:fy ?)?(\d{4})([-/\u2013])(\d{4}|\d{2})")
_OFFSET = r"(?<=\d:\d\d)((?::\d\d(?:\.\d+)?)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
YEARS = (1500, 2500)


def named_period(text: str) -> pd.Period | None:
    """The quarter of "2019Q3", or the month of "2019m7"."""
    if found := _QUARTER.fullmatch(text.strip()):
        return pd.Period(f"{found['year'] or found['end']}Q{found['n'] or found['m']}")
    if found := _MONTH.fullmatch(text.strip()):
        return pd.Period(year=int(found[1]), month=int(found[2]), freq="M")
    return None


def fiscal_year(text: str) -> int | None:
    """The first year of "1996-97" or "1996/1997"."""
    found = _FISCAL.fullmatch(text.strip())
    return int(found[1]) if found and str(int(found[1]) + 1).endswith(found[3]) else None


def fiscal_label(example: str, year: int) -> str:
    """A fiscal year, spelled like the example."""
    found = _FISCAL.fullmatch(example)
    assert found is not None
    return f"{example[: found.start(1)]}{year}{found[2]}{str(year + 1)[-len(found[3]) :]}"


def without_offset(text: pd.Series) -> pd.Series:
    """Timestamps as their own clocks showed them."""
    return pd.Series([re.sub(_OFFSET, r"\1", t) for t in text], text.index, object, text.name)


def span(value: Any) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The first and last instants that a value names. Raises ValueError if it names none."""
    if isinstance(value, str):
        text = re.sub(_OFFSET, r"\1", value.strip())
        numeric = re.fullmatch(r"\d+(\.\d*)?", text)
        value = float(text) if numeric else named_period(text) or pd.Period(text)
    if isinstance(value, datetime.date):
        value = pd.Timestamp(value).tz_localize(None).to_period("D")
    if not isinstance(value, pd.Period):
        value = _coded_period(float(value))
    return value.start_time, value.end_time


def _coded_period(number: float) -> pd.Period:
    """2019, 2019.75, 20194, 201910 or 20191001."""
    digits = str(int(number))
    year, rest = int(digits[:4]), digits[4:]
    if len(digits) < 4 or not YEARS[0] <= year <= YEARS[1]:
        raise ValueError(number)
    if number % 1:
        months = 12 * (number % 1)
        if rest or abs(months - round(months)) > 0.13:
            raise ValueError(number)
        return pd.Period(year=year, month=1, freq="M") + round(months)
    spelled = {0: digits, 1: f"{year}Q{rest}", 2: f"{year}-{rest}", 4: digits}
    if len(rest) not in spelled:
        raise ValueError(number)
    return pd.Period(spelled[len(rest)])
