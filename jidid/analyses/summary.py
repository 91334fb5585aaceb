"""A fit on one screen: its pooled effect, its event study, its pretest and its notes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import InputError, listing, show
from jidid.inference.aggregation import Aggregation
from jidid.inference.cells import OK
from jidid.notes import Note, Unrepeated, as_strings, collecting, gravest_first
from jidid.report import display, screen, tables, wording
from jidid.report.sheet import Sheet
from jidid.results.result import side_columns
from jidid.specification import Facts

if TYPE_CHECKING:
    import jidid

_COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value", "df"]
_MOST_PARTS_IN_FOOTER = 8
_MOST_PARTS_WITH_DRIFT = 4  # with more, that sentence would push the notes off the screen
_MOST_COHORTS_IN_FOOTER = 6


@dataclass(frozen=True, eq=False, repr=False)
class Summary(tables.Tabular):
    """The result of `Fit.summary`: the design, the pooled effect, the event study and the pretest.

    Printed, it takes at most 45 lines, and says how many rows and notes it has left out. HTML,
    Markdown and LaTeX have them all, as do `to_frame` and `notes`. The summary of `Fits` has each
    part's pooled effect.
    """

    _facts: Facts
    _frame: pd.DataFrame
    _footer: list[str]

    @property
    def notes(self) -> tuple[str, ...]:
        """Every note on the fit and on what is shown of it, gravest first."""
        return as_strings(self._facts.notes)

    def to_frame(self) -> pd.DataFrame:
        """The pooled effect, and the event study with its leads. `Fits` has each pooled one."""
        return self._frame.copy()

    def _sheet(self, digits: int | None = None) -> Sheet:
        facts, frame = self._facts, self._frame
        event_study = "event_time" in frame
        # The parts of a whole may be outcomes in quite different units.
        scales = None if event_study else np.arange(len(frame))
        body = display.estimates(frame, ["row"], facts.specification, digits, scales)
        pooled = frame["event_time"].isna() if event_study else True
        body.loc[frame["estimate"].isna() & pooled, "estimate"] = "none"
        return Sheet(
            wording.titled(wording.axis(facts.specification, "estimate"), facts),
            wording.header(facts),
            body.rename(columns={"row": ""}),
            self._footer,
            facts.notes,
            rules=[1] if event_study and len(frame) > 1 else [],
        )

    def _text_sheet(self, digits: int | None) -> Sheet:
        frame = self._frame
        if "event_time" in frame:  # the pooled row, and then those nearest to exposure
            distance = (frame["event_time"] + 0.5).abs().fillna(0).to_numpy()
        else:
            distance = np.arange(len(frame))
        return screen.fitted(self._sheet(digits), np.argsort(distance, kind="stable"))


def summarise(result: jidid.Fit | jidid.Fits) -> Summary:
    if isinstance(result, Mapping):
        frame, footer, notes = _of_parts(result)
    else:
        with collecting() as notes:
            frame, footer = _of_one(result)
    every = Unrepeated()([*result._facts.notes, *notes])
    return Summary(replace(result._facts, notes=gravest_first(every)), frame, footer)


class _Pooled(NamedTuple):
    row: pd.DataFrame
    anderson_rubin: str = ""
    why_none: str = ""


def _pooled(fit: jidid.Fit) -> _Pooled:
    cells = fit._record.cells
    if not (cells.status == OK).any():
        why = "the fit has no cell after exposure"
        if cells.post.any():
            why = f"no cell after exposure has an estimate ({cells.status[cells.post][0]})"
        return _Pooled(
            pd.DataFrame(np.nan, [0], _COLUMNS), "", f"There is no pooled effect, as {why}."
        )
    pooled = fit.aggregate("pooled")
    row = pooled.to_frame().drop(columns="aggregate")
    if not fit._facts.specification.one_ratio:
        return _Pooled(row)
    return _Pooled(row, display.sets(pooled.anderson_rubin(), None)[0])


def _of_one(fit: jidid.Fit) -> tuple[pd.DataFrame, list[str]]:
    pooled, footer = _pooled(fit), []
    frames = [pooled.row.assign(event_time=np.nan, row="pooled")]
    if pooled.why_none:
        footer.append(pooled.why_none)
    else:
        frames.append(_event_study(fit))
    if pooled.anderson_rubin:
        level = f"{100 * fit.level:g}%"
        footer.append(f"Anderson-Rubin {level} set of the pooled effect: {pooled.anderson_rubin}")
    frame, keys = pd.concat(frames, ignore_index=True), ["row", "event_time"]
    footer += [*_effective_clusters(fit), *_pretest(fit)]
    return frame[[*keys, *frame.columns.drop(keys)]], footer


def _event_study(fit: jidid.Fit) -> pd.DataFrame:
    study = fit.aggregate("dynamic")
    rows, leads, base = [study.to_frame()], study._leads(), study._base()
    if leads is not None:
        rows.insert(0, _lead_rows(fit, leads))
        if base is not None:
            rows.append(pd.DataFrame({"event_time": [base]}))
    frame = pd.concat(rows).sort_values("event_time")
    names = [
        f"event {show(time)} (base)" if time == base else f"event {show(time)}"
        for time in frame["event_time"]
    ]
    return frame.assign(row=names)


def _lead_rows(fit: jidid.Fit, leads: Aggregation) -> pd.DataFrame:
    """Before exposure there is no ratio, so its two sides stand for it."""
    top, bottom = leads.parts(fit._record.state)
    if fit._facts.specification.ratio:
        return pd.DataFrame({"event_time": leads.labels, **side_columns(top, bottom)})
    return pd.DataFrame({"event_time": leads.labels, **top.columns(fit.level), "df": top.df})


def _effective_clusters(fit: jidid.Fit) -> list[str]:
    """Each cohort's in its smallest cell, and the controls' in theirs."""
    cells = fit._record.cells
    cells = cells.take(~cells.failed)
    if not len(cells):
        return []
    exposed, controls = cells.clusters.T
    sizes = pd.Series(exposed, cells.cohort).groupby(level=0, observed=True).min()
    each = (f"{show(cohort)} ({size:,.0f})" for cohort, size in sizes.items())
    cohorts = f"cohort{'s' if len(sizes) > 1 else ''} {listing(each, _MOST_COHORTS_IN_FOOTER)}"
    if np.isinf(controls.min()):  # a slope has no side of controls
        return [f"Effective clusters: {cohorts}"]
    return [f"Effective clusters: {cohorts}; controls {controls.min():,.0f}"]


def _pretest(fit: jidid.Fit) -> list[str]:
    """What it found, and then what it could have found."""
    specification = fit._facts.specification
    if specification.rebase == "efficient":
        return ["Pretest: none, as rebasing has used up the placebo cells."]
    if not fit._record.cells.placebo.any():
        return ["Pretest: none, as the fit has no placebo cells."]
    try:
        tests = fit.pretest()
    except InputError as error:
        return [f"Pretest: none. {error.cause}"]
    if specification.rebase == "trend" and not tests["df"].any():
        return ["Pretest: none, as each cohort's trend passes through its only placebo cell."]
    if specification.one_ratio:
        p_values = tests["p_value"].items()
        found = "; ".join(f"{name.replace('_', ' ')} {display.p_is(p)}" for name, p in p_values)
    else:
        tests = tests[:1]
        found = display.p_is(tests["p_value"].iloc[0])
    line = f"Pretest ({' and '.join(tests['test'].unique())}): {found}"
    return [line, *_power(fit, tests["detectable_drift"].iloc[0])]


def _power(fit: jidid.Fit, drift: float) -> list[str]:
    if np.isnan(drift):
        return []
    if np.isinf(drift):
        return ["It cannot detect a steady drift, which rebasing has taken out of these cells."]
    cells = fit._record.cells
    known = np.concatenate([cells.event_time, cells.base_event_time])
    by_ones = np.isclose(np.diff(np.unique(known)), 1).all()
    step = "a period" if by_ones else "a unit of event time"
    if fit._facts.specification.control == "dose":
        step += " and unit of dose"
    size = display.drift(drift)
    return [f"It would detect a steady drift in the outcome of {size} {step} 80% of the time."]


def _of_parts(fits: jidid.Fits) -> tuple[pd.DataFrame, list[str], list[Note]]:
    rows, footer, notes = [], [], []
    for label, fit in fits.items():
        with collecting() as raised:
            pooled, lines = _pooled(fit), _pretest(fit)
        pretest = ". ".join(lines) if len(fits) <= _MOST_PARTS_WITH_DRIFT else lines[0]
        notes.append(raised)
        name = display.label(label)
        rows.append(pooled.row.assign(row=f"pooled: {name}"))
        found = pooled.anderson_rubin and f"Anderson-Rubin set: {pooled.anderson_rubin}."
        footer.append(" ".join(filter(None, [f"{name}.", pooled.why_none, found, pretest])))
    if len(fits) > _MOST_PARTS_IN_FOOTER:
        footer = ["Each has its pretest in its own summary."]
    frame = pd.concat(rows, ignore_index=True)
    return frame[["row", *frame.columns.drop("row")]], footer, fits._record.by_part(notes)
