"""Event time: how long after its cohort a period is."""

from functools import partial

import numpy as np

from jidid.reading.clock import Clock, Ticks

_DAY = 86_400


def event_times(clock: Clock, time: Ticks, cohort: Ticks, periods: Ticks) -> Ticks:
    """time - cohort, in the column's units; for dates, in whole steps of the calendar."""
    if clock.kind != "date":
        return np.round(time - cohort, 9)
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
