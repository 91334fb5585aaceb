"""A sheet as text, HTML or Markdown, and what gives a result those methods."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import pandas as pd

from jidid.errors import InputError
from jidid.report import display
from jidid.report.files import write_atomically
from jidid.report.latex import as_latex
from jidid.report.sheet import Sheet, flush_left, rows_of

WIDTH = 100
_DRIFT = (
    "If the exposed and their controls moved apart by the detectable drift in each unit of event "
    "time, the test would find it 80% of the time. It may well miss a slower drift. The first "
    "stage's is a drift in the treatment, and the others are in the outcome."
)

Path = str | os.PathLike[str]


class Tabular:
    """A result with a frame, and a sheet to show it in any format.

    Each format returns its text, and also writes it if it is given a path.
    """

    def to_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _sheet(self, digits: int | None = None) -> Sheet:
        raise NotImplementedError

    def _text_sheet(self, digits: int | None) -> Sheet:
        """For a terminal, which may have less room."""
        return self._sheet(digits)

    def to_text(self, digits: int | Path | None = None, *, path: Path | None = None) -> str:
        """The result as it prints.

        Args:
            digits: the number of decimals; by default it suits the data. A path may stand here too.
            path: a file to write it to.
        """
        digits, path = _digits_and_path(digits, path)
        return _written(as_text(self._text_sheet(digits)), path)

    def to_html(self, digits: int | Path | None = None, *, path: Path | None = None) -> str:
        """An HTML table, with the design and the notes. The arguments are those of `to_text`."""
        digits, path = _digits_and_path(digits, path)
        return _written(as_html(self._sheet(digits)), path)

    def to_markdown(self, digits: int | Path | None = None, *, path: Path | None = None) -> str:
        """A Markdown table, with the design and the notes. The arguments are those of `to_text`."""
        digits, path = _digits_and_path(digits, path)
        return _written(as_markdown(self._sheet(digits)), path)

    def to_latex(
        self,
        digits: int | Path | None = None,
        *,
        path: Path | None = None,
        caption: str | None = None,
        label: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> str:
        """A booktabs table that fits a portrait page. A caption or a label makes it a float.

        Args:
            digits: the number of decimals. A path may stand here too.
            path: a file to write it to.
            caption, label: the float's. The caption is plain text.
            columns: those to show after the keys, named as in the table or in `to_frame()`.
        """
        digits, path = _digits_and_path(digits, path)
        return _written(as_latex(self._sheet(digits), caption, label, columns), path)

    def to_csv(self, path: Path | None = None) -> str:
        """`to_frame()` at full precision, with labels that a spreadsheet will not run."""
        return _written(as_csv(self.to_frame()), path)

    def __repr__(self) -> str:
        return display.printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()


def _digits_and_path(first: int | Path | None, path: Path | None) -> tuple[int | None, Path | None]:
    if not isinstance(first, str | os.PathLike):
        return first, path
    if path is not None:
        raise InputError(f"Both {first} and {path} are paths. Give one.")
    return None, first


def _written(text: str, path: Path | None) -> str:
    if path is not None:
        write_atomically(path, (text.removesuffix("\n") + "\n").encode())
    return text


class PrintedFrame(pd.DataFrame):
    """A pandas frame that prints, and sets itself in LaTeX, as the other results do.

    `pretest` and `anderson_rubin` return one. In all else it is a plain `pandas.DataFrame`.
    """

    def _sheet(self, digits: int | None = None) -> Sheet:
        body = display.plain(self, digits)
        if not pd.api.types.is_integer_dtype(self.index):
            body.insert(0, "", [display.label(name).replace("_", " ") for name in self.index])
        return Sheet("", [], body, [_DRIFT] if "detectable_drift" in self else [])

    def to_latex(self, buf: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """With `path`, `caption`, `label`, `columns` or `digits`; any other option is pandas'."""
        ours = {"path", "caption", "label", "columns", "digits"}
        if hasattr(buf, "write") or options.keys() - ours:
            return super().to_latex(buf, **{"escape": True} | options)
        options.setdefault("path", buf)
        return Tabular.to_latex(self, **options)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return display.printable(as_text(self._sheet()))

    def _repr_html_(self) -> str:
        return as_html(self._sheet())


def _aligned(body: pd.DataFrame, rules: Sequence[int] = (), centred: bool = False) -> list[str]:
    rows = rows_of(body)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.ljust if left else str.rjust for left in flush_left(body, centred)]
    lines = []
    for at, row in enumerate(rows, -1):  # the header comes before row 0
        if at in rules:
            lines.append("-" * (sum(widths) + 2 * len(widths) - 2))
        entries = zip(aligners, row, widths, strict=True)
        lines.append("  ".join(align(text, width) for align, text, width in entries).rstrip())
    return lines


def wrapped(text: str, prefix: str = "") -> list[str]:
    return textwrap.wrap(
        text, WIDTH, initial_indent=prefix, subsequent_indent="  ", break_on_hyphens=False
    )


def as_text(sheet: Sheet) -> str:
    heading = [line for text in (sheet.title, *sheet.lines) for line in wrapped(text)]
    footer = [line for text in sheet.footer for line in wrapped(text)]
    notes = [line for note in sheet.notes for line in wrapped(str(note), "Note: ")]
    blocks = [
        heading,
        _aligned(sheet.body, sheet.rules, sheet.centred),
        footer,
        *map(_aligned, sheet.further),
        notes,
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


@cache
def templates() -> Any:
    import jinja2

    loader = jinja2.PackageLoader("jidid.report")
    environment = jinja2.Environment(
        loader=loader,
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.globals |= {"rows_of": rows_of, "flush_left": flush_left}
    return environment


def as_html(sheet: Sheet) -> str:
    return templates().get_template("sheet.html").render(sheet=sheet)


def as_markdown(sheet: Sheet) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_|<>$&~]|\](?=[(\[]))", r"\\\1", " ".join(text.split()))

    def table(body: pd.DataFrame) -> str:
        header, *rows = ("| " + " | ".join(map(escape, row)) + " |" for row in rows_of(body))
        sides = flush_left(body, sheet.centred)
        rule = "|" + "|".join(":--" if left else "--:" for left in sides) + "|"
        return "\n".join([header, rule, *rows])

    title = f"**{escape(sheet.title)}**" if sheet.title else ""
    blocks = [title, "; ".join(map(escape, sheet.lines)), table(sheet.body)]
    blocks += [*map(escape, sheet.footer), *map(table, sheet.further)]
    blocks += [f"Note: {escape(str(note))}" for note in sheet.notes]
    return "\n\n".join(filter(None, blocks))


def as_csv(frame: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that begins like a formula."""
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    text = {
        name: frame[name].astype(object).map(inert)
        for name in frame
        if frame[name].dtype.kind == "O"
    }
    return frame.assign(**text).to_csv(index=False, lineterminator="\n")
