"""Which of several outcomes have the same rows, and so can share a solution."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jidid.reading.columns import Table, missing
from jidid.reading.source import Source
from jidid.runtime.team import Team


def only_columns(source: Source, names: Sequence[Any]) -> Source:
    """Without the other outcomes, whose missing values would drop rows."""

    def tables(task: str | None) -> Iterator[Table]:
        return ({name: table[name] for name in names} for table in source.tables(task))

    return source._replace(tables=tables)


def on_the_same_rows(source: Source, outcomes: Sequence[Any], team: Team) -> list[list[Any]]:
    """The outcomes, grouped by where they are missing."""
    digests = [hashlib.sha256() for _ in outcomes]
    for table in source.tables("Missing outcomes"):
        for name, digest in zip(outcomes, digests, strict=True):
            absent = missing(table[name])
            digest.update(b"complete" if absent is None else np.packbits(absent).tobytes())
    patterns = zip(*team.gather([digest.digest() for digest in digests]), strict=True)
    groups: dict[tuple[bytes, ...], list[Any]] = {}
    for name, pattern in zip(outcomes, patterns, strict=True):
        groups.setdefault(pattern, []).append(name)
    return list(groups.values())
