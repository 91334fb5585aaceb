"""What goes on a fit's HTML page: the answer first, then the checks, and then the detail."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from jidid.analyses import instrument
from jidid.errors import InputError
from jidid.notes import collecting
from jidid.report import display, instrument_plots
from jidid.report.page import Page
from jidid.report.tables import PrintedFrame

if TYPE_CHECKING:
    import jidid

# Figures' widths, in inches.
_SMALL, _MEDIUM, _WIDE, _FULL = 4.8, 6.4, 8.5, 10.6


def report(result: jidid.Fit | jidid.Fits) -> str:
    page = Page(result._axis())
    if isinstance(result, Mapping):
        fits = {f": {display.label(name)}": fit for name, fit in result.items()}
    else:
        fits = {"": result}
    with _section(page, "Summary"):
        page.table(result.summary()._sheet(), header=True)
    for topic in (_instrument, _raw_means, _event_study, _robustness, _cells):
        for suffix, fit in fits.items():
            topic(page, fit, suffix)
    page.heading("Sample")
    page.table(PrintedFrame(result.sample.reset_index())._sheet())
    return page.render()


@contextmanager
def _section(page: Page, heading: str, level: int = 2) -> Iterator[None]:
    """It keeps the notes that its contents raise, or says why it has no contents."""
    page.heading(heading, level)
    with collecting() as notes:
        try:
            yield
        except InputError as error:
            page.absence(error.cause)
    page.notes(notes)


def _instrument(page: Page, fit: jidid.Fit, suffix: str) -> None:
    specification = fit._facts.specification
    if not specification.by_moves:
        return
    with _section(page, f"Who moves when{suffix}"):
        paths = instrument.path_map(fit._record)
        draw, height = (
            partial(instrument_plots.path_map, paths),
            instrument_plots.map_height(len(paths.values)),
        )
        page.figure(draw, "The instrument in each unit and period", _WIDE, height=height)
    if specification.control == "dose":
        with _section(page, f"Changes against the dose{suffix}"):
            panels = 1 if specification.treatment is None else 2
            width = _FULL if panels > 1 else _MEDIUM
            page.figure(fit.plot_dose, "Mean changes in bins of the dose", width, panels)


def _raw_means(page: Page, fit: jidid.Fit, suffix: str) -> None:
    with _section(page, f"Raw means{suffix}"):
        panels = 1 if fit._facts.specification.treatment is None else 2
        width = _FULL if panels > 1 else _MEDIUM
        page.figure(fit.plot_means, "Each cohort's means over time", width, panels)


def _event_study(page: Page, fit: jidid.Fit, suffix: str) -> None:
    with _section(page, f"Event study{suffix}"):
        panels = len(fit._event_studies())
        page.figure(
            fit.plot_event_study, "The event study", _FULL if panels > 1 else _MEDIUM, panels
        )
        page.table(fit.aggregate("dynamic")._sheet())


def _robustness(page: Page, fit: jidid.Fit, suffix: str) -> None:
    page.heading(f"Robustness{suffix}")
    with _section(page, "Pretest", 3):
        page.table(PrintedFrame(fit.pretest())._sheet())
    with _section(page, "Sensitivity to trends", 3):
        study = fit.aggregate("dynamic")
        check = study.sensitivity("relative", event_time=study.to_frame()["event_time"].min())
        page.table(check._sheet())
        page.figure(check.plot, "The sets under each bound", _MEDIUM)
    with _section(page, "Leaving one cluster out", 3):
        left_out = fit.leave_one_out("pooled")
        page.figure(left_out.plot, "The pooled estimate without each cluster", _WIDE)
        page.table(replace(left_out, _shown=5)._sheet())
    with _section(page, "Two-way fixed effects", 3):
        two_way = fit.twfe()
        page.table(replace(two_way, _shown=10)._sheet())
        page.figure(two_way.plot, "Two-way fixed effects", _MEDIUM)


def _cells(page: Page, fit: jidid.Fit, suffix: str) -> None:
    specification = fit._facts.specification
    with _section(page, f"Cells{suffix}"):
        page.table(fit._sheet())
        page.figure(fit.plot, "The cells", _WIDE)
    if specification.one_ratio:
        with _section(page, "Anderson-Rubin sets", 3):
            page.table(PrintedFrame(fit.anderson_rubin())._sheet())
    if (
        specification.covariates
        and specification.method != "reg"
        and specification.control != "dose"
    ):
        with _section(page, "Overlap and balance", 3):
            page.table(PrintedFrame(fit.diagnostics())._sheet())
            page.figure(fit.plot_overlap, "Overlap", _SMALL)
            page.figure(fit.plot_balance, "Balance", _SMALL)
