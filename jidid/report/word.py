"""Sheets as a Word document, ruled as a journal's tables are."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import Any

from jidid.report.files import require_office
from jidid.report.markup import CONTROL_CHARACTERS
from jidid.report.sheet import Sheet, flush_left, rows_of

_FONT = "Times New Roman"
# Lengths are in points.
_LARGEST, _SMALLEST, _SMALLEST_UPRIGHT, _NOTES = 10.0, 6.0, 8.0, 8.5  # of type
_MARGIN = 72
_PADDING = 12  # of a cell, on both sides together
_CHARACTER = 0.52  # a little over the width of a digit, as a share of the type's size
_LONGEST = 30  # characters; a wider column of words wraps
_THICK, _THIN = 8, 4  # rules, in eighths of a point


def as_docx(sheets: Sequence[Sheet]) -> bytes:
    require_office("docx")
    from docx import Document
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    document = Document()
    document.core_properties.author = document.core_properties.comments = ""
    normal, (page,) = document.styles["Normal"], document.sections
    normal.font.name, normal.font.size = _FONT, Pt(_LARGEST)
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = Pt(1)
    normal.paragraph_format.line_spacing = 1
    page.left_margin = page.right_margin = Pt(_MARGIN)

    def room() -> float:
        return page.page_width.pt - 2 * _MARGIN  # type: ignore[union-attr]

    if any(_type_size(sheet, room()) < _SMALLEST_UPRIGHT for sheet in sheets):
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    for sheet in sheets:
        _add_sheet(document, sheet, room())
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _add_sheet(document: Any, sheet: Sheet, room: float) -> None:
    from docx.shared import Pt

    if sheet.title:
        title = document.add_paragraph()
        _add_text(title, sheet.title, _LARGEST).bold = True
        title.paragraph_format.keep_with_next, title.paragraph_format.space_after = True, Pt(6)
    _add_table(document, sheet, room)
    for line in sheet.footer:
        _add_text(document.add_paragraph(), line, _NOTES)
    for body in sheet.further:
        document.add_paragraph()
        _add_table(document, Sheet("", [], body), room)
    for line in filter(None, ["; ".join(sheet.lines), *(f"Note: {n}" for n in sheet.notes)]):
        _add_text(document.add_paragraph(), line, _NOTES)
    document.add_paragraph()


def _lengths(sheet: Sheet) -> list[int]:
    columns = zip(*rows_of(sheet.body), strict=True)
    return [min(max(map(len, column)), _LONGEST) + 1 for column in columns]


def _type_size(sheet: Sheet, room: float) -> float:
    """The largest at which the table fits, in half points."""
    lengths = _lengths(sheet)
    fitting = (room - _PADDING * len(lengths)) / (_CHARACTER * sum(lengths))
    return max(min(int(2 * fitting) / 2, _LARGEST), _SMALLEST)


def _add_table(document: Any, sheet: Sheet, room: float) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH as Align
    from docx.shared import Pt

    size, (header, *rows) = _type_size(sheet, room), rows_of(sheet.body)
    widths = [_CHARACTER * size * length + _PADDING for length in _lengths(sheet)]
    table = document.add_table(0, len(header))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width * min(room / sum(widths), 1))
    numbers = Align.CENTER if sheet.centred else Align.RIGHT
    sides = [Align.LEFT if left else numbers for left in flush_left(sheet.body, sheet.centred)]

    def add_row(entries: Sequence[str]) -> Any:
        row = table.add_row()
        for cell, entry, side in zip(row.cells, entries, sides, strict=True):
            cell.paragraphs[0].alignment = side
            _add_text(cell.paragraphs[0], entry, size)
        return row

    def add_heading(title: str) -> Any:
        row = table.add_row()
        (paragraph,) = row.cells[0].merge(row.cells[-1]).paragraphs
        _add_text(paragraph, title, size).italic = True
        paragraph.paragraph_format.keep_with_next = True
        return row

    first = add_row(header)
    first._tr.get_or_add_trPr().append(_element("tblHeader"))  # it is repeated on every page
    _rule(first, "top", _THICK)
    for at, entries in enumerate(rows):
        added = [add_heading(sheet.headings[at])] if at in sheet.headings else []
        added.append(add_row(entries))
        if at == 0 or at in sheet.rules:
            _rule(added[0], "top", _THIN)
    _rule(table.rows[-1], "bottom", _THICK)


def _add_text(paragraph: Any, text: str, size: float) -> Any:
    from docx.shared import Pt

    # Word would break a line after a hyphen, and part a number from its sign.
    signed = re.sub(r"(?<!\w)-(?=\d|inf\b)", "\N{MINUS SIGN}", CONTROL_CHARACTERS.sub(" ", text))
    run = paragraph.add_run(signed.strip())
    run.font.size = Pt(size)
    return run


def _rule(row: Any, side: str, thickness: int) -> None:
    """python-docx has no call for a cell's borders, so they go in as Word's own XML."""
    for cell in dict.fromkeys(each._tc for each in row.cells):
        properties = cell.get_or_add_tcPr()
        if not properties.xpath("w:tcBorders"):
            properties.append(_element("tcBorders"))
        line = _element(side, val="single", sz=str(thickness), color="000000")
        properties.xpath("w:tcBorders")[0].append(line)


def _element(name: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    return OxmlElement(f"w:{name}", {qn(f"w:{key}"): value for key, value in attributes.items()})
