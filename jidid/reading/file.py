"""One reader for every format. A column's text is interpreted only if the column is used."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, check_choice, listing, show, suggestion
from jidid.notes import Note, warn
from jidid.reading import delimited
from jidid.reading.frame import Frame
from jidid.reading.headers import Headers, case_notes, find_header
from jidid.reading.source import Source
from jidid.reading.spelling import Spelling
from jidid.reading.statistical import FORMATS, read_statistical
from jidid.reading.workbook import SHOWS_ERRORS, read_sheet

_EXCEL = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_R = (".rda", ".rdata", ".rds")
_ERROR = r"#(?:REF!|DIV/0!|VALUE!|NAME\?|NUM!|NULL!|SPILL!|CALC!|N/A)"
_ARROW = (".feather", ".arrow", ".ipc")


def is_parquet(path: str | os.PathLike[str]) -> bool:
    found = Path(path).expanduser()
    return found.is_dir() or (found.is_file() and found.suffix.lower() in (".parquet", ".pq"))


class File:
    """See `read` for the options."""

    def __init__(self, path: str | os.PathLike[str], **options: Any) -> None:
        self.path, self.notes = Path(path).expanduser(), list[Note]()
        self.value_labels: dict[str, dict[Any, str]] = {}
        self.elsewhere = ""  # where to look for a column that is not here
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
        columns, suffix = {}, self.path.suffix.lower()
        # What a column's blanks may have been: a spreadsheet's error or, if "", any.
        errors = dict.fromkeys(names, "") if suffix in _EXCEL and suffix not in SHOWS_ERRORS else {}
        available = Headers(tuple(self.columns), any_case=True, elsewhere=self.elsewhere)
        headers = {name: find_header("columns", name, available) for name in names}
        self.notes += case_notes(headers)
        for name, header in headers.items():
            column = self._raw[self.columns.index(header)].rename(name)
            if self._spelling is not None and pd.api.types.is_string_dtype(column):
                marked = column[column.str.contains("#", regex=False)].str.strip()
                for error in marked[marked.str.fullmatch(_ERROR)].unique():
                    # In a text file, #N/A is also a way to write a missing value.
                    if error != "#N/A" or suffix in _EXCEL:
                        raise InputError(
                            f"Column {show(name)} holds the spreadsheet error {error}. Mend those "
                            "cells, or empty them if the value is missing."
                        )
                    errors[name] = error
                column = self._spelling.convert(column)
            columns[name] = column
        untyped = {name: c.attrs["untyped"] for name, c in columns.items() if "untyped" in c.attrs}
        frame = pd.DataFrame(columns, copy=False)
        frame.attrs |= {"untyped": untyped} if untyped else {}
        frame.attrs["value_labels"] = {
            name: self.value_labels[own]
            for name, own in headers.items()
            if own in self.value_labels
        }
        frame.attrs |= {"errors": errors} if errors else {}
        return frame

    def read(self, names: list[Any], together: Any) -> AbstractContextManager[Source]:
        return Frame(self.frame(names), tuple(self.notes)).read(names, together)

    def _load(self, suffix: str) -> tuple[Sequence[Any], list[pd.Series]]:
        self.path.stat()
        take = self._options.pop
        if suffix in _EXCEL:
            names, cells, others = read_sheet(
                self.path, take("sheet", None), take("header_row", None), self.notes
            )
            if others:
                sheets = listing(map(show, others), 12)
                self.elsewhere = f"If the table is on another sheet, set sheet to one of {sheets}."
            return self._spelled(names, cells, ",")
        if suffix in _R:
            loading = "readRDS({0!r})" if suffix == ".rds" else "get(load({0!r})[1])"
            raise InputError(
                f"{self.path.name} is in R's own format. In R, save it as CSV: write.csv("
                f"{loading.format(self.path.name)}, 'data.csv', row.names = FALSE)."
            )
        if suffix in FORMATS:
            frame, self.value_labels = read_statistical(self.path, take("encoding", None))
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

    def _arrow(self, suffix: str) -> pd.DataFrame:
        import pyarrow

        if suffix not in _ARROW:
            from jidid.reading.parquet import Parquet

            parquet = Parquet.open(self.path)
            self.value_labels = parquet.padded
            return parquet.whole()
        try:
            frame = pd.read_feather(self.path)
            levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
            return frame.reset_index(levels).reset_index(drop=True) if levels else frame
        except pyarrow.ArrowException as error:
            raise InputError(f"{self.path} cannot be read: {error} Save it again.") from error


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
        sheet: a workbook's sheet, by name. By default, the first that holds a table.
    """
    spelling = {"decimal": decimal, "day_first": day_first, "encoding": encoding}
    file = File(path, separator=separator, header_row=header_row, sheet=sheet, **spelling)
    frame = file.frame(list(filter(None, file.columns)) if columns is None else columns)
    warn(file.notes)
    return frame
