"""Excel and CSV files, in which numbers are numbers and no text can run as a formula."""

from __future__ import annotations

import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jidid.report import display
from jidid.report.files import require_office
from jidid.report.markup import CONTROL_CHARACTERS
from jidid.report.sheet import Sheet, flush_left, rows_of

# Some spreadsheets skip leading spaces, or read a full-width sign as the usual one.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
# One number as a table shows it. With a leading zero it is a code, such as 06, and stays text.
_SHOWN_NUMBER = re.compile(
    r"(?P<before>[(\[]?)"
    r"(?P<number>-?(0|[1-9]\d{0,2}(,\d{3})+|[1-9]\d*)(?P<decimals>\.\d+)?(?P<power>e[-+]\d\d)?)"
    r"(?P<after>[)\]]|\**)",
    re.ASCII,
)
_EXCEL_FIGURES = 15  # it would round a longer id
_PADDING, _NUMBER, _WIDEST, _NARROWEST_NOTE = 3, 10, 50, 60  # in characters
_LINE = 15  # points


def inert(frame: pd.DataFrame) -> pd.DataFrame:
    """With an apostrophe before any text that a spreadsheet would take for a formula."""

    def quoted(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value

    safe = pd.DataFrame(frame, copy=True)
    for at, dtype in enumerate(safe.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(at, safe.iloc[:, at].astype(object).map(quoted))
    return safe.rename(index=quoted, columns=quoted)


def as_csv(frame: pd.DataFrame) -> str:
    return inert(frame).to_csv(index=False, lineterminator="\n")


def as_xlsx(sheets: Sequence[Sheet], frame: pd.DataFrame) -> bytes:
    """A worksheet for each table as it prints, and one with the frame at full precision."""
    require_office("xlsx")
    from openpyxl import Workbook

    book = Workbook()
    book.properties.creator = None
    book.remove(book.active)
    for number, sheet in enumerate(sheets, 1):
        _fill_with_sheet(book.create_sheet(f"Table {number}" if number > 1 else "Table"), sheet)
    _fill_with_frame(book.create_sheet("Unrounded"), frame)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def _fill_with_sheet(page: Any, sheet: Sheet) -> None:
    from openpyxl.styles import Font

    tables = [sheet, *(Sheet("", [], body) for body in sheet.further)]
    _set_widths(page, [row for table in tables for row in rows_of(table.body)])
    page.sheet_view.showGridLines = False
    page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0

    row = 1
    if sheet.title:
        _put_paragraph(page, row, sheet.title).font = Font(name="Calibri", size=11, bold=True)
        row += 1
    row = _put_table(page, row, sheet)
    for line in sheet.footer:
        _put_paragraph(page, row, line)
        row += 1
    for table in tables[1:]:
        row = _put_table(page, row + 1, table)
    for line in [*sheet.lines, *(f"Note: {note}" for note in sheet.notes)]:
        row += 1
        _put_paragraph(page, row, line)


def _put_table(page: Any, top: int, sheet: Sheet) -> int:
    """Returns the row below it."""
    from openpyxl.styles import Alignment, Border, Font, Side

    header, *rows = rows_of(sheet.body)
    words, row = flush_left(sheet.body, sheet.centred), top

    def rule(above: int, style: str) -> None:
        for column in range(1, len(header) + 1):
            page.cell(above, column).border = Border(top=Side(style))

    for at, entries in enumerate([header, *rows], -1):
        if at <= 0 or at in sheet.rules:
            rule(row, "medium" if at < 0 else "thin")
        if at in sheet.headings:
            heading = _put_text(page.cell(row, 1), sheet.headings[at])
            heading.font = Font(name="Calibri", size=11, italic=True)
            row += 1
        for column, (entry, is_word) in enumerate(zip(entries, words, strict=True), 1):
            cell = page.cell(row, column)
            (_put_text if is_word or at < 0 else _put_shown)(cell, entry.strip())
            side = "left" if is_word else "center" if sheet.centred else "right"
            indent = int(is_word and column > 1)  # or it would touch a number on its left
            cell.alignment = Alignment(side, wrap_text=len(entry) > _WIDEST, indent=indent)
        row += 1
    for column in range(1, len(header) + 1):
        last = page.cell(row - 1, column)
        last.border = Border(top=last.border.top, bottom=Side("medium"))
    return row


def _put_paragraph(page: Any, row: int, text: str) -> Any:
    """Across the table. Excel does not fit a merged row's height to its text, so that is set."""
    from openpyxl.styles import Alignment

    widths = [column.width for column in page.column_dimensions.values()]
    while sum(widths) < _NARROWEST_NOTE:
        widths.append(page.sheet_format.baseColWidth)
    page.merge_cells(start_row=row, end_row=row, start_column=1, end_column=len(widths))
    page.row_dimensions[row].height = _LINE * len(textwrap.wrap(text, int(sum(widths))))
    cell = _put_text(page.cell(row, 1), text)
    cell.alignment = Alignment(wrap_text=True, vertical="top")
    return cell


def _put_shown(cell: Any, text: str) -> None:
    """A number keeps its decimals, brackets and stars as the cell's format."""
    shown = _SHOWN_NUMBER.fullmatch(text)
    if not shown or sum(map(str.isdigit, text)) > _EXCEL_FIGURES:
        _put_text(cell, text)
        return
    cell.value = float(shown["number"].replace(",", ""))
    digits = "#,##0" if "," in text else "0"
    digits += re.sub(r"\d", "0", shown["decimals"] or "") + ("E+00" if shown["power"] else "")
    before, after = (f'"{shown[end]}"' if shown[end] else "" for end in ("before", "after"))
    cell.number_format = before + digits + after


def _put_text(cell: Any, text: str) -> Any:
    if text:
        cell.value = CONTROL_CHARACTERS.sub(" ", text)
        cell.data_type = "s"  # openpyxl takes text that begins with = for a formula
        cell.quotePrefix = bool(_FORMULA.match(text))  # and so would Excel, once it is edited
    return cell


def _fill_with_frame(page: Any, frame: pd.DataFrame) -> None:
    header = list(map(display.label, frame.columns))
    lines = list(frame.itertuples(index=False))
    texts = [[v if isinstance(v, str) else " " * _NUMBER for v in line] for line in lines]
    _set_widths(page, [header, *texts])
    page.freeze_panes = "A2"
    for row, values in enumerate([header, *lines], 1):
        for column, value in enumerate(values, 1):
            value = value.item() if isinstance(value, np.number | np.bool_) else value
            if _is_excels_own(value):
                page.cell(row, column, value)
            elif pd.isna(value) is not True:
                _put_text(page.cell(row, column), display.label(value))


def _is_excels_own(value: Any) -> bool:
    """It has no infinity, no time zone and no date before 1900."""
    if isinstance(value, pd.Timestamp):
        return value.tz is None and value.year >= 1900
    if isinstance(value, int):
        return abs(value) < 10**_EXCEL_FIGURES
    return isinstance(value, float) and bool(np.isfinite(value))


def _set_widths(page: Any, rows: Sequence[Sequence[str]]) -> None:
    from openpyxl.utils import get_column_letter

    for at in range(max(map(len, rows))):
        longest = max(len(row[at]) for row in rows if at < len(row))
        page.column_dimensions[get_column_letter(at + 1)].width = min(longest, _WIDEST) + _PADDING
