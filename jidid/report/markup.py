"""Text as LaTeX. All of it is escaped, unless the user has marked it as LaTeX already."""

from __future__ import annotations

import re
from typing import Any

from jidid.errors import InputError
from jidid.report.characters import as_commands

_ESCAPES = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ it would open an optional argument
    "*": "{*}",
}
CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Latex(str):
    r"""A label or a caption that is written in LaTeX, and that `to_latex` leaves as it is.

    Every other label is escaped, so that a name such as `R&D_share` prints as you see it. Mark a
    label with `Latex` when you want mathematics or a command. It can stand for a column's heading,
    a panel's title, a value in `labels` or a caption.

    >>> wage = jidid.Latex(r"$\Delta \log w$", "Change in log wage")
    >>> jidid.table([fit], labels={"dlw": wage}).to_latex()

    Attributes:
        source: the LaTeX. Its braces and dollar signs must pair up, and a percent sign or an
            ampersand needs its backslash.
        text: what to show in the formats that are not LaTeX, such as Word. By default they show
            the source.
    """

    source: str

    def __new__(cls, source: str, text: str | None = None) -> Latex:
        if not isinstance(source, str) or not isinstance(text, str | None):
            raise InputError(r"Latex takes text, as in jidid.Latex(r'$\beta$', 'beta').")
        if fault := _fault(source):
            raise InputError(f"The LaTeX {source!r} would break the table, as {fault}.")
        marked = super().__new__(cls, source if text is None else text)
        marked.source = source
        return marked

    def __eq__(self, other: object) -> bool:
        """Two headings with one plain text are still two, and must not share a column."""
        same_source = not isinstance(other, Latex) or self.source == other.source
        return str.__eq__(self, other) is True and same_source

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return Latex, (self.source, str(self))


def _fault(source: str) -> str:
    """The slips that LaTeX would report far from their cause, or not at all."""
    if CONTROL_CHARACTERS.search(source.replace("\n", " ")):
        return "Python has read a backslash in it as an escape. Put an r before the quotes"
    bare, depth = re.sub(r"\\[^a-zA-Z]", "", source), 0
    for brace in re.findall("[{}]", bare):
        depth += 1 if brace == "{" else -1
        if depth < 0:
            break
    if depth or bare.count("$") % 2 or bare.endswith("\\"):
        return (
            r"a brace, a dollar sign or a backslash is left open. Close it, or write \$ for money"
        )
    if "%" in bare or ("&" in bare and r"\begin" not in bare):
        return r"it has a bare % or &. Write \% or \&"
    return ""


def escape(text: str) -> str:
    if isinstance(text, Latex):
        source = as_commands(" ".join(text.source.split()))
        return "{}" + source if source.startswith(("[", "*")) else source
    escaped = " ".join(CONTROL_CHARACTERS.sub(" ", text).split()).translate(str.maketrans(_ESCAPES))
    escaped = re.sub(
        r"(?<=\()-inf(?=,)|(?<=, )inf(?=\))", lambda m: rf"${m[0][:-3]}\infty$", escaped
    )
    escaped = re.sub(
        r"(?<=\d)(\{\*\})+$", lambda m: rf"\rlap{{$^{{{'*' * m[0].count('*')}}}$}}", escaped
    )
    return as_commands(re.sub(r"(?<!\w)-(?=\d)", "$-$", escaped))


def joined(*parts: str) -> str:
    """End to end, with the marked parts still marked and the others still escaped."""
    if not any(isinstance(part, Latex) for part in parts):
        return "".join(parts)
    # Escaping trims a part, and the spaces at its ends matter here.
    sources = (" " * p.startswith(" ") + escape(p) + " " * p.endswith(" ") for p in parts)
    return Latex("".join(sources), "".join(parts))


def as_seen(text: str) -> str:
    """About as long as it will be in print, where a command is one character or none."""
    if not isinstance(text, Latex):
        return text
    return re.sub(r"[${}^_\\]", "", re.sub(r"\\[a-zA-Z]+", "x", text.source))
