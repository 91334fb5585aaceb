"""Which of several outcomes have the same rows, and so can share a solution."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from jidid.reading.columns import Table, missing
from jidid.reading.source import Source
from jidid.runtime.team import Team


@dataclass(frozen=True)
class Opened:
    """A supply whose columns have been read."""

    source: Source
    columns: Sequence[Any]

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        def tables(task: str | None) -> Iterator[Table]:
            return ({name: table[name] for name in names} for table in self.source.tables(task))

        yield self.source._replace(tables=tables)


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
