"""Cohorts from a 0/1 group and one date, or from a list of groups with their dates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, listing, show
from jidid.notes import Kind, Note
from jidid.reading.clock import Clock, Ticks


def start_ticks(column: pd.Series, start: Any, clock: Clock) -> tuple[Ticks, set[Any]]:
    """Each row's cohort, infinite if it has none; and the listed groups that these rows have."""
    codes, levels = pd.factorize(column)
    if isinstance(start, Mapping):
        dates = pd.Series(list(start.values()), name="start")
        position = pd.Index(list(start), tupleize_cols=False).get_indexer(levels)
        found = {group for at, group in enumerate(start) if at in position}
    else:
        if len(wrong := levels[~levels.isin([0, 1, False, True])]):
            raise InputError(
                f"With one start, exposed={show(column.name)} must be 0 or 1, but holds "
                f"{show(wrong[0])}. Or give each exposed value its date: "
                f"start={{{show(wrong[0])}: {show(start)}, ...}}."
            )
        dates, position, found = (
            pd.Series([start], name="start"),
            np.where(levels == 1, 0, -1),
            set(),
        )
    ticks = np.append(clock.ticks(dates).astype(float), np.inf)
    return np.append(np.nan_to_num(ticks, nan=np.inf, posinf=np.inf)[position], np.inf)[
        codes
    ], found


def absent_groups(start: Any, found: set[Any], column: Any) -> list[Note]:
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
