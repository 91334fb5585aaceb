"""Notes: what a reader of a result should know besides its numbers.

Code decides what to do with a note by its kind and its severity, and never by its wording. Users
see a note as one string, which is its text followed by its advice.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum, auto

from jidid.errors import JididWarning, listing

_PACKAGE = os.path.dirname(__file__)


class Severity(IntEnum):
    INFORMS = auto()  # printed with the result, and raises no warning
    CHECK = auto()  # something was assumed or left out, which the user should confirm
    MISLEADS = auto()  # a number is missing, or cannot be taken at face value


class Kind(StrEnum):
    """What a note is about, gravest first. Saved fits hold these names."""

    NO_INTERVAL = auto()
    TOO_NARROW = auto()  # an interval or a test is too confident
    STEP = auto()  # a formula jumps, so its derivatives miss some of the variance
    FAILED_CELLS = auto()
    FIRST_STAGE = auto()  # it is zero, weak, or of both signs
    BIAS = auto()  # the specification is likely to be wrong for these data
    OVERLAP = auto()
    CONSTANT = auto()  # an outcome does not vary
    LABELS = auto()  # groups or dates may have been mistaken for others
    BORROWING = auto()  # few clusters take their noise from the others
    DROPPED_ROWS = auto()
    LEFT_OUT = auto()  # cells, cohorts, covariates or draws
    READING = auto()  # how an ambiguous file or column was read
    METHOD = auto()  # the calculation is not quite what its name suggests
    MEANING = auto()  # how to read a result with which nothing is wrong
    IDLE = auto()  # an option changes nothing, and that misleads nobody

    @property
    def severity(self) -> Severity:
        if self in (Kind.MEANING, Kind.IDLE):
            return Severity.INFORMS
        if _RANK[self] <= _RANK[Kind.CONSTANT]:
            return Severity.MISLEADS
        return Severity.CHECK


_RANK = {kind: rank for rank, kind in enumerate(Kind)}


@dataclass(frozen=True)
class Note:
    """`text` says what happened, to any reader. `advice` says what to do, and may name code."""

    kind: Kind
    text: str
    advice: str = ""
    where: str = ""  # the parts or columns of a result for which it holds, unless it does for all

    @property
    def severity(self) -> Severity:
        return self.kind.severity

    def only(self, where: str) -> Note:
        """This note, as it holds for a part of some larger result."""
        return replace(self, where=": ".join(filter(None, [where, self.where])))

    @property
    def without_advice(self) -> str:
        return f"{self.where}: {self.text}" if self.where else self.text

    def __str__(self) -> str:
        return f"{self.without_advice} {self.advice}".rstrip()


def as_strings(notes: Iterable[Note]) -> tuple[str, ...]:
    return tuple(map(str, distinct(notes)))


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(notes))


def gravest_first(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(sorted(distinct(notes), key=lambda note: _RANK[note.kind]))


def without(notes: Iterable[Note], *kinds: Kind) -> tuple[Note, ...]:
    return tuple(note for note in notes if note.kind not in kinds)


def merged(notes_by_owner: Mapping[str, Sequence[Note]], prefix: str = "Where ") -> list[Note]:
    """The notes of several parts or columns, each once. One that only some have names them."""
    owners: dict[Note, list[str]] = {}
    for owner, notes in notes_by_owner.items():
        for note in distinct(notes):
            owners.setdefault(note, []).append(owner)
    found = []
    for note, names in owners.items():
        if len(names) < len(notes_by_owner):
            note = note.only(prefix + listing(names, 12, " or "))
        found.append(note)
    return found


class Unrepeated:
    """Passes each note on once, however it was first said, for a page or a terminal."""

    def __init__(self) -> None:
        self._said: set[Note] = set()

    def __call__(self, notes: Iterable[Note]) -> list[Note]:
        new = []
        for note in notes:
            if note not in self._said:
                new.append(note)
            self._said |= {note, replace(note, where="")}
        return new


_collected: ContextVar[list[Note] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting() -> Iterator[list[Note]]:
    """Gather the notes that are issued in this block, in place of warning of them."""
    notes: list[Note] = []
    token = _collected.set(notes)
    try:
        yield notes
    finally:
        _collected.reset(token)


def warn(notes: Iterable[Note]) -> None:
    """Issue each note that does more than inform, as a warning at the caller's own line."""
    if (collected := _collected.get()) is not None:
        collected.extend(notes)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.severity > Severity.INFORMS:
            warnings.warn(str(note), JididWarning, stacklevel=level)
