"""The package's one error and one warning, and the wording that they share."""

import difflib
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

# Ends a refusal of a design. The manual has no web address, so it goes by its title and its file.
SEE_DESIGNS = 'See "Which call fits my design?" in the manual (docs/designs.md).'


class InputError(ValueError):
    """A `ValueError`: the data or an option cannot be used. It gives the cause and the fix."""

    def __init__(self, cause: str = "", *more: Any, advice: str = "") -> None:
        super().__init__(f"{cause} {advice}" if advice else cause, *more)
        # Without the advice, which names code, for a reader of the report who has no Python.
        self.cause = cause


class JididWarning(UserWarning):
    """Something that a reader of the results should know. It is kept in `notes` too.

    A note that only says how to read a result is printed with it, and raises no warning.
    """


@contextmanager
def naming(where: str) -> Iterator[None]:
    """Begin a refusal with the outcome or subgroup that caused it, if there is one to name."""
    try:
        yield
    except InputError as error:
        if not where:
            raise
        advice = str(error).removeprefix(error.cause).strip()
        raise InputError(f"{where}: {error.cause}", advice=advice) from error


def show(value: Any) -> str:
    """A label or value as the user would type it."""
    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    return repr(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def listing(items: Iterable[str], limit: int = 5, between: str = ", ") -> str:
    """The first few items, and how many more there are."""
    items = list(items)
    more = f" and {len(items) - limit:,} more" if len(items) > limit else ""
    return between.join(items[:limit]) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggestion(name: Any, candidates: Iterable[Any]) -> str:
    """' Did you mean ...?' for the nearest candidate, or nothing if none is near."""
    folded = {str(candidate).casefold(): candidate for candidate in candidates}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {show(folded[nearest[0]])}?" if nearest else ""


def check_choice(option: str, value: Any, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        raise InputError(
            f"{option}={value!r} is not an option. Choose from "
            f"{', '.join(map(repr, choices))}.{suggestion(value, choices)}"
        )


def check_column(option: str, name: Any, available: Sequence[Any]) -> None:
    if name not in available:
        every = f" Its columns are {listing(map(show, available), 12)}."
        hint = suggestion(name, available) or every
        raise InputError(f"{option}: the table has no column {show(name)}.{hint}")
    if available.count(name) > 1:
        raise InputError(f"{option}: the table has two columns {show(name)}. Rename one.")


def check_integer(option: str, value: Any, minimum: int, limit: int | None = None) -> None:
    """A count that decides how much work is done needs a `limit`, so that a slip fails at once."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < minimum:
        raise InputError(f"{option}={value!r} must be a whole number, {minimum} or more.")
    if limit is not None and value > limit:
        raise InputError(f"{option}={value:,} is above the limit of {limit:,}. Ask for fewer.")


def check_flag(option: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option}={value!r} must be True or False.")


def check_fraction(option: str, value: Any, example: float) -> None:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise InputError(f"{option}={value!r} must lie between 0 and 1, such as {example}.")


def check_window(option: str, window: Any) -> tuple[float, float]:
    """An inclusive (low, high) range of event times; None leaves an end open."""
    try:
        low, high = window
        low, high = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if isinstance(window, str) or not low <= high:
        raise InputError(
            f"{option}={window!r} must be a pair (low, high) of event times with low <= high, "
            "such as (0, 4). None leaves an end open."
        )
    return low, high
