"""Event time: how long after its cohort a period is."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.reading.calendar import YEARS
from jidid.reading.clock import Clock, Ticks

_DAY = 86_400
# A fraction of a year that is rounded or cut to two decimals is off by up to this.
ROUNDING = 0.0101
_NAMES = {2: "half-years", 3: "terms", 4: "quarters", 12: "months"}


class Coding(NamedTuple):
    """A reading of numbers whose differences are not lengths of time, such as 201912 and 202001."""

    name: str
    steps: Callable[[Ticks], Ticks]
    unit: float = 1.0  # of event time, in a step


def event_times(clock: Clock, time: Ticks, cohort: Ticks, periods: Ticks) -> Ticks:
    """time - cohort, in the column's units; for dates and codes, in steps of the calendar."""
    if clock.kind == "date":
        return _between_dates(clock, time, cohort, periods)
    if (coding := coding_of(clock, periods)) is None:
        return np.round(time - cohort, 9)
    if coding.steps is _from_yyyymmdd:
        return _between_dates(Clock("date"), *map(coding.steps, (time, cohort, periods)))
    return np.round((coding.steps(time) - coding.steps(cohort)) * coding.unit, 9)


def periods_after(clock: Clock, cohort: Ticks, periods: Ticks) -> Int[np.ndarray, " n"]:
    """How many periods after the last one some later cohorts begin, if the waves went on."""
    if (coding := coding_of(clock, periods)) is not None:
        cohort, periods = coding.steps(cohort), coding.steps(periods)
    # Months and years differ a little in length.
    steps = (cohort - periods[-1]) / np.median(np.diff(periods)) + 0.15
    return np.nan_to_num(steps, nan=1e9).clip(1, 1e9).astype(int)


def coding_of(clock: Clock, periods: Ticks) -> Coding | None:
    """The reading that spaces the periods most evenly, unless the plain one does as well."""
    if clock.kind != "number":
        return None
    whole = bool((periods == np.round(periods)).all())
    if whole and np.isfinite(_from_yyyymmdd(periods)).all():
        return Coding("dates, yyyymmdd", _from_yyyymmdd)
    candidates = [*_year_codes(periods, whole), *(() if whole else _fractions(periods))]
    best = min(candidates, key=lambda coding: _kinds_of_gap(coding.steps(periods)), default=None)
    if best is None or whole:
        return best
    return best if _kinds_of_gap(best.steps(periods)) < _kinds_of_gap(periods) else None


def _kinds_of_gap(steps: Ticks) -> float:
    gaps = np.round(np.diff(steps), 9)
    return len(np.unique(gaps)) if (gaps > 0).all() else np.inf


def _year_codes(periods: Ticks, whole: bool) -> Iterator[Coding]:
    """20194 and 201912, or 2019.4 and 2019.12."""
    for base in (10, 100):
        split = partial(_year_and_rest, base, 1 if whole else base)
        year, rest = split(periods)
        plausible = YEARS[0] <= year[0] and year[-1] <= YEARS[1] and rest.min() >= 1
        if not plausible or np.abs(rest - np.round(rest)).max() > 0 or year[0] == year[-1]:
            continue
        if base == 10 and np.ptp(rest) == 0:  # as likely to be a count of days
            continue
        for per_year in (4, 2, 3) if base == 10 else (12, 4):
            if rest.max() <= per_year:
                name = f"years and {_NAMES[per_year]}"
                yield Coding(name, partial(_count_within_years, split, per_year))
        if base == 100 and 12 < rest.max() <= 53:
            yield Coding("years and weeks", partial(_count_weeks, split, bool(rest.max() == 53)))


def _year_and_rest(base: int, scale: int, ticks: Ticks) -> tuple[Ticks, Ticks]:
    return np.divmod(np.round(ticks * scale, 1), base)


def _count_within_years(split: Callable, per_year: int, ticks: Ticks) -> Ticks:
    year, rest = split(ticks)
    return np.where((rest >= 1) & (rest <= per_year), year * per_year + rest, np.nan)


def _count_weeks(split: Callable, leap_weeks: bool, ticks: Ticks) -> Ticks:
    if not leap_weeks:
        return _count_within_years(split, 52, ticks)
    year, week = split(ticks)
    # ISO week 1 holds 4 January, and 1 January 1970 was a Thursday.
    day = (year - 1970).astype(int).astype("datetime64[Y]").astype("datetime64[D]").astype(int) + 3
    return (day + 3) // 7 + week


def _fractions(periods: Ticks) -> Iterator[Coding]:
    """Fractions that were rounded, or held in single precision."""

    def near(per_unit: float, start: float, slack: float) -> Callable[[Ticks], Ticks]:
        def steps(ticks: Ticks) -> Ticks:
            exact = (ticks - start) * per_unit
            return np.where(np.abs(exact - np.round(exact)) <= slack, np.round(exact), exact)

        return steps

    if YEARS[0] <= periods[0] and periods[-1] <= YEARS[1]:
        tenths = np.allclose(periods, np.round(periods, 1), rtol=0, atol=2e-4)
        for per_year, middle in product((4, 12), (0.0, 0.5)):
            slack = per_year * (0.051 if tenths and per_year == 4 else ROUNDING)
            steps = near(per_year, middle / per_year, slack)
            if not (steps(periods) % 1).any() and np.median(np.diff(steps(periods))) == 1:
                yield Coding(f"rounded {_NAMES[per_year]} of a year", steps, 1 / per_year)
    step = float(
        f"{np.ptp(periods) / np.round(np.diff(periods) / np.diff(periods).min()).sum():.5g}"
    )
    steps = near(1 / step, periods[0], 0.01)
    if not (steps(periods) % 1).any():
        yield Coding(f"rounded steps of {step:g}", steps, step)


def _from_yyyymmdd(ticks: Ticks) -> Ticks:
    if not ((YEARS[0] <= ticks / 1e4) & (ticks / 1e4 <= YEARS[1])).any():
        return np.full(len(ticks), np.nan)
    text = pd.Index(ticks.astype(np.int64)).astype(str)
    dates = pd.to_datetime(text, format="%Y%m%d", errors="coerce")
    return np.where(dates.isna(), np.nan, dates.as_unit("s").asi8)


def _between_dates(clock: Clock, time: Ticks, cohort: Ticks, periods: Ticks) -> Ticks:
    dates = clock.labels(periods).tz_localize(None)
    months = np.diff(dates.year * 12 + dates.month)
    if months.min() < 1 or np.diff(periods).min() < 28 * _DAY or _weekly(periods):
        step = np.gcd.reduce(np.round(np.diff(periods) * 1000).astype(np.int64)) / 1000
        return np.floor((time - cohort) / step)
    # Count from the first exposed wave: the cohort's own date may fall on any day.
    first = periods[np.searchsorted(periods, cohort)]
    (now, _), (wave, wave_day), (start, start_day) = map(
        partial(_month, clock), (time, first, cohort)
    )
    step = np.gcd.reduce(months)
    return (now - wave) // step + (wave - start - (start_day > wave_day)) // step


def _month(clock: Clock, ticks: Ticks) -> tuple[np.ndarray, np.ndarray]:
    dates = clock.labels(ticks)
    day = np.where(dates.is_month_end, 31, dates.day)
    return np.asarray(dates.year * 12 + dates.month, float), day


def _weekly(periods: Ticks) -> bool:
    """Evenly spaced whole weeks, which drift through the months."""
    gaps = np.diff(periods)
    return len(gaps) > 1 and bool((gaps == gaps[0]).all()) and gaps[0] % (7 * _DAY) == 0
