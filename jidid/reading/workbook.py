"""A workbook's sheet as columns, with its error cells as the text that Excel shows."""

import re
import zipfile
from collections.abc import Iterator
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import pandas as pd

from jidid.errors import InputError, check_choice, show
from jidid.notes import Kind, Note
from jidid.reading.delimited import header_position

_ERROR_CELL = re.compile(rb'<(?:\w+:)?c\b([^>]*\bt="e"[^>]*)>.*?<(?:\w+:)?v>([^<]*)<', re.DOTALL)
SHOWS_ERRORS = (".xlsx", ".xlsm")
_FEWEST_LINES = 5  # of a study: a header, and two groups in two periods


def read_sheet(
    path: Path, sheet: str | None, header_row: int | None, notes: list[Note]
) -> tuple[list[Any], list[pd.Series], list[str]]:
    """The names, the columns, and the workbook's other sheets."""
    try:
        import python_calamine as calamine
    except ImportError as error:
        raise InputError(
            'This format needs python_calamine: pip install "jidid[files]".'
        ) from error
    try:
        book = calamine.CalamineWorkbook.from_path(path)
        if sheet is not None:
            check_choice("sheet", sheet, book.sheet_names)
        name = sheet or _first_table(book)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    except calamine.CalamineError as error:
        raise InputError(f"{path} cannot be read as a workbook: {error}.") from error
    if path.suffix.lower() in SHOWS_ERRORS:
        for row, column, text in _error_cells(path, name):
            rows[row][column] = text
    if sheet is None and len(book.sheet_names) > 1:
        which = "the first sheet" if name == book.sheet_names[0] else "the first sheet with a table"
        notes.append(
            Note(
                Kind.READING,
                f"The data is read from {which}, {show(name)}.",
                "To read another one, set the option sheet.",
            )
        )
    at = header_position(rows[:300], header_row, notes)
    table = pd.DataFrame(rows[at + 1 :], columns=range(len(rows[at])), dtype=object)
    names = [show(n) if isinstance(n, float) else n for n in rows[at]]
    others = [other for other in book.sheet_names if other != name]
    return names, [_from_cells(table[c]) for c in table], others


def _first_table(book: Any) -> str:
    """The first sheet that is more than a cover or a few notes."""
    for name in book.sheet_names if len(book.sheet_names) > 1 else ():
        rows = book.get_sheet_by_name(name).to_python(nrows=300)
        if sum(sum(cell != "" for cell in row) > 1 for row in rows) >= _FEWEST_LINES:
            return name
    return book.sheet_names[0]


def _error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """Calamine gives an error cell as a blank one, so they are found in the sheet's XML."""
    with zipfile.ZipFile(path) as book:
        sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        own = next(each for each in sheets if each.get("name") == sheet)
        link = next(value for key, value in own.items() if key.endswith("}id"))
        links = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        content = book.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for attributes, text in _ERROR_CELL.findall(content) if b't="e"' in content else ():
        if not (place := re.search(rb'\br="([A-Z]+)(\d+)"', attributes)):
            raise InputError(f"{path} holds the spreadsheet error {text.decode()}. Mend that cell.")
        column = reduce(lambda total, letter: 26 * total + letter - 64, place[1], 0)
        yield int(place[2]) - 1, column - 1, text.decode()


def _from_cells(cells: pd.Series) -> pd.Series:
    """A sheet's column as numbers if it has nothing else, and otherwise as text to interpret."""
    filled = cells[~cells.isin(["", "NA", "."])]
    if pd.api.types.infer_dtype(filled) in ("floating", "integer", "mixed-integer-float"):
        numbers = filled.astype(float).reindex(cells.index)
        return (
            numbers.astype("int64")
            if ((numbers % 1 == 0) & (numbers.abs() < 2**53)).all()
            else numbers
        )
    return cells.map(lambda cell: cell if isinstance(cell, str) else show(cell)).astype("string")
