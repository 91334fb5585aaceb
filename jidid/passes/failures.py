"""Why a cell has no estimate."""

from __future__ import annotations

from enum import Enum, auto


class Cause(Enum):
    """Cells that fail from one cause get one note, whichever levels their reasons name."""

    EMPTY_GROUP = auto()
    ONE_FOLD = auto()
    FIXED_EFFECT = auto()
    UNSEEN_LEVEL = auto()
    UNSEEN_VALUE = auto()
    COLLINEAR = auto()
    SEPARATION = auto()
    NO_FIT = auto()
    NO_ROOT = auto()
    NO_DERIVATIVE = auto()


class Failure(str):
    """A cell's status: the reason in words, which knows its cause and what the user can do."""

    cause: Cause
    advice: str

    @classmethod
    def of(cls, cause: Cause, reason: str, advice: str = "") -> Failure:
        failure = cls(reason)
        failure.cause, failure.advice = cause, advice
        return failure
