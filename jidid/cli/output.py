"""What the command line prints and writes, from a fit and the flags."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jidid
from jidid.analyses.rebase import HOWS
from jidid.cli.session import Session
from jidid.errors import InputError, check_choice, check_integer
from jidid.inference.selection import KINDS
from jidid.inference.sensitivity import RESTRICTIONS
from jidid.notes import Note
from jidid.report import display, style, tables, wording
from jidid.report.comparison import BENEATH
from jidid.report.files import require_office, write_atomically
from jidid.report.latex import as_latex
from jidid.report.sheet import Sheet
from jidid.report.spreadsheets import as_csv, as_xlsx
from jidid.report.word import as_docx

_SETTERS = {"table": tables.as_text, "markdown": tables.as_markdown, "html": tables.as_html}
_UNROUNDED = ("csv", "json")
_BY_SUFFIX = {".tex": "latex", ".md": "markdown", ".txt": "table"}
_BY_SUFFIX |= {f".{format}": format for format in ("docx", "xlsx", "html", *_UNROUNDED)}
_SHOWS = ("summary", "table", "pretest", "anderson-rubin", "sensitivity", "twfe", "leave-one-out")
_NEED_ROWS = ("twfe", "leave-one-out")
_WITHOUT_PLOT = ("summary", "table", "pretest", "anderson-rubin")


@dataclass(frozen=True, kw_only=True)
class Output:
    """It is checked before the work that it would otherwise waste."""

    source: Path
    show: str | None
    aggregate: str | None
    of: str | None
    complier_weighted: bool | None
    balance: float | None
    window: Any
    bands: bool
    restriction: str | None
    bounds: Any
    event_time: float | str | None
    rebase: str | None
    rebase_window: Any
    format: str
    caption: str | None
    label: str | None
    output_file: Path | None
    digits: int | None
    beneath: list[str] | None
    stars: bool
    cells: bool
    panels: bool
    labels: dict[str, str]
    plot: Path | None
    plot_event_study: Path | None
    report: Path | None
    heterogeneity: list[str] | str | None = None
    quantiles: Any = None
    save: Path | None = None
    treatment_data: Path | None = None

    def __post_init__(self) -> None:
        check_choice("--format", self.format, ("csv", "json", "latex", *_SETTERS))
        for flag, choices in (
            ("show", _SHOWS),
            ("aggregate", KINDS[:-1]),
            ("rebase", HOWS),
            ("restriction", RESTRICTIONS),
        ):
            if getattr(self, flag) is not None:
                check_choice(f"--{flag}", getattr(self, flag), choices)
        for kind in self.beneath or ():
            check_choice("--beneath", kind, BENEATH)
        if self.digits is not None:
            check_integer("--digits", self.digits, 0, display.MOST_DIGITS)
        self._check_files()
        self._check_effect()
        self._check_table()

    @property
    def _file_format(self) -> str | None:
        return None if self.output_file is None else _BY_SUFFIX[self.output_file.suffix.lower()]

    def _check_files(self) -> None:
        if self.output_file is not None:
            check_choice("--output's extension", self.output_file.suffix.lower(), _BY_SUFFIX)
        if self._file_format in ("docx", "xlsx"):
            require_office(self._file_format)
        for path in filter(None, (self.plot, self.plot_event_study)):
            check_choice("--plot's extension", path.suffix.lower(), (".png", ".pdf", ".svg"))
        taken = {path.resolve() for path in (self.source, self.treatment_data) if path}
        written = self.save, self.plot, self.plot_event_study, self.report, self.output_file
        for path in filter(None, written):
            if path.resolve() in taken:
                raise InputError(
                    f"{path} is already the input or another output. Name another file."
                )
            if path.is_dir() or not path.resolve().parent.is_dir():
                raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
            taken.add(path.resolve())

    def _check_effect(self) -> None:
        aggregated = self.aggregate is not None or self.show in ("sensitivity", "leave-one-out")
        windowed = aggregated or self.show == "pretest" or self.plot_event_study is not None
        formats = {self.format, self._file_format}
        needs = {
            ("of", "balance", "complier_weighted"): (aggregated, "--aggregate"),
            ("window",): (windowed, "--aggregate, --show pretest or --plot-event-study"),
            ("restriction", "bounds", "event_time"): (
                self.show == "sensitivity",
                "--show sensitivity",
            ),
            ("rebase_window",): (self.rebase is not None, "--rebase"),
            ("caption",): (
                bool(formats & {"latex", "docx", "xlsx"}),
                "--format latex, or --output with a .tex, .docx or .xlsx file",
            ),
            ("label",): ("latex" in formats, "--format latex, or --output with a .tex file"),
        }
        for names, (met, need) in needs.items():
            if not met and any(getattr(self, name) is not None for name in names):
                flags = ", ".join("--" + name.replace("_", "-") for name in names)
                raise InputError(f"{flags} need{'s' * (len(names) == 1)} {need}.")
        clashes = {
            "--bands": self.bands and self.show,
            "--plot": self.plot and self.show in _WITHOUT_PLOT,
            "--aggregate": self.aggregate and self.show in ("summary", "pretest", "twfe"),
            "--heterogeneity": self.heterogeneity and self.show,
            "--quantiles": self.quantiles and self.show,
        }
        for flag in filter(clashes.get, clashes):
            raise InputError(f"{flag} has no effect with --show {self.show}. Leave one out.")
        if self.heterogeneity and self.aggregate:
            raise InputError("--aggregate has no effect with --heterogeneity. Leave one out.")
        if self.quantiles and (self.aggregate or self.heterogeneity):
            other = "--aggregate" if self.aggregate else "--heterogeneity"
            raise InputError(f"{other} has no effect with --quantiles. Leave one out.")

    def _check_table(self) -> None:
        looks = {
            "--beneath": self.beneath,
            "--stars": self.stars,
            "--labels or --latex-labels": self.labels,
        }
        contents = {"--cells": self.cells, "--panels": self.panels}
        for flag, given in (looks | contents).items():
            if given and self.show != "table":
                raise InputError(f"{flag} needs --show table.")
        unrounded = {self.format, self._file_format} <= {None, *_UNROUNDED}
        for flag, given in (looks | {"--digits": self.digits is not None}).items():
            if given and unrounded:
                raise InputError(
                    f"{flag} has no effect on CSV or JSON, which hold every number unrounded. "
                    "Leave it out, or choose another format."
                )
        if self.cells and self.aggregate:
            raise InputError("--cells has no effect with --aggregate. Leave one out.")

    def write(self, fit: Any, session: Session) -> None:
        if self.rebase is not None:
            fit = fit.rebase(self.rebase, self.rebase_window)
        if self.save is not None:
            fit.save(self.save)
        members = _members(fit)
        apart = self.heterogeneity or self.quantiles or self.show not in (None, "summary", "table")
        results = {
            name: self._result(each) for name, each in (members if apart else {"": fit}).items()
        }
        if self.show == "summary" and self.format in _SETTERS:
            session.leave_unsaid(self._shown_notes(results[""]))
        session.say_notes()
        print(display.printable(self._text(fit, results, self.format, printed=True).rstrip("\n")))
        if self.output_file is not None:
            write_atomically(self.output_file, self._file(fit, results))
        if self.report is not None:
            fit.report(self.report)
        if self.plot is not None:
            _draw(self.plot, {name: (each.plot, 0) for name, each in results.items()})
        if self.plot_event_study is not None:
            drawn: dict[str, Any] = {
                n: (partial(f.plot_event_study, window=self.window), len(f._event_studies()))
                for n, f in members.items()
            }
            _draw(self.plot_event_study, drawn)

    def _shown_notes(self, summary: Any) -> Sequence[Note]:
        """A terminal's summary may have room for the first few alone."""
        sheet = summary._sheet()
        shown = summary._text_sheet(self.digits) if self.format == "table" else sheet
        return sheet.notes[: len(shown.notes)]

    def _result(self, fit: Any) -> Any:
        chosen = {"complier_weighted": self.complier_weighted, "balance": self.balance}
        chosen |= {"of": self.of or "estimate", "window": self.window}  # type: ignore[dict-item]
        if self.heterogeneity is not None:
            return fit.heterogeneity(self.heterogeneity)
        if self.quantiles is not None:
            return fit.quantiles(self.quantiles)
        if self.show in _NEED_ROWS and fit._record.run is None:
            raise InputError(
                f"--show {self.show} needs the rows, which a saved fit does not hold. Give it to "
                "jidid estimate."
            )
        match self.show:
            case "summary":
                return fit.summary()
            case "pretest":
                return fit.pretest(self.window)
            case "twfe":
                return fit.twfe()
            case "leave-one-out":
                return fit.leave_one_out(self.aggregate or "pooled", **chosen)
            case "sensitivity":
                study = fit.aggregate(self.aggregate or "dynamic", **chosen)
                return study.sensitivity(
                    self.restriction or "relative", self.bounds, self.event_time or 0
                )
        result = fit if self.aggregate is None else fit.aggregate(self.aggregate, **chosen)
        if self.show == "table":
            choices = {name: getattr(self, name) for name in ("stars", "cells", "panels", "labels")}
            return jidid.table(result, beneath=self.beneath or "se", **choices)
        return result.anderson_rubin() if self.show else result

    def _frame(self, result: Any) -> pd.DataFrame:
        if isinstance(result, pd.DataFrame):
            return result.reset_index(names="placebos") if self.show == "pretest" else result
        return result.bands() if self.bands else result.to_frame()

    def _file(self, fit: Any, results: dict[str, Any]) -> bytes:
        format = str(self._file_format)
        if format not in ("docx", "xlsx"):
            return (self._text(fit, results, format, printed=False).rstrip("\n") + "\n").encode()
        sheets = [
            sheet._replace(title=self._caption(name, len(results)) or sheet.title)
            for name, sheet in self._sheets(fit, results, format, printed=False).items()
        ]
        if format == "docx":
            return as_docx(sheets)
        return as_xlsx(sheets, self._stacked(fit, results, with_extras=True))

    def _text(self, fit: Any, results: dict[str, Any], format: str, *, printed: bool) -> str:
        if format == "csv":
            return as_csv(self._stacked(fit, results, with_extras=True))
        if format == "json":
            return self._json(fit, results)
        texts = []
        for name, sheet in self._sheets(fit, results, format, printed=printed).items():
            if format != "latex":
                texts.append(_SETTERS[format](sheet))
                continue
            label = self.label
            if label and len(results) > 1:
                label += "-" + re.sub(r"\W+", "-", name)
            texts.append(as_latex(sheet, self._caption(name, len(results)), label))
        return "\n\n".join(texts)

    def _caption(self, name: str, count: int) -> str | None:
        return f"{self.caption}: {name}" if self.caption and count > 1 else self.caption

    def _stacked(self, fit: Any, results: dict[str, Any], *, with_extras: bool) -> pd.DataFrame:
        """Every part's rows. A flat file has the extras among them, and JSON beside them."""
        frames = []
        for key, result in zip(_keys(fit, results), results.values(), strict=True):
            frame = self._frame(result)
            if with_extras and getattr(result, "decomposition", None) is not None:
                frame = pd.concat([frame, result.decomposition], ignore_index=True)
            if with_extras and hasattr(result, "breakdown"):
                frame = frame.assign(breakdown=result.breakdown)
            frames.append(frame.assign(**key)[[*key, *frame.columns]])
        return pd.concat(frames, ignore_index=True)

    def _json(self, fit: Any, results: dict[str, Any]) -> str:
        frame, first = self._stacked(fit, results, with_extras=False), next(iter(results.values()))
        pairs = zip(_keys(fit, results), results.values(), strict=True)
        extras = [key | _extras(result) for key, result in pairs]
        document = {"options": fit.options, "inference": getattr(first, "inference", fit.inference)}
        document["rows"] = list(map(_plain, frame.to_dict("records")))
        document |= extras[0] if "" in results else {"parts": extras}
        notes = [
            note for result in results.values() for note in getattr(result, "notes", fit.notes)
        ]
        return json.dumps(
            document | {"notes": list(dict.fromkeys(notes))}, indent=1, default=display.label
        )

    def _sheets(
        self, fit: Any, results: dict[str, Any], format: str, *, printed: bool
    ) -> dict[str, Sheet]:
        sheets = {}
        for name, result in results.items():
            if self.bands:
                sheet = result._sheet(self.digits, frame=result.bands())
            elif self.show == "summary" and format == "table" and printed:
                sheet = result._text_sheet(self.digits)
            else:
                sheet = result._sheet(self.digits)
            if isinstance(result, pd.DataFrame):
                title = (
                    "Tests that the placebo cells are zero"
                    if self.show == "pretest"
                    else "Anderson-Rubin sets"
                )
                facts = _members(fit).get(name, fit)._facts
                sheet = sheet._replace(title=title, lines=wording.header(facts), notes=facts.notes)
            if len(results) > 1:
                sheet = sheet._replace(title=f"{name}: {sheet.title}")
            if printed and self.show != "summary":
                sheet = sheet._replace(notes=())  # they have gone to standard error
            sheets[name] = sheet
        return sheets


def _keys(fit: Any, results: dict[str, Any]) -> list[dict[str, Any]]:
    """The outcome, group and component of each result, where each part has a result of its own."""
    if "" in results:
        return [{}]
    return [
        {name: display.label(v) if isinstance(v, tuple) else v for name, v in part.key.items()}
        for part in fit._record.parts
    ]


def _members(fit: Any) -> dict[str, Any]:
    if isinstance(fit, Mapping):
        return {display.label(key): member for key, member in fit.items()}
    return {"": fit}


def _extras(result: Any) -> dict[str, Any]:
    """What a result has besides its rows."""
    found: dict[str, Any] = {}
    if hasattr(result, "overall"):
        found["overall"] = _plain(result.overall._asdict() | {"df": result.overall.df})
    if hasattr(result, "breakdown"):
        found |= _plain({"breakdown": result.breakdown})
    if hasattr(result, "test_slopes") and len(result.to_frame()) > 1:
        found["slopes"] = _plain(result.test_slopes()._asdict())
    if hasattr(result, "decomposition"):
        table = result.decomposition
        found["decomposition"] = (
            None if table is None else list(map(_plain, table.to_dict("records")))
        )
    return found


def _draw(path: Path, rows: dict[str, tuple[Callable[[Any], Any], int]]) -> None:
    width = 11 if max(panels for _, panels in rows.values()) > 1 else 7
    write_atomically(path, style.picture(rows, width, path.suffix[1:].lower()))


def _plain(row: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no NaN."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}
