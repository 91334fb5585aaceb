"""A sheet as LaTeX that needs booktabs alone, and fits the article class's portrait page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import takewhile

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
# A line's room and a gap between columns, in widths of a digit; and the rows to a page.
_NORMAL, _SMALL = (65, 2.3, 32), (77, 1.35, 38)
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
    body = _narrowed(sheet.body) if columns is None else _chosen(sheet.body, columns)
    remarks = [f"Note: {note}" for note in sheet.notes]
    if columns is None and len(lost := sheet.body.columns.difference(body.columns, sort=False)):
        remarks.insert(0, f"Left out to fit the page: {', '.join(lost)}. Choose with columns=.")

    bodies = [body, *sheet.further]
    small = any(_width(each, _NORMAL[1]) > _NORMAL[0] or len(each) > _NORMAL[2] for each in bodies)
    room, gap, rows = _SMALL if small else _NORMAL
    pieces = []
    for each in bodies:
        own = [
            panel[at : at + rows]
            for panel in _panels(each, room, gap)
            for at in range(0, len(each) or 1, rows)
        ]
        for piece in own:
            footer = sheet.footer if each is body and piece is own[-1] else ()
            pieces.append(
                _tabular(piece, sheet.rules if each is body else (), footer, gap, sheet.centred)
            )
    size = [r"\footnotesize\setlength{\tabcolsep}{3pt}"] * small

    lines = _comments([sheet.title, *sheet.lines])
    for at, piece in enumerate(pieces):
        if caption is None and label is None:
            lines += [r"\par\bigskip"] * (at > 0)
            lines += [r"\begingroup\noindent", *size, *piece, r"\endgroup"] if small else piece
            continue
        heading = [
            rf"\caption{{{escape(caption or sheet.title)}}}",
            *[rf"\label{{{label}}}"] * bool(label),
        ]
        heading = [r"\tablename~\thetable, continued\par"] if at else heading
        lines += [
            r"\begin{table}[htbp]",
            r"\centering",
            *heading,
            r"\smallskip",
            *size,
            *piece,
            r"\end{table}",
        ]
    return "\n".join([*lines, *_comments(remarks)])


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


def _keys(body: pd.DataFrame) -> list[str]:
    return list(takewhile(_KEYS.__contains__, body.columns))


def _narrowed(body: pd.DataFrame) -> pd.DataFrame:
    for ending in _LEFT_OUT_FIRST if "se" in body else ():
        if _width(body, _SMALL[1]) > _SMALL[0]:
            body = body.drop(columns=[name for name in body if _is(name, ending)])
    return body


def _is(name: str, wanted: str) -> bool:
    return name.endswith(wanted) if wanted.startswith("%") else name.removesuffix(" (se)") == wanted


def _chosen(body: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    found = _keys(body)
    for name in [columns] if isinstance(columns, str) else map(str, columns):
        spellings = [
            own for start, each in _FRAME_NAMES.items() if name.startswith(start) for own in each
        ]
        spellings += [name, f"% {name}", name.removesuffix("_se").replace("_", " ")]
        own = [each for each in body if each == name or any(_is(each, s) for s in spellings)]
        if not own:
            raise InputError(
                f"columns: this table has no {name!r}. Choose from "
                f"{listing(map(repr, filter(None, body)), 20)}."
            )
        found += own
    return body[list(dict.fromkeys(found))]


def _panels(body: pd.DataFrame, room: float, gap: float) -> list[pd.DataFrame]:
    """Columns that do not fit go below, with the keys again."""
    keys = _keys(body)
    panels = [list(keys)]
    for name in body.columns[len(keys) :]:
        if panels[-1] != keys and _width(body[[*panels[-1], name]], gap) > room:
            panels.append(list(keys))
        panels[-1].append(name)
    return [body[names] for names in panels]


def _tabular(
    body: pd.DataFrame, rules: Sequence[int], footer: Sequence[str], gap: float, centred: bool
) -> list[str]:
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in rows_of(body))
    columns = "".join(
        f"p{{{_LONGEST / 2:g}em}}" if width > _LONGEST else "l" if left else "c" if centred else "r"
        for left, width in zip(flush_left(body), _widths(body), strict=True)
    )
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule"]
    for at, row in zip(body.index, rows, strict=True):
        lines += [r"\midrule", row] if at in rules else [row]
    ems = max(0.46 * (_width(body, gap) - gap), 14)
    span = rf"\multicolumn{{{body.shape[1]}}}{{p{{{ems:.1f}em}}}}"
    notes = [rf"{span}{{\raggedright {escape(line)}}} \\" for line in footer]
    return [*lines, r"\bottomrule", *notes, r"\end{tabular}"]
