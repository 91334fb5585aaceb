"""A table of strings with its heading and notes, ready for any format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from jidid.notes import Note

_WORDS = ("", "status", "outcome", "group", "component", "term", "kind", "estimator")


class Sheet(NamedTuple):
    title: str
    lines: Sequence[str]
    body: pd.DataFrame  # of strings
    footer: Sequence[str] = ()
    notes: Sequence[Note] = ()
    further: Sequence[pd.DataFrame] = ()  # tables after the footer
    rules: Sequence[int] = ()  # the body's rows that begin a new block
    centred: bool = False


def rows_of(body: pd.DataFrame) -> list[list[str]]:
    return [list(map(str, body.columns)), *body.to_numpy().tolist()]


def flush_left(body: pd.DataFrame, centred: bool = False) -> list[bool]:
    """Which columns hold words. A regression table's headings are the user's, and say nothing."""
    if centred:
        return [at == 0 for at in range(body.shape[1])]
    return [name in _WORDS for name in body.columns]
