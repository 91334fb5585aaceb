"""A table of strings with its heading and notes, ready for any format."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

_WORDS = ("", "status", "outcome", "group", "component", "term", "kind", "estimator")


class Sheet(NamedTuple):
    title: str
    lines: Sequence[str]
    body: pd.DataFrame  # of strings
    footer: Sequence[str] = ()
    notes: Sequence[str] = ()
    further: Sequence[pd.DataFrame] = ()  # tables after the footer
    rules: Sequence[int] = ()  # the body's rows that begin a new block
    centred: bool = False


def rows_of(body: pd.DataFrame) -> list[list[str]]:
    return [list(map(str, body.columns)), *body.to_numpy().tolist()]


def flush_left(body: pd.DataFrame) -> list[bool]:
    return [name in _WORDS for name in body.columns]
