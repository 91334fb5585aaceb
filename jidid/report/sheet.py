"""A table of strings with its heading and notes, ready for any format."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import NamedTuple

import pandas as pd

from jidid.errors import InputError, listing
from jidid.notes import Note

_WORDS = ("", "status", "outcome", "group", "component", "term", "kind", "estimator")
_KEYS = (
    "",
    "outcome",
    "group",
    "component",
    "cohort",
    "time",
    "event time",
    "term",
    "cluster",
    "bound",
    "aggregate",
    "estimator",
)
_FRAME_NAMES = {
    "p_value": ("p", "p value"),
    "p_adjusted": ("adjusted p",),
    "ci_": ("% interval",),
    "band_": ("% band",),
    "n_exposed": ("exposed",),
    "n_control": ("control",),
    "shape": ("set",),
    "low": ("set",),
    "high": ("set",),
}


class Sheet(NamedTuple):
    title: str
    lines: Sequence[str]
    body: pd.DataFrame  # of strings
    footer: Sequence[str] = ()
    notes: Sequence[Note] = ()
    further: Sequence[pd.DataFrame] = ()  # tables after the footer
    rules: Sequence[int] = ()  # the body's rows that begin a new block
    centred: bool = False
    headings: Mapping[int, str] = {}  # the title of the panel that begins at a row


def rows_of(body: pd.DataFrame) -> list[list[str]]:
    return [[n if isinstance(n, str) else str(n) for n in body.columns], *body.to_numpy().tolist()]


def flush_left(body: pd.DataFrame, centred: bool = False) -> list[bool]:
    """Which columns hold words. A regression table's headings are the user's, and say nothing."""
    if centred:
        return [at == 0 for at in range(body.shape[1])]
    return [name in _WORDS for name in body.columns]


def count_keys(sheet: Sheet) -> int:
    """How many of the first columns identify a row."""
    return 1 if sheet.centred else len(list(takewhile(_KEYS.__contains__, sheet.body.columns)))


def is_named(name: str, wanted: str) -> bool:
    return name.endswith(wanted) if wanted.startswith("%") else name.removesuffix(" (se)") == wanted


def with_columns(sheet: Sheet, columns: Sequence[str] | None) -> Sheet:
    """The keys, and the columns that the user has named as the table or its frame does."""
    if columns is None:
        return sheet
    body, found = sheet.body, list(range(count_keys(sheet)))
    for name in [columns] if isinstance(columns, str) else map(str, columns):
        spellings = [
            own for start, each in _FRAME_NAMES.items() if name.startswith(start) for own in each
        ]
        spellings += [name, f"% {name}", name.removesuffix("_se").replace("_", " ")]
        matches = [
            at
            for at, heading in enumerate(body.columns)
            if heading == name or any(is_named(heading, spelling) for spelling in spellings)
        ]
        if not matches:
            raise InputError(
                f"columns: this table has no {name!r}. Choose from "
                f"{listing(map(repr, filter(None, body)), 20)}."
            )
        found += matches
    return sheet._replace(body=body.iloc[:, list(dict.fromkeys(found))])
