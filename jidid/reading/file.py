"""One reader for every format. A column's text is interpreted only if the column is used."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, check_choice, check_column, listing, show, suggestion, warn
from jidid.reading import delimited
from jidid.reading.frame import Frame
from jidid.reading.source import Source
from jidid.reading.spelling import Spelling

_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_ARROW = (".feather", ".arrow", ".ipc")


def is_parquet(path: str | os.PathLike[str]) -> bool:
    found = Path(path).expanduser()
    return found.is_dir() or (found.is_file() and found.suffix.lower() in (".parquet", ".pq"))


class File:
    """See `read` for the options."""

    def __init__(self, path: str | os.PathLike[str], **options: Any) -> None:
        self.path, self.notes = Path(path).expanduser(), list[str]()
        self.value_labels: dict[str, dict[Any, str]] = {}
        self._options = {name: value for name, value in options.items() if value is not None}
        self._spelling: Spelling | None = None
        if "decimal" in self._options:
            check_choice("decimal", self._options["decimal"], (".", ","))
        try:
            names, self._raw = self._load(self.path.suffix.lower())
        except FileNotFoundError as error:
            near = os.listdir(self.path.parent) if self.path.parent.is_dir() else []
            raise InputError(
                f"There is no file {path}.{suggestion(self.path.name, near)}"
            ) from error
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error}.") from error
        if self._options:
            raise InputError(
                f"{listing(self._options)} has no effect on {self.path.name}. Leave it out."
            )
        self.columns = [str(name).strip() for name in names]

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        columns = {}
        for name in names:
            check_column("columns", name, self.columns)
            column = self._raw[self.columns.index(name)].rename(name)
            is_text = self._spelling is not None and pd.api.types.is_string_dtype(column)
            columns[name] = self._spelling.convert(column) if self._spelling and is_text else column
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs["value_labels"] = {n: v for n, v in self.value_labels.items() if n in columns}
        return frame

    def read(self, names: list[Any], together: Any) -> AbstractContextManager[Source]:
        return Frame(self.frame(names), tuple(self.notes)).read(names, together)

    def _load(self, suffix: str) -> tuple[Sequence[Any], list[pd.Series]]:
        self.path.stat()
        take = self._options.pop
        if suffix in _EXCEL:
            return self._spelled(*self._excel(take("sheet", None), take("header_row", None)), ",")
        if suffix in _STATISTICAL:
            frame = self._statistical(_STATISTICAL[suffix], take("encoding", None))
        elif suffix in _ARROW or is_parquet(self.path):
            frame = self._arrow(suffix)
        else:
            text = delimited.decode(self.path.read_bytes(), take("encoding", None), self.notes)
            names, columns, separator = delimited.split(
                text, take("separator", None), take("header_row", None), self.notes
            )
            as_text = [
                column.to_pandas(types_mapper=lambda _: pd.StringDtype("pyarrow"))
                for column in columns
            ]
            return self._spelled(names, as_text, separator)
        return list(frame.columns), [frame.iloc[:, at] for at in range(frame.shape[1])]

    def _spelled(
        self, names: Sequence[Any], columns: list[pd.Series], separator: str
    ) -> tuple[Sequence[Any], list[pd.Series]]:
        blank = np.ones(len(columns[0]), bool)
        for column in columns:
            rest = column[blank]
            blank[blank] = rest.isna() | (rest.astype("string").str.strip() == "")
        columns = (
            [column[~blank].reset_index(drop=True) for column in columns]
            if blank.any()
            else columns
        )
        samples = [
            c.iloc[:: 1 + len(c) // 2000].str.strip()
            for c in columns
            if pd.api.types.is_string_dtype(c)
        ]
        take = self._options.pop
        self._spelling = Spelling(
            samples, separator, take("decimal", None), take("day_first", None)
        )
        return names, columns

    def _excel(
        self, sheet: str | None, header_row: int | None
    ) -> tuple[list[Any], list[pd.Series]]:
        calamine = _extra("python_calamine")
        try:
            book = calamine.CalamineWorkbook.from_path(self.path)
            if sheet is not None:
                check_choice("sheet", sheet, book.sheet_names)
            name = sheet or book.sheet_names[0]
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        except calamine.CalamineError as error:
            raise InputError(f"{self.path} cannot be read as a workbook: {error}.") from error
        if sheet is None and len(book.sheet_names) > 1:
            self.notes.append(f"Read the first sheet, {show(name)}. For another, set sheet.")
        at = delimited.header_position(rows[:300], header_row, self.notes)
        table = pd.DataFrame(rows[at + 1 :], columns=range(len(rows[at])), dtype=object)
        return [show(n).strip("'") if isinstance(n, float) else n for n in rows[at]], [
            _from_cells(table[c]) for c in table
        ]

    def _statistical(self, kind: str, encoding: str | None) -> pd.DataFrame:
        library = _extra("pyreadstat")
        try:
            frame, about = getattr(library, f"read_{kind}")(
                self.path, encoding=encoding, dates_as_pandas_datetime=True
            )
        except (library.ReadstatError, library.PyreadstatError, UnicodeError) as error:
            raise InputError(
                f"{self.path} cannot be read: {error}. Save it again, or set encoding."
            ) from error
        self.value_labels = about.variable_value_labels
        for name in frame:
            if pd.api.types.infer_dtype(frame[name]) == "string":
                frame[name] = frame[name].mask(frame[name].str.strip() == "")  # their missing text
            elif frame[name].dtype == object:
                frame[name] = frame[name].infer_objects()
        return frame

    def _arrow(self, suffix: str) -> pd.DataFrame:
        import pyarrow

        try:
            return pd.read_feather(self.path) if suffix in _ARROW else pd.read_parquet(self.path)
        except pyarrow.ArrowException as error:
            raise InputError(f"{self.path} cannot be read: {error} Save it again.") from error


def _extra(module: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(f'This format needs {module}: pip install "jidid[files]".') from error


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


def read(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    header_row: int | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV (gzipped too), Parquet, Feather, Stata, SPSS, SAS or Excel.

    `estimate(path)` reads the same way. Use this where a file is ambiguous, to give an option.

    Args:
        path: the format goes by its extension; an unknown one is delimited text.
        columns: the ones to keep. By default, all that have a name.
        encoding: by default from a byte-order mark, or else UTF-8, or else Windows-1252.
        separator: by default whichever of tab, semicolon, bar and comma fits.
        decimal: "." or ",".
        day_first: whether 01/02/2020 is in February.
        header_row: the header's line, from 1.
        sheet: a workbook's sheet, by name.
    """
    spelling = {"decimal": decimal, "day_first": day_first, "encoding": encoding}
    file = File(path, separator=separator, header_row=header_row, sheet=sheet, **spelling)
    frame = file.frame(list(filter(None, file.columns)) if columns is None else columns)
    warn(file.notes)
    return frame
