"""Notes for a reader who has one screen, or no Python."""

from __future__ import annotations

import re
from collections.abc import Iterable

# Gravest first. A note that matches none goes where the empty pattern is.
_GRAVITY = (
    "No interval|too small|too narrow",
    "No estimate",
    "first stage is weak|first stages differ|first stage changes sign",
    "Overlap is poor",
    "start lists|differ only in case|may have begun",
    "borrow from",
    "Dropped|are dropped|left out|leaves out|no cell",
    "",
    "is not binary|vary within units",
)
_IN_WORDS = {
    r"Report anderson_rubin\(\) sets|See anderson_rubin\(\)": "Rely on the Anderson-Rubin sets",
    r"trim=([\d.]+) drops": r"Trimming at \1 drops",
    r"^(\w+\(\)|leave_one_out) ": "This ",
}
_PYTHON = re.compile(r"\w\(\)|\bfit\.\w|[a-z]=(?!=)|\bdata\[|\w\('|jidid\.|write C\(")


def gravest_first(notes: Iterable[str]) -> list[str]:
    def rank(note: str) -> int:
        found = (at for at, pattern in enumerate(_GRAVITY) if pattern and re.search(pattern, note))
        return next(found, _GRAVITY.index(""))

    return sorted(dict.fromkeys(notes), key=rank)


def without_code(note: str) -> str:
    """What happened, without the sentences that say which call to make."""
    for pattern, words in _IN_WORDS.items():
        note = re.sub(pattern, words, note)
    first, *others = re.split(r"(?<=\.) (?=[A-Za-z])", note)
    return " ".join([first, *(sentence for sentence in others if not _PYTHON.search(sentence))])
