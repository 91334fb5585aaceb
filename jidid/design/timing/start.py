"""Cohorts from a 0/1 group and one date, or from a list of groups with their dates."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.errors import InputError, listing, show
from jidid.notes import Kind, Note
from jidid.reading.clock import Clock, Ticks

_NUMBER = re.compile(r"\s*-?\d+(\.\d*)?\s*")


def start_ticks(column: pd.Series, start: Any, clock: Clock) -> tuple[Ticks, set[tuple[Any, Any]]]:
    """Each row's cohort, infinite if it has none; and each listed group with a value it matched."""
    codes, levels = pd.factorize(column)
    if isinstance(start, Mapping):
        groups, dates = list(start), list(start.values())
        position = _positions(groups, levels, column.name)
        found = {(groups[position[at]], levels[at]) for at in np.flatnonzero(position >= 0)}
    else:
        if len(wrong := levels[~levels.isin([0, 1, False, True])]):
            raise InputError(
                f"With one start, exposed={show(column.name)} must be 0 or 1, but holds "
                f"{show(wrong[0])}. Recode it, or give each exposed value its date: "
                f"start={{{show(wrong[0])}: {show(start)}, ...}}."
            )
        dates, position, found = [start], np.where(levels == 1, 0, -1), set()
    ticks = np.append(np.nan_to_num(_ticks(dates, clock), nan=np.inf, posinf=np.inf), np.inf)
    return np.append(ticks[position], np.inf)[codes], found


def _positions(groups: list[Any], levels: pd.Index, column: Any) -> Int[np.ndarray, " levels"]:
    """Each value's place in the list, or -1. Failing an exact match, 6 and "06" are the same."""
    position = pd.Index(groups, tupleize_cols=False).get_indexer(levels)
    unmatched = np.setdiff1d(np.arange(len(groups)), position)
    if not len(unmatched):
        return position
    codes = pd.Index(_as_codes(pd.Series([show(groups[at]).strip("'") for at in unmatched])))
    values = _as_codes(pd.Series(levels).astype(str))
    if (twice := codes.duplicated(keep=False) & codes.isin(values[position < 0])).any():
        raise InputError(
            f"start lists {listing((show(groups[at]) for at in unmatched[twice]), 2, ' and ')}, "
            f"which are the same value of {show(column)}. List it once."
        )
    once = ~codes.duplicated()
    loosely = np.append(unmatched[once], -1)[codes[once].get_indexer(values)]
    return np.where(position >= 0, position, loosely)


def _as_codes(text: pd.Series) -> pd.Series:
    """One spelling for each number, and for true and false."""
    text = text.str.strip()
    text = text.mask(text.str.lower() == "true", "1").mask(text.str.lower() == "false", "0")
    text = text.str.replace(r"^(-?)0+(\d+(?:\.\d*)?)$", r"\1\2", regex=True)
    text = text.str.replace(r"^(-?\d+\.\d*[1-9])0+$", r"\1", regex=True)
    return text.str.replace(r"^(-?\d+)\.0*$", r"\1", regex=True)


def _ticks(dates: list[Any], clock: Clock) -> Ticks:
    if clock.kind == "number":
        dates = [float(d) if isinstance(d, str) and _NUMBER.fullmatch(d) else d for d in dates]
    try:
        return clock.ticks(pd.Series(dates, name="start")).astype(float)
    except InputError:
        if len(dates) > 1:  # to name the one at fault, or to read each in its own spelling
            return np.concatenate([_ticks([date], clock) for date in dates])
        raise InputError(
            f"The start {show(dates[0])} is not a {clock.kind} like the periods of the time "
            "column. Write it in the same way as those periods."
        ) from None


def absent_groups(start: Any, matched: set[tuple[Any, Any]], column: Any) -> list[Note]:
    """`matched` has the pairs that `start_ticks` gave, in every batch and process."""
    found: dict[Any, Any] = {}
    for group, value in matched:
        if found.setdefault(group, value) != value:
            values = " or ".join(sorted(map(show, (found[group], value))))
            raise InputError(
                f"start lists {show(group)}, which could be {values} in {show(column)}. List each "
                "of them as the column spells it."
            )
    absent = [group for group in start if group not in found] if isinstance(start, Mapping) else []
    if absent and not found:
        raise InputError(
            f"No value that start lists is in {show(column)}: {listing(map(show, absent))}. Spell "
            "them as the column does."
        )
    if not absent:
        return []
    text = (
        f"start lists values that are not in {show(column)}: {listing(map(show, absent), 60)}. If "
        "they are spelled otherwise there, their rows count as never exposed."
    )
    return [Note(Kind.LABELS, text)]
