"""One self-contained HTML page on a fit: the answer first, then the checks, then the detail."""

from __future__ import annotations

import base64
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from jidid.errors import InputError, JididWarning
from jidid.report import display, style, tables
from jidid.report.notes import gravest_first, without_code
from jidid.report.sheet import Sheet


class _Block(NamedTuple):
    """A heading, a sheet, an image or a line."""

    text: str = ""
    level: int = 0
    sheet: Sheet | None = None
    image: str = ""
    width: int = 0
    kind: str = "note"


class _Page:
    def __init__(self) -> None:
        self.blocks: list[_Block] = []
        self._said: set[str] = set()

    def heading(self, text: str, level: int = 2) -> None:
        self.blocks.append(_Block(text, level))

    def notes(self, notes: Iterable[str]) -> None:
        """Each once on the page."""
        for note in gravest_first(notes):
            if not any(said.endswith(note) for said in self._said):
                self._said.add(note)
                self.blocks.append(_Block(without_code(note)))

    @contextmanager
    def section(self, heading: str, level: int = 2) -> Iterator[None]:
        """It keeps the warnings that its contents raise, or says why it has none."""
        self.heading(heading, level)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JididWarning)
            try:
                yield
            except InputError as error:
                self.blocks.append(_Block(without_code(str(error)), kind="absent"))
        self.notes(str(each.message) for each in caught)

    def table(self, result: Any, *, header: bool = False) -> None:
        sheet = result._sheet()
        sheet = sheet._replace(title="") if header else sheet._replace(lines=[])
        self.blocks.append(_Block(sheet=sheet._replace(notes=())))
        self.notes(getattr(result, "notes", ()))

    def figure(
        self, draw: Callable[[Any], Any], description: str, width: float, panels: int = 0
    ) -> None:
        image = base64.b64encode(style.picture({"": (draw, panels)}, width, "png")).decode()
        self.blocks.append(_Block(description, image=image, width=round(96 * width)))


def page(result: Any) -> str:
    """Of a `Fit`, or of `Fits`, part by part."""
    found = _Page()
    fits = (
        {f": {display.label(name)}": fit for name, fit in result.items()}
        if isinstance(result, Mapping)
        else {"": result}
    )
    with found.section("Summary"):
        found.table(result.summary(), header=True)
    found.notes(result.notes)
    for suffix, fit in fits.items():
        with found.section(f"Event study{suffix}"):
            panels = len(fit._event_studies())
            found.figure(fit.plot_event_study, "The event study", 10.6 if panels > 1 else 7, panels)
            found.table(fit.aggregate("dynamic"))
    for part in (_robustness, _cells):
        for suffix, fit in fits.items():
            part(found, fit, suffix)
    found.heading("Sample")
    found.table(tables.Printed(result.sample.reset_index()))
    template = tables.templates().get_template("page.html")
    return template.render(title=result._axis(), blocks=found.blocks)


def _robustness(page: _Page, fit: Any, suffix: str) -> None:
    page.heading(f"Robustness{suffix}")
    with page.section("Pretest", 3):
        page.table(fit.pretest())
    with page.section("Sensitivity to trends", 3):
        study = fit.aggregate("dynamic")
        check = study.sensitivity("relative", event_time=study.to_frame()["event_time"].min())
        page.table(check)
        page.figure(check.plot, "The sets under each bound", 6.4)
    with page.section("Leaving one cluster out", 3):
        left_out = fit.leave_one_out("pooled")
        page.figure(left_out.plot, "The pooled estimate without each cluster", 8.5)
        page.table(replace(left_out, _shown=5))
    with page.section("Two-way fixed effects", 3):
        two_way = fit.twfe()
        page.table(replace(two_way, _shown=10))
        page.figure(two_way.plot, "Two-way fixed effects", 6.4)


def _cells(page: _Page, fit: Any, suffix: str) -> None:
    with page.section(f"Cells{suffix}"):
        page.table(fit)
        page.figure(fit.plot, "The cells", 8.5)
    if fit._record.form == "ratio":
        with page.section("Anderson-Rubin sets", 3):
            page.table(fit.anderson_rubin())
    with page.section("The cohorts' means", 3):
        panels = 1 + (fit.options["treatment"] is not None)
        page.figure(fit.plot_means, "The cohorts' means", 3.6 + 3 * panels, panels)
    if fit.options["covariates"] and fit.options["method"] != "reg":
        with page.section("Overlap and balance", 3):
            page.table(tables.Printed(fit.diagnostics()))
            page.figure(fit.plot_overlap, "Overlap", 4.8)
            page.figure(fit.plot_balance, "Balance", 4.8)
