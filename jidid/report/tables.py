"""A sheet as text, HTML or Markdown, and what gives a result those methods."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import pandas as pd

from jidid.errors import InputError
from jidid.report import display
from jidid.report.files import write_atomically
from jidid.report.latex import as_latex
from jidid.report.sheet import Sheet, flush_left, rows_of, with_columns
from jidid.report.spreadsheets import as_csv, as_xlsx, inert
from jidid.report.word import as_docx

WIDTH = 100
_SUP_T = (
    "The sup-t test takes the most significant of the leads, and of a sum of them that is aimed at "
    "a steady drift."
)
_DRIFT = (
    "If the exposed and their controls moved apart by the detectable drift in each unit of event "
    "time, the test would find it 80% of the time. It may well miss a slower drift. The first "
    "stage's is a drift in the treatment, and the others are in the outcome."
)

Path = str | os.PathLike[str]


class Tabular:
    """A result with a frame, and a sheet to show it in any format.

    The formats that are text return it, and also write it if they are given a path.
    """

    def to_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _sheet(self, digits: int | None = None) -> Sheet:
        raise NotImplementedError

    def _text_sheet(self, digits: int | None) -> Sheet:
        """For a terminal, which may have less room."""
        return self._sheet(digits)

    def to_text(
        self,
        path_or_digits: Path | int | None = None,
        /,
        *,
        digits: int | None = None,
        path: Path | None = None,
    ) -> str:
        """The result as it prints, in plain text.

        Args:
            path_or_digits: either of the next two, as in `to_text("result.txt")` or `to_text(2)`.
            digits: the number of decimals. By default there are enough to show about three figures
                of a standard error.
            path: a file to write the text to. It is returned in any case.
        """
        digits, path = _digits_and_path(path_or_digits, digits, path)
        return _written(as_text(self._text_sheet(digits)), path)

    def to_html(
        self,
        path_or_digits: Path | int | None = None,
        /,
        *,
        digits: int | None = None,
        path: Path | None = None,
    ) -> str:
        """An HTML table, with the design and the notes. The arguments are those of `to_text`."""
        digits, path = _digits_and_path(path_or_digits, digits, path)
        return _written(as_html(self._sheet(digits)), path)

    def to_markdown(
        self,
        path_or_digits: Path | int | None = None,
        /,
        *,
        digits: int | None = None,
        path: Path | None = None,
    ) -> str:
        """A Markdown table, with the design and the notes. The arguments are those of `to_text`."""
        digits, path = _digits_and_path(path_or_digits, digits, path)
        return _written(as_markdown(self._sheet(digits)), path)

    def to_latex(
        self,
        path_or_digits: Path | int | None = None,
        /,
        *,
        digits: int | None = None,
        path: Path | None = None,
        caption: str | None = None,
        label: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> str:
        """A LaTeX table that fits a portrait page. The document needs `\\usepackage{booktabs}`.

        Labels are escaped, unless they are marked with `jidid.Latex`. Signs, Greek letters and
        accents become commands that pdfLaTeX knows. The design and the notes are in comments.

        >>> result.to_latex("effects.tex", caption="Effects of training", label="tab:effects")

        Args:
            path_or_digits: either of the next two, without its name.
            digits: the number of decimals.
            path: a file to write the table to. Its text is returned in any case.
            caption: a caption, which makes the table a float with a number.
            label: the name by which `\\ref` finds the table. It too makes a float.
            columns: those to show after the ones that name a row, called as in the table or in
                `to_frame()`. By default a table that is too wide loses its least needed ones.
        """
        digits, path = _digits_and_path(path_or_digits, digits, path)
        return _written(as_latex(self._sheet(digits), caption, label, columns), path)

    def to_docx(
        self,
        path: Path,
        *,
        digits: int | None = None,
        caption: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """Write a Word document with the table, which you can edit or paste into a paper.

        The design and the notes stand below it. A wide table gets smaller type, and then a
        landscape page. This needs `pip install "jidid[office]"`.

        Args:
            path: the file to write, such as "effects.docx".
            digits: the number of decimals.
            caption: a title, in place of the result's own.
            columns: those to show, as in `to_latex`.
        """
        write_atomically(path, as_docx([_captioned(self._sheet(digits), caption, columns)]))

    def to_xlsx(
        self,
        path: Path,
        *,
        digits: int | None = None,
        caption: str | None = None,
        columns: Sequence[str] | None = None,
    ) -> None:
        """Write an Excel workbook with two worksheets.

        "Table" looks as the result prints, and its numbers are numbers, rounded as they are shown.
        "Unrounded" has `to_frame()`, and is the one to calculate with. No label can run as a
        formula. The arguments are those of `to_docx`, and this too needs `jidid[office]`.
        """
        sheet = _captioned(self._sheet(digits), caption, columns)
        write_atomically(path, as_xlsx([sheet], self.to_frame()))

    def to_csv(self, path: Path | None = None) -> str:
        """`to_frame()` as CSV, at full precision. It is returned, and written to any `path`.

        Text that a spreadsheet would run as a formula, such as "=A1", gets a leading apostrophe.
        """
        return _written(as_csv(self.to_frame()), path)

    def __repr__(self) -> str:
        return display.printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()


def _digits_and_path(
    first: Path | int | None, digits: int | None, path: Path | None
) -> tuple[int | None, Path | None]:
    if isinstance(first, str | os.PathLike):
        if path is not None:
            raise InputError(f"Both {first} and {path} are paths. Give one.")
        return digits, first
    if first is not None and digits is not None:
        raise InputError(f"Both {first} and {digits} are numbers of decimals. Give one.")
    return digits if first is None else first, path


def _captioned(sheet: Sheet, caption: str | None, columns: Sequence[str] | None) -> Sheet:
    return with_columns(sheet, columns)._replace(title=sheet.title if caption is None else caption)


def _written(text: str, path: Path | None) -> str:
    if path is not None:
        write_atomically(path, (text.removesuffix("\n") + "\n").encode())
    return text


class PrintedFrame(pd.DataFrame):
    """A pandas frame that prints as the other results do. `pretest` and `anderson_rubin` give one.

    It has their `to_text`, `to_latex`, `to_docx` and `to_xlsx`. In all else it is a plain
    `pandas.DataFrame`, except that `to_csv` and `to_excel` let no label run as a formula.
    """

    to_text = Tabular.to_text
    to_docx = Tabular.to_docx
    to_xlsx = Tabular.to_xlsx

    def to_frame(self) -> pd.DataFrame:
        """A plain pandas frame, in which any names of the rows are the column `row`."""
        frame = pd.DataFrame(self, copy=True)
        numbered = pd.api.types.is_integer_dtype(self.index)
        return frame if numbered else frame.reset_index(names="row")

    def to_csv(self, *arguments: Any, **options: Any) -> Any:
        """As in pandas, with an apostrophe before text that a spreadsheet would run."""
        return inert(self).to_csv(*arguments, **options)

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        """As in pandas, with an apostrophe before text that a spreadsheet would run."""
        inert(self).to_excel(*arguments, **options)

    def _text_sheet(self, digits: int | None) -> Sheet:
        return self._sheet(digits)

    def _sheet(self, digits: int | None = None) -> Sheet:
        body = display.plain(self, digits)
        if not pd.api.types.is_integer_dtype(self.index):
            body.insert(0, "", [display.label(name).replace("_", " ") for name in self.index])
        footer = []
        if "detectable_drift" in self:
            footer = [_SUP_T] * ("test" in self and "sup-t" in set(self["test"])) + [_DRIFT]
        return Sheet("", [], body, footer)

    def to_latex(self, buf: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """The table that any result's `to_latex` gives, with its options.

        These are `path`, `caption`, `label`, `columns` and `digits`. With any other option, such as
        `index=False`, pandas sets the table in its own way.
        """
        ours = {"path", "caption", "label", "columns", "digits"}
        if hasattr(buf, "write") or options.keys() - ours:
            return super().to_latex(buf, **{"escape": True} | options)
        options.setdefault("path", buf)
        return Tabular.to_latex(self, **options)  # type: ignore[arg-type]

    def __repr__(self) -> str:
        return display.printable(as_text(self._sheet()))

    def _repr_html_(self) -> str:
        return as_html(self._sheet())


def _aligned(sheet: Sheet) -> list[str]:
    rows = rows_of(sheet.body)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligners = [str.ljust if left else str.rjust for left in flush_left(sheet.body, sheet.centred)]
    lines = []
    for at, row in enumerate(rows, -1):  # the header comes before row 0
        if at in sheet.rules:
            lines.append("-" * (sum(widths) + 2 * len(widths) - 2))
        if at in sheet.headings:
            lines.append(sheet.headings[at])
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
        _aligned(sheet),
        footer,
        *(_aligned(Sheet("", [], body)) for body in sheet.further),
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

    def table(body: pd.DataFrame, headings: Mapping[int, str]) -> str:
        header, *rows = ("| " + " | ".join(map(escape, row)) + " |" for row in rows_of(body))
        for at in sorted(headings, reverse=True):
            rows.insert(at, f"| **{escape(headings[at])}** |" + " |" * (body.shape[1] - 1))
        sides = flush_left(body, sheet.centred)
        rule = "|" + "|".join(":--" if left else "--:" for left in sides) + "|"
        return "\n".join([header, rule, *rows])

    title = f"**{escape(sheet.title)}**" if sheet.title else ""
    blocks = [title, "; ".join(map(escape, sheet.lines)), table(sheet.body, sheet.headings)]
    blocks += [*map(escape, sheet.footer), *(table(body, {}) for body in sheet.further)]
    blocks += [f"Note: {escape(str(note))}" for note in sheet.notes]
    return "\n\n".join(filter(None, blocks))
