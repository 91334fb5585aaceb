"""A sheet as LaTeX that needs booktabs alone, and fits the article class's portrait page."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from jidid.errors import InputError, listing
from jidid.notes import Kind, Note, warn
from jidid.report.markup import CONTROL_CHARACTERS, as_seen, escape
from jidid.report.sheet import Sheet, count_keys, flush_left, is_named, rows_of, with_columns


class _Size(NamedTuple):
    room: float  # on a line, in widths of a digit
    gap: float  # between columns, in the same
    rows: int  # to a page


_NORMAL, _SMALL = _Size(65, 2.3, 32), _Size(77, 1.35, 38)
_CONTINUED = [r"\tablename~\thetable, continued\par"]
_LONGEST = 30  # a wider column of words wraps
_LEFT_OUT_FIRST = ("status", "df", "control", "exposed", "p", "% interval")


def as_latex(
    sheet: Sheet,
    caption: str | None = None,
    label: str | None = None,
    columns: Sequence[str] | None = None,
) -> str:
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", label):
        raise InputError(f"label={label!r} cannot be a LaTeX label. Write, say, 'tab:main'.")
    remarks = [f"Note: {note}" for note in sheet.notes]
    if columns is None and not sheet.centred:
        body = _narrowed(sheet.body)
        if len(lost := sheet.body.columns.difference(body.columns, sort=False)):
            remarks.insert(0, f"Left out to fit the page: {', '.join(lost)}. Choose with columns=.")
        sheet = sheet._replace(body=body)
    tables = [with_columns(sheet, columns), *(Sheet("", [], each) for each in sheet.further)]

    small = not all(_fits(table, _NORMAL) for table in tables)
    font = [r"\footnotesize\setlength{\tabcolsep}{3pt}"] if small else []
    pieces = [piece for table in tables for piece in _pieces(table, _SMALL if small else _NORMAL)]
    lines = []
    for at, piece in enumerate(pieces):
        if caption is not None or label is not None:
            heading = _CONTINUED if at else _caption(caption or sheet.title, label)
            lines += [r"\begin{table}[htbp]", r"\centering", *heading, r"\smallskip"]
            lines += [*font, *piece, r"\end{table}"]
        else:
            # The paragraph ends with the table, or whatever came next would be set beside it.
            lines += [r"{\noindent", *font, *piece, r"}\par\vspace{\bigskipamount}"]
    _warn_of_characters("".join(lines))
    # No comment comes last, where it would swallow the first line of whatever is joined to it.
    *lines, last = lines
    return "\n".join([*_comments([sheet.title, *sheet.lines]), *lines, *_comments(remarks), last])


def _warn_of_characters(source: str) -> None:
    if beyond := [char for char in dict.fromkeys(source) if not char.isascii()]:
        text = f"pdfLaTeX cannot set these characters without a package: {listing(beyond, 8)}."
        advice = "Compile with XeLaTeX or LuaLaTeX and a font that has them, or change the labels."
        warn([Note(Kind.LABELS, text, advice)])


def _caption(caption: str, label: str | None) -> list[str]:
    lines = [rf"\caption{{{escape(caption)}}}"]
    return [*lines, rf"\label{{{label}}}"] if label else lines


def _fits(sheet: Sheet, size: _Size) -> bool:
    rows = len(sheet.body) + len(sheet.headings)
    return _width(sheet.body, size.gap) <= size.room and rows <= size.rows


def _pieces(sheet: Sheet, size: _Size) -> list[list[str]]:
    """A tabular for each page's worth of the body. The last has the footer."""
    *others, last = (
        sheet._replace(body=body[first:end])
        for body in _side_by_side(sheet, size)
        for first, end in _pages(sheet, size)
    )
    parts = [*(other._replace(footer=()) for other in others), last]
    return [_tabular(part, size.gap) for part in parts]


def _pages(sheet: Sheet, size: _Size) -> list[tuple[int, int]]:
    """Ranges of rows. A row without a label, such as a standard error, stays with the one above."""
    labels, starts, lines, labelled = sheet.body.iloc[:, 0].tolist(), [0], [0], 0
    for at, label in enumerate(labels):
        lines.append(lines[-1] + 1 + (at in sheet.headings))
        labelled = at if label or not sheet.centred else labelled
        if lines[-1] - lines[starts[-1]] > size.rows:
            starts.append(labelled if labelled > starts[-1] else at)
    return list(pairwise([*starts, len(labels)]))


def _comments(lines: Sequence[str]) -> list[str]:
    return ["% " + " ".join(CONTROL_CHARACTERS.sub(" ", line).split()) for line in lines if line]


def _length(entry: str) -> float:
    text = as_seen(entry)
    narrow = sum(char in " .,()[]ilft" for char in text.strip())
    wide = sum(char in "-%<>mw" or char.isupper() or not char.isascii() for char in text)
    return len(text.strip()) - 0.4 * narrow + 0.55 * wide


def _widths(body: pd.DataFrame) -> list[float]:
    return [max(map(_length, column)) for column in zip(*rows_of(body), strict=True)]


def _width(body: pd.DataFrame, gap: float) -> float:
    return sum(min(width, _LONGEST) + gap for width in _widths(body))


def _narrowed(body: pd.DataFrame) -> pd.DataFrame:
    for ending in _LEFT_OUT_FIRST if "se" in body else ():
        if _width(body, _SMALL.gap) > _SMALL.room:
            body = body.drop(columns=[name for name in body if is_named(name, ending)])
    return body


def _side_by_side(sheet: Sheet, size: _Size) -> list[pd.DataFrame]:
    """Columns that do not fit go below, with the keys again. Two may have the same heading."""
    body, keys = sheet.body, count_keys(sheet)
    groups = [list(range(keys))]
    for at in range(keys, body.shape[1]):
        wider = body.iloc[:, [*groups[-1], at]]
        if len(groups[-1]) > keys and _width(wider, size.gap) > size.room:
            groups.append(list(range(keys)))
        groups[-1].append(at)
    return [body.iloc[:, positions] for positions in groups]


def _tabular(sheet: Sheet, gap: float) -> list[str]:
    body, numbers = sheet.body, "c" if sheet.centred else "r"
    header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in rows_of(body))
    columns = "".join(
        f"p{{{_LONGEST / 2:g}em}}" if width > _LONGEST else "l" if left else numbers
        for left, width in zip(flush_left(body, sheet.centred), _widths(body), strict=True)
    )
    ems = max(0.46 * (_width(body, gap) - gap), 14)

    def across(source: str) -> str:
        return rf"\multicolumn{{{body.shape[1]}}}{{p{{{ems:.1f}em}}}}{{\raggedright {source}}} \\"

    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule"]
    for at, row in zip(body.index, rows, strict=True):
        if at in sheet.rules and at != body.index[0]:
            lines.append(r"\midrule")
        if at in sheet.headings:
            lines.append(across(rf"\textit{{{escape(sheet.headings[at])}}}"))
        lines.append(row)
    footer = [across(escape(line)) for line in sheet.footer]
    return [*lines, r"\bottomrule", *footer, r"\end{tabular}"]
