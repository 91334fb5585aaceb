"""Delimited text: its encoding, its separator and its header. Every field comes back as text."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any

from jidid.errors import InputError, counted
from jidid.notes import Kind, Note

_SEPARATORS = "\t;|,"  # in order of preference, since a comma may be a decimal mark
_PADDING = re.compile(rf'(?<!\0)\0+(?=[{_SEPARATORS}"\r\n]|$)')
_CONTROL = re.compile(r"[\0-\x08]")  # no text has these
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def decode(content: bytes, encoding: str | None, notes: list[Note]) -> str:
    if content[:2] == b"\x1f\x8b":
        try:
            content = gzip.decompress(content)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"The gzip file is damaged ({error}). Copy it again.") from error
    marked = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    for attempt in [marked] if marked else ["utf-8", "cp1252"]:
        try:
            text = content.decode(attempt)
        except (UnicodeDecodeError, LookupError) as error:
            problem = error
            continue
        if attempt == "cp1252" and not marked:
            reading = "The file is not UTF-8, and is read as Windows-1252."
            notes.append(Note(Kind.READING, reading, "If that is wrong, set the option encoding."))
        return _without_padding(text, notes).lstrip("\ufeff").rstrip("\x1a")
    raise InputError(f"The file cannot be decoded ({problem}). Set encoding, as in 'cp1250'.")


def _without_padding(text: str, notes: list[Note]) -> str:
    """An export of fixed-width fields can fill them up with NUL characters."""
    if "\0" not in text:
        return text
    text, fields = _PADDING.subn("", text)
    if _CONTROL.search(text[:2000]):
        raise InputError("The file is not text. Give it the extension of its format.")
    if fields:
        reading = f"The NUL characters at the end of {counted(fields, 'field')} are left out."
        notes.append(Note(Kind.READING, reading))
    return text


def header_position(
    rows: Sequence[Sequence[Any]], header_row: int | None, notes: list[Note]
) -> int:
    """The first row that is about as full as the rows are, past any title and comments."""
    if header_row is not None:
        if not 1 <= header_row <= len(rows):
            raise InputError(f"header_row={header_row} must be a line near the top, from 1.")
        return header_row - 1
    filled = [sum(bool(str(field).strip()) for field in row) for row in rows]
    if not any(filled):
        raise InputError("The file is empty. It needs a header, and a row for each observation.")
    usual = sorted(filter(None, filled))[sum(map(bool, filled)) // 2]
    position = next(
        at
        for at, count in enumerate(filled)
        if count >= usual or (count > max(2, 0.6 * usual) and not str(rows[at][0]).startswith("#"))
    )
    if skipped := sum(map(bool, filled[:position])):
        text = f"Reading skipped {counted(skipped, 'line')} above the header."
        notes.append(Note(Kind.READING, text, "If that is wrong, set the option header_row."))
    return position


def split(
    text: str, separator: str | None, header_row: int | None, notes: list[Note]
) -> tuple[list[str], list[Any], str]:
    """The names, the columns as Arrow text, and the separator."""
    import pyarrow as pa
    import pyarrow.csv

    if hint := re.match(r'"?sep=(.)"?(?=\s)', text):
        separator, text = separator or hint[1], text[hint.end() :]
    lines = io.StringIO(text[: 2**21], newline="").readlines()[:300]
    separator = "\t" if separator in ("\\t", "tab") else separator or _separator(lines)
    if len(separator) != 1 or not separator.isascii():
        raise InputError(f"separator={separator!r} must be one character, such as ';'.")
    reader, rows, ends = csv.reader(lines, delimiter=separator, skipinitialspace=True), [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}). Check its quotes."
        ) from error
    at = header_position(rows, header_row, notes)
    names = _names(rows[at], [row for row in rows[at + 1 :] if "".join(row).strip()])

    ragged: list[str] = []

    def on_ragged(row: Any) -> str:
        if not row.text.strip(f" \t\xa0{separator}"):
            return "skip"
        ragged.append(
            f"{row.actual_columns} fields, and the header has {len(names)}: {row.text[:80]!r}"
        )
        return "error"

    body, plain = text[sum(map(len, lines[: ends[at]])) :], [str(n) for n in range(len(names))]
    if f'{separator} "' in body[: 2**16]:
        body = re.sub(f'(?<={re.escape(separator)}) +(?=")', "", body)
    try:
        table = pa.csv.read_csv(
            io.BytesIO(body.encode() + b"\n"),
            pa.csv.ReadOptions(column_names=plain, use_threads=False, block_size=2**24),
            pa.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, invalid_row_handler=on_ragged
            ),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(plain, pa.string())),
        )
    except pa.ArrowInvalid as error:
        cause = f"A line has {ragged[0]}." if ragged else f"The file cannot be read: {error}."
        raise InputError(f"{cause} Mend or remove it, or set separator or header_row.") from error
    return names, table.columns, separator


def _separator(lines: list[str]) -> str:
    def agreement(separator: str) -> float:
        try:
            widths = Counter(map(len, csv.reader(filter(str.strip, lines), delimiter=separator)))
        except csv.Error:
            return 0.0
        return max((count for width, count in widths.items() if width > 2), default=0)

    return max(_SEPARATORS, key=agreement) if any(map(agreement, _SEPARATORS)) else ","


def _names(header: list[str], rows: list[list[str]]) -> list[str]:
    """The header, evened out where only it, or only the rows, end in a separator."""
    width = Counter(map(len, rows)).most_common(1)[0][0] if rows else len(header)
    if width > len(header) and not any("".join(row[len(header) :]).strip() for row in rows):
        return header + [""] * (width - len(header))
    return header[:width] if not "".join(header[width:]).strip() else header
