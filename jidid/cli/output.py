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

from jidid.analyses.rebase import HOWS
from jidid.cli.session import Session
from jidid.errors import InputError, check_choice
from jidid.inference.selection import KINDS
from jidid.inference.sensitivity import RESTRICTIONS
from jidid.notes import Note
from jidid.report import display, style, tables, wording
from jidid.report.files import write_atomically
from jidid.report.latex import as_latex

_SETTERS = {"table": tables.as_text, "markdown": tables.as_markdown}
_SHOWS = ("summary", "pretest", "anderson-rubin", "sensitivity", "twfe", "leave-one-out")
_NEED_ROWS = ("twfe", "leave-one-out")
_WITHOUT_PLOT = ("summary", "pretest", "anderson-rubin")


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
    plot: Path | None
    plot_event_study: Path | None
    report: Path | None
    heterogeneity: list[str] | str | None = None
    save: Path | None = None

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
        self._check_effect()
        for path in filter(None, (self.plot, self.plot_event_study)):
            check_choice("--plot's extension", path.suffix.lower(), (".png", ".pdf", ".svg"))
        taken = {self.source.resolve()}
        for path in filter(None, (self.save, self.plot, self.plot_event_study, self.report)):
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
        needs = {
            ("of", "balance", "complier_weighted"): (aggregated, "--aggregate"),
            ("window",): (windowed, "--aggregate, --show pretest or --plot-event-study"),
            ("restriction", "bounds", "event_time"): (
                self.show == "sensitivity",
                "--show sensitivity",
            ),
            ("rebase_window",): (self.rebase is not None, "--rebase"),
            ("caption", "label"): (self.format == "latex", "--format latex"),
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
        }
        for flag in filter(clashes.get, clashes):
            raise InputError(f"{flag} has no effect with --show {self.show}. Leave one out.")
        if self.heterogeneity and self.aggregate:
            raise InputError("--aggregate has no effect with --heterogeneity. Leave one out.")

    def write(self, fit: Any, session: Session) -> None:
        if self.rebase is not None:
            fit = fit.rebase(self.rebase, self.rebase_window)
        if self.save is not None:
            fit.save(self.save)
        members = _members(fit)
        apart = self.heterogeneity is not None or self.show not in (None, "summary")
        results = {
            name: self._result(each) for name, each in (members if apart else {"": fit}).items()
        }
        if self.show == "summary" and self.format in _SETTERS:
            session.leave_unsaid(self._shown_notes(results[""]))
        session.say_notes()
        print(display.printable(self._text(fit, results).rstrip("\n")))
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
        shown = summary._text_sheet(None) if self.format == "table" else sheet
        return sheet.notes[: len(shown.notes)]

    def _result(self, fit: Any) -> Any:
        chosen = {"complier_weighted": self.complier_weighted, "balance": self.balance}
        chosen |= {"of": self.of or "estimate", "window": self.window}  # type: ignore[dict-item]
        if self.heterogeneity is not None:
            return fit.heterogeneity(self.heterogeneity)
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
        return result.anderson_rubin() if self.show else result

    def _frame(self, result: Any) -> pd.DataFrame:
        if isinstance(result, pd.DataFrame):
            return result.reset_index(names="placebos") if self.show == "pretest" else result
        return result.bands() if self.bands else result.to_frame()

    def _text(self, fit: Any, results: dict[str, Any]) -> str:
        if self.format not in ("csv", "json"):
            return "\n\n".join(
                self._set(fit, name, result, len(results) > 1) for name, result in results.items()
            )
        frames, extras = [], []
        for part, result in zip(fit._record.parts, results.values(), strict=False):
            key = {} if "" in results else dict(part.key)
            key |= {n: display.label(v) for n, v in key.items() if isinstance(v, tuple)}
            frame, extra = self._frame(result), _extras(result)
            if self.format == "csv" and extra.get("decomposition"):
                frame = pd.concat([frame, result.decomposition], ignore_index=True)
            if self.format == "csv" and "breakdown" in extra:
                frame = frame.assign(breakdown=result.breakdown)
            frames.append(frame.assign(**key)[[*key, *frame.columns]])
            extras.append(key | extra)
        frame = pd.concat(frames, ignore_index=True)
        if self.format == "csv":
            return tables.as_csv(frame)
        first = next(iter(results.values()))
        document = {"options": fit.options, "inference": getattr(first, "inference", fit.inference)}
        document["rows"] = list(map(_plain, frame.to_dict("records")))
        document |= extras[0] if "" in results else {"parts": extras}
        notes = [
            note for result in results.values() for note in getattr(result, "notes", fit.notes)
        ]
        return json.dumps(
            document | {"notes": list(dict.fromkeys(notes))}, indent=1, default=display.label
        )

    def _set(self, fit: Any, name: str, result: Any, several: bool) -> str:
        if self.bands:
            sheet = result._sheet(frame=result.bands())
        elif self.show == "summary" and self.format == "table":
            sheet = result._text_sheet(None)
        else:
            sheet = result._sheet()
        if isinstance(result, pd.DataFrame):
            title = (
                "Tests that the placebo cells are zero"
                if self.show == "pretest"
                else "Anderson-Rubin sets"
            )
            member = _members(fit).get(name, fit)
            sheet = sheet._replace(title=title, lines=wording.header(member._facts))
        if several:
            sheet = sheet._replace(title=f"{name}: {sheet.title}")
        if self.show != "summary":
            sheet = sheet._replace(notes=())  # they have gone to standard error
        if self.format != "latex":
            return _SETTERS[self.format](sheet)
        caption, label = self.caption, self.label
        if several:
            caption = caption and f"{caption}: {name}"
            label = label and label + "-" + re.sub(r"\W+", "-", name)
        return as_latex(sheet, caption, label)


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
