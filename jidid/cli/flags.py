"""The flags' text as the values that Python takes. A flag that takes a list adds up if repeated."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from jidid.design.columns.formula import listed_terms
from jidid.errors import InputError

# The apostrophe in "mother's age" opens no quote.
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|(?<!\w)'[^']*'""")
_BRACKETS = re.compile(r"\([^()]*\)|\[[^\[\]]*\]|\{[^{}]*\}")
_CALL = re.compile(r"(?<=[\w.])\([^()]*\)|\{[^{}]*\}")
_FORMULA_SIGN = re.compile(r"[+:~{]|(?<!\*)\*(?!\*)")


def _blanked(text: str, pattern: re.Pattern[str]) -> str:
    """With whatever is in quotes or matches the pattern, however nested, written over."""
    for each in (_QUOTED, pattern):
        while each.search(text):
            text = each.sub(lambda match: "_" * len(match[0]), text)
    return text


def names(given: Sequence[str] | None, columns: Sequence[Any]) -> list[str]:
    """Commas part names, unless they are in a name, in quotes or in an expression's brackets."""
    found: list[str] = []
    for text in given or ():
        commas = [] if text in columns else re.finditer(",", _blanked(text, _BRACKETS))
        ends = [-1, *(comma.start() for comma in commas), len(text)]
        parts = [text[start + 1 : end].strip() for start, end in pairwise(ends)]
        found += [text] if text in columns else filter(None, parts)
    return list(dict.fromkeys(found))


def one_or_several(given: Sequence[str] | None, columns: Sequence[Any]) -> list[str] | str | None:
    found = names(given, columns)
    if given and not found:
        return given[0]  # an empty name is refused with the others that the table lacks
    return found[0] if len(found) == 1 else found or None


def terms(given: Sequence[str] | None, columns: Sequence[Any]) -> list[str] | str | None:
    """A list of columns and expressions or, if any entry is a formula, one formula of them all."""
    entries = names(given, columns)
    if not entries:
        return None
    if len(entries) == 1 and (entries[0] in columns or re.search(r"[+*:(~`{]", entries[0])):
        return entries[0]
    formulas = [e for e in entries if e not in columns and _is_formula(e)]
    if not formulas:
        return entries
    return " + ".join(
        entry.lstrip("~ ") if entry in formulas else _as_term(entry, columns) for entry in entries
    )


def _is_formula(entry: str) -> bool:
    return entry.startswith("{") or bool(_FORMULA_SIGN.search(_blanked(entry, _CALL)))


def _as_term(entry: str, columns: Sequence[Any]) -> str:
    ((factor,),), _ = listed_terms([entry], columns)
    return factor.written()


def start(given: Sequence[str] | None) -> Any:
    """A group stays text, since only its column can tell whether 06 is a number."""
    if not given:
        return None
    text = ",".join(dict.fromkeys(given))
    if "=" not in text and len(set(given)) == 1:
        return _period(text)
    dates: dict[str, Any] = {}
    for item in text.split(","):
        group, _, date = map(str.strip, item.rpartition("="))
        if not group or not date:
            raise InputError(f"--start {text} must be one period, or pairs as in AK=2015,LA=2016.")
        if dates.setdefault(group, _period(date)) != _period(date):
            raise InputError(f"--start gives {group} both {dates[group]} and {date}. Keep one.")
    return dates


def _period(word: str) -> Any:
    word = word.strip()
    return json.loads(word) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", word) else word


def labels(flag: str, given: Sequence[str] | None) -> dict[str, str]:
    """The name ends at the first = that is outside quotes and brackets."""
    found = {}
    for text in given or ():
        end = _blanked(text, _BRACKETS).find("=")
        if end < 1:
            raise InputError(f"{flag} {text} must be a name and its label, as in earn=Earnings.")
        found[text[:end].strip()] = text[end + 1 :].strip()
    return found


def numbers(flag: str, text: str | None, *, pair: bool = False) -> Any:
    """In a pair, an empty end is an open one."""
    try:
        return text and tuple(
            None if pair and not end.strip() else float(end) for end in text.split(",")
        )
    except ValueError:
        wanted = f"two numbers, as in {flag}=-3,5" if pair else "in numbers"
        raise InputError(f"{flag} {text} must be {wanted}.") from None
