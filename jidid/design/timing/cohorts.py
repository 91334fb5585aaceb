"""Cohorts among the periods: the never exposed, those between waves, and the last clean period."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jidid.design.timing.event_time import ROUNDING, coding_of, periods_after
from jidid.errors import InputError, listing, show
from jidid.notes import Kind, Note
from jidid.reading.calendar import YEARS
from jidid.reading.clock import Clock, Ticks

_STATA_ZERO = pd.Timestamp("1960-01-01").timestamp()


def settle_cohorts(
    coded: Ticks,
    periods: Ticks,
    clock: Clock,
    column: object | None,
    anticipation: int,
    present: Bool[np.ndarray, " codes"],
) -> tuple[Ticks, list[Note]]:
    """Each distinct cohort code as a period, or as infinity for the never exposed.

    The notes speak only of the codes that are `present`, as some are in a subgroup.
    """
    cohorts, notes = _mark_never(coded.astype(float), periods, clock, column, present)
    cohorts, placed = _meet_periods(cohorts, periods, clock, column, present)
    late = np.isfinite(cohorts) & (cohorts > periods[-1])
    never = late & (last_clean_period(cohorts, periods, clock, anticipation) >= len(periods) - 1)
    for chosen, what in (
        (never, "count as never exposed"),
        (late & ~never, "anticipate within the sample, and do not count as never exposed"),
    ):
        if (chosen & present).any():
            names = listing(map(clock.name, cohorts[chosen & present]))
            notes.append(Note(Kind.READING, f"Cohorts after the last period {what}: {names}."))
    return np.where(never, np.inf, cohorts), notes + placed


def last_clean_period(
    cohorts: Ticks, periods: Ticks, clock: Clock, anticipation: int
) -> Int[np.ndarray, " n"]:
    """The position of each cohort's last period before exposure and its anticipation."""
    first = np.searchsorted(periods, cohorts)
    if (late := np.isfinite(cohorts) & (cohorts > periods[-1])).any():
        first[late] = len(periods) - 1 + periods_after(clock, cohorts[late], periods)
    return np.where(np.isinf(cohorts), len(periods), first - 1 - anticipation)


def _mark_never(
    cohorts: Ticks, periods: Ticks, clock: Clock, column: object | None, present: np.ndarray
) -> tuple[Ticks, list[Note]]:
    notes = []
    if np.isneginf(cohorts).any():
        raise InputError(
            f"The cohort column {show(column)} holds -inf. Code the never exposed as 0, missing or "
            "inf, and the always exposed by a period at or before the first."
        )
    if column is not None and clock.kind == "number" and (cohorts == 0).any():
        if periods[0] == 0 and (cohorts[present] == 0).any():
            text = (
                f"Cohort 0 in {show(column)} is taken as never exposed, although 0 is also the "
                "first period."
            )
            notes.append(Note(Kind.READING, text))
        if not periods[0] < 0 <= periods[-1]:
            cohorts[cohorts == 0] = np.inf
        elif not np.isinf(cohorts).any():
            raise InputError(
                f"Cohort 0 in {show(column)} is ambiguous: it may mean never exposed, or first "
                "exposed in period 0. Code the never exposed as missing or inf; if there are none, "
                "add a constant to time and cohort so that the periods are positive."
            )
    if clock.kind == "date" and periods[0] > _STATA_ZERO and (cohorts == _STATA_ZERO).any():
        if (cohorts[present] == _STATA_ZERO).any():
            text = "Cohort 1960-01-01, which is date 0 in Stata and SAS, is taken as never exposed."
            notes.append(Note(Kind.READING, text))
        cohorts[cohorts == _STATA_ZERO] = np.inf
    return cohorts, notes


def _meet_periods(
    cohorts: Ticks, periods: Ticks, clock: Clock, column: object | None, present: np.ndarray
) -> tuple[Ticks, list[Note]]:
    """Move a cohort to the period that it means, and say so if it lies between two."""
    nearest = periods[np.abs(np.minimum(cohorts, periods[-1])[:, None] - periods).argmin(1)]
    if clock.kind == "number" and (periods % 1).any():
        slack = ROUNDING if YEARS[0] <= periods[0] <= YEARS[1] else 2e-7 * np.abs(nearest)
        close = np.abs(cohorts - nearest) <= np.minimum(slack, np.diff(periods).min() / 8)
        cohorts = np.where(close, nearest, cohorts)
    between = (periods[0] < cohorts) & (cohorts < periods[-1]) & (cohorts != nearest)
    coding = coding_of(clock, periods)
    if coding is not None and (wrong := np.isnan(coding.steps(cohorts[between]))).any():
        raise InputError(
            f"The periods are {coding.name}, but {show(column)} holds "
            f"{show(cohorts[between][wrong][0])}, which is not such a period. Code the cohorts as "
            "the periods are coded."
        )
    if (end := _end_of_labelled_spans(clock, periods)) is not None:
        inside = (periods[0] < cohorts) & (cohorts < end) & (cohorts != nearest)
        holding = np.where(inside, periods[np.searchsorted(periods, cohorts) - 1], cohorts)
        if not (inside & present).any():
            return holding, []
        example = (inside & present).argmax()
        text = (
            "Cohorts that begin inside a period count as exposed in it. For example, cohort "
            f"{clock.name(cohorts[example])} is exposed in the period from "
            f"{clock.name(holding[example])}."
        )
        advice = "If the waves are single days, give each cohort its first exposed wave."
        return holding, [Note(Kind.READING, text, advice)]
    if not (between & present).any():
        return cohorts, []
    cohort = cohorts[between & present][0]
    text = (
        "Cohorts that begin between two periods take the earlier as unexposed. For example, "
        f"cohort {clock.name(cohort)} is unexposed in "
        f"{clock.name(periods[np.searchsorted(periods, cohort) - 1])}."
    )
    advice = "If exposure began within that period, make it the cohort."
    return cohorts, [Note(Kind.READING, text, "" if column is None else advice)]


def _end_of_labelled_spans(clock: Clock, periods: Ticks) -> float | None:
    """If the dates are the first days of successive months, quarters or years: the last's end."""
    if clock.kind != "date":
        return None
    dates = Clock("date").labels(periods)
    months = np.asarray(dates.year * 12 + dates.month - 1)
    step = int(months[1] - months[0])
    regular = step in (1, 3, 12) and (np.diff(months) == step).all() and months[0] % step == 0
    if not (regular and dates.is_month_start.all() and dates.is_normalized):
        return None
    return (dates[-1] + pd.DateOffset(months=step)).timestamp()
