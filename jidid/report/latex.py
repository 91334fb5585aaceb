"""A sheet as LaTeX that needs booktabs alone, and fits the article class's portrait page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import pandas as pd

from jidid.errors import InputError, listing
from jidid.report.sheet import Sheet, flush_left, rows_of

_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ it would open an optional argument
    "*": "{*}",
}


class _Size(NamedTuple):
    room: float  # on a line, in widths of a digit
    gap: float  # between columns, in the same
    rows: int  # to a page


_NORMAL, _SMALL = _Size(65, 2.3, 32), _Size(77, 1.35, 38)
_CONTINUED = [r"\tablename~\thetable, continued\par"]
_LONGEST = 30  # a wider column of words wraps
_KEYS = (
    "",
    "outcome",
    "group",
    "component",
    "cohort",
    "time",
    "event time",
    "term",
    "cluster",
    "bound",
    "aggregate",
    "estimator",
)
_LEFT_OUT_FIRST = ("status", "df", "control", "exposed", "p", "% interval")
_FRAME_NAMES = {
    "p_value": ("p", "p value"),
    "p_adjusted": ("adjusted p",),
    "ci_": ("% interval",),
    "band_": ("% band",),
    "n_exposed": ("exposed",),
    "n_control": ("control",),
    "shape": ("set",),
    "low": ("set",),
    "high": ("set",),
}


def as_latex(
    sheet: Sheet,
    caption: str | None = None,
    label: str | None = None,
    columns: Sequence[str] | None = None,
) -> str:
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", label):
        raise InputError(f"label={label!r} cannot be a LaTeX label. Write, say, 'tab:main'.")
    keys = 1 if sheet.centred else _count_keys(sheet.body)
    remarks = [f"Note: {note}" for note in sheet.notes]
    if columns is not None:
        body = _chosen(sheet.body, keys, columns)
    elif sheet.centred:
        body = sheet.body
    else:
        body = _narrowed(sheet.body)
        if len(lost := sheet.body.columns.difference(body.columns, sort=False)):
            remarks.insert(0, f"Left out to fit the page: {', '.join(lost)}. Choose with columns=.")

    small = any(not _fits(each, _NORMAL) for each in (body, *sheet.further))
    size = _SMALL if small else _NORMAL
    pieces = _pieces(sheet._replace(body=body), keys, size)
    for further in sheet.further:
        pieces += _pieces(Sheet("", [], further), _count_keys(further), size)

    font = [r"\footnotesize\setlength{\tabcolsep}{3pt}"] if small else []
    lines = _comments([sheet.title, *sheet.lines])
    for at, piece in enumerate(pieces):
        if caption is not None or label is not None:
            heading = _CONTINUED if at else _caption(caption or sheet.title, label)
            lines += [r"\begin{table}[htbp]", r"\centering", *heading, r"\smallskip"]
            lines += [*font, *piece, r"\end{table}"]
            continue
        if at:
            lines.append(r"\par\bigskip")
        lines += [r"\begingroup\noindent", *font, *piece, r"\endgroup"] if small else piece
    return "\n".join([*lines, *_comments(remarks)])


def _caption(caption: str, label: str | None) -> list[str]:
    lines = [rf"\caption{{{escape(caption)}}}"]
    return [*lines, rf"\label{{{label}}}"] if label else lines


def _fits(body: pd.DataFrame, size: _Size) -> bool:
    return _width(body, size.gap) <= size.room and len(body) <= size.rows


def _pieces(sheet: Sheet, keys: int, size: _Size) -> list[list[str]]:
    """A tabular for each page's worth of the body. The last has the footer."""
    bodies = [
        panel[first : first + size.rows]
        for panel in _panels(sheet.body, keys, size)
        for first in range(0, len(panel) or 1, size.rows)
    ]
    footers = [()] * (len(bodies) - 1) + [tuple(sheet.footer)]
    return [
        _tabular(body, sheet.rules, footer, size.gap, sheet.centred)
        for body, footer in zip(bodies, footers, strict=True)
    ]


def escape(text: str) -> str:
    escaped = " ".join(text.split()).translate(str.maketrans(_LATEX))
    escaped = re.sub(
        r"(?<=\()-inf(?=,)|(?<=, )inf(?=\))", lambda m: rf"${m[0][:-3]}\infty$", escaped
    )
    escaped = re.sub(
        r"(?<=\d)(\{\*\})+$", lambda m: rf"\rlap{{$^{{{'*' * m[0].count('*')}}}$}}", escaped
    )
    return re.sub(r"(?<!\w)-(?=\d)", "$-$", escaped)


def _comments(lines: Sequence[str]) -> list[str]:
    return ["% " + " ".join(line.split()) for line in lines if line]


def _length(text: str) -> float:
    narrow = sum(char in " .,()[]ilft" for char in text.strip())
    wide = sum(char in "-%<>mw" or char.isupper() for char in text)
    return len(text.strip()) - 0.4 * narrow + 0.55 * wide


def _widths(body: pd.DataFrame) -> list[float]:
    return [max(map(_length, column)) for column in zip(*rows_of(body), strict=True)]


def _width(body: pd.DataFrame, gap: float) -> float:
    return sum(min(width, _LONGEST) + gap for width in _widths(body))


def _count_keys(body: pd.DataFrame) -> int:
    """How many of the first columns identify a row."""
    return len(list(takewhile(_KEYS.__contains__, body.columns)))


def _narrowed(body: pd.DataFrame) -> pd.DataFrame:
    for ending in _LEFT_OUT_FIRST if "se" in body else ():
        if _width(body, _SMALL.gap) > _SMALL.room:
            body = body.drop(columns=[name for name in body if _is(name, ending)])
    return body


def _is(name: str, wanted: str) -> bool:
    return name.endswith(wanted) if wanted.startswith("%") else name.removesuffix(" (se)") == wanted


def _chosen(body: pd.DataFrame, keys: int, columns: Sequence[str]) -> pd.DataFrame:
    found = list(range(keys))
    for name in [columns] if isinstance(columns, str) else map(str, columns):
        spellings = [
            own for start, each in _FRAME_NAMES.items() if name.startswith(start) for own in each
        ]
        spellings += [name, f"% {name}", name.removesuffix("_se").replace("_", " ")]
        matches = [
            at
            for at, heading in enumerate(body.columns)
            if heading == name or any(_is(heading, spelling) for spelling in spellings)
        ]
        if not matches:
            raise InputError(
                f"columns: this table has no {name!r}. Choose from "
                f"{listing(map(repr, filter(None, body)), 20)}."
            )
        found += matches
    return body.iloc[:, list(dict.fromkeys(found))]


def _panels(body: pd.DataFrame, keys: int, size: _Size) -> list[pd.DataFrame]:
    """Columns that do not fit go below, with the keys again. Two may have the same heading."""
    panels = [list(range(keys))]
    for at in range(keys, body.shape[1]):
        wider = body.iloc[:, [*panels[-1], at]]
        if len(panels[-1]) > keys and _width(wider, size.gap) > size.room:
            panels.append(list(range(keys)))
        panels[-1].append(at)
    return [body.iloc[:, positions] for positions in panels]


def _tabular(
    body: pd.DataFrame, rules: Sequence[int], footer: Sequence[str], gap: float, centred: bool
) -> list[str]:
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in rows_of(body))
    columns = "".join(
        f"p{{{_LONGEST / 2:g}em}}" if width > _LONGEST else "l" if left else "c" if centred else "r"
        for left, width in zip(flush_left(body, centred), _widths(body), strict=True)
    )
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule"]
    for at, row in zip(body.index, rows, strict=True):
        lines += [r"\midrule", row] if at in rules else [row]
    ems = max(0.46 * (_width(body, gap) - gap), 14)
    span = rf"\multicolumn{{{body.shape[1]}}}{{p{{{ems:.1f}em}}}}"
    notes = [rf"{span}{{\raggedright {escape(line)}}} \\" for line in footer]
    return [*lines, r"\bottomrule", *notes, r"\end{tabular}"]
