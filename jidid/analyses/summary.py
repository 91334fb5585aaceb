"""A fit on one screen."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, JididWarning, counted, listing, show
from jidid.inference.aggregation import Aggregation
from jidid.report import display, tables
from jidid.report.notes import gravest_first
from jidid.report.sheet import Sheet, rows_of
from jidid.results.record import Record
from jidid.results.result import part_columns

LINES = 45
_FEWEST_ROWS = 9  # of the event study, however many notes there are
_MOST_NOTES = 6  # while rows are left out
_COLUMNS = ["estimate", "se", "ci_low", "ci_high", "p_value", "df"]


@dataclass(frozen=True, eq=False, repr=False)
class Summary(tables.Tabular):
    """The result of `Fit.summary`. `notes` has them all, gravest first."""

    notes: tuple[str, ...]
    _record: Record
    _title: str
    _frame: pd.DataFrame
    _footer: list[str]

    def to_frame(self) -> pd.DataFrame:
        """The pooled effect, and the event study with its leads. `Fits` has each pooled one."""
        return self._frame.copy()

    def _sheet(self, digits: int | None = None) -> Sheet:
        """With as many rows and notes as there is room for."""
        header = [textwrap.shorten(line, 2 * tables.WIDTH - 20) for line in self._record.header()]
        notes = [textwrap.shorten(note, 4 * tables.WIDTH) for note in self.notes]
        rows, said = len(self._frame), len(notes)
        while True:
            sheet = self._cut(header, rows, notes[:said], digits)
            excess = tables.as_text(sheet).count("\n") + 1 - LINES
            if excess <= 0 or (rows, said) == (1, 0):
                return sheet
            if said > _MOST_NOTES or (said and rows <= _FEWEST_ROWS):
                said -= 1
            else:
                rows = max(rows - excess, min(rows - 1, _FEWEST_ROWS), 1)

    def _cut(self, header: list[str], rows: int, notes: list[str], digits: int | None) -> Sheet:
        frame, record = self._frame, self._record
        distance = (
            (frame["event_time"] + 0.5).abs().fillna(0)
            if "event_time" in frame
            else frame.index.to_series()
        )
        frame = frame.loc[distance.nsmallest(rows).index.sort_values()]
        body = display.estimates(frame, ["row"], record.level, record.form, digits)
        body = body.rename(columns={"row": ""})
        body[""] = [textwrap.shorten(name, 30, placeholder="...") for name in body[""]]
        for name in ("df", "p", "reduced form (se)", "se", "first stage (se)"):
            if (
                sum(2 + max(map(len, column)) for column in zip(*rows_of(body), strict=True))
                > tables.WIDTH + 2
            ):
                body = body.drop(columns=name, errors="ignore")
        hidden = {"row": len(self._frame) - rows, "note": len(self.notes) - len(notes)}
        more = " and ".join(
            counted(count, f"more {noun}") for noun, count in hidden.items() if count
        )
        footer = [*self._footer, *[f"Not shown: {more}."] * bool(more)]
        return Sheet(self._title, header, body, footer, notes, rules=[1] * ("event_time" in frame))


def summarise(result: Any) -> Summary:
    """Of a `Fit` or `Fits`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JididWarning)
        frame, footer = _several(result) if isinstance(result, Mapping) else _one(result)
    raised = [str(each.message) for each in caught]
    notes = gravest_first([*result.notes, *raised])
    part = result._record.parts[0]
    title = result._axis() + f" ({part})" * bool(part.key and not isinstance(result, Mapping))
    return Summary(tuple(notes), result._record, title, frame, footer)


def _pooled(fit: Any) -> tuple[pd.DataFrame, str]:
    """The row, and its Anderson-Rubin set."""
    try:
        pooled = fit.aggregate("pooled")
    except InputError:
        return pd.DataFrame(np.nan, [0], _COLUMNS), ""
    found = display.sets(pooled.anderson_rubin(), None)[0] if fit._record.form == "ratio" else ""
    return pooled.to_frame().drop(columns="aggregate"), found


def _one(fit: Any) -> tuple[pd.DataFrame, list[str]]:
    record, (pooled, found) = fit._record, _pooled(fit)
    frames, footer = [pooled.assign(event_time=np.nan, row="pooled")], []
    if found:
        footer.append(f"Anderson-Rubin {100 * fit.level:g}% set of the pooled effect: {found}")
    if pooled["estimate"].notna().all():
        study = fit.aggregate("dynamic")
        rows, leads = study.to_frame(), study._leads()
        if leads is not None:
            rows = pd.concat([_lead_rows(record, leads), rows])
        if (base := study._base()) is not None and leads is not None:
            rows = pd.concat([rows, pd.DataFrame({"event_time": [base]})])
        rows = rows.sort_values("event_time")
        names = [f"event {show(time)}" + " (base)" * (time == base) for time in rows["event_time"]]
        frames.append(rows.assign(row=names))
    cells = record.cells
    sizes = pd.Series(cells.clusters[:, 0], cells.cohort).groupby(level=0, observed=True).max()
    listed = listing((f"{show(cohort)} ({size:,.0f})" for cohort, size in sizes.items()), 6)
    footer.append(
        f"Effective clusters: cohort{'s' * (len(sizes) > 1)} {listed}; controls "
        f"{cells.clusters[:, 1].min():,.0f}"
    )
    frame = pd.concat(frames, ignore_index=True)
    keys = ["row", "event_time"]
    return frame[[*keys, *frame.columns.drop(keys)]], [*footer, _pretest(fit)]


def _lead_rows(record: Record, leads: Aggregation) -> pd.DataFrame:
    top, bottom = leads.parts(record.state)
    if record.form == "level":
        return pd.DataFrame({"event_time": leads.labels, **top.columns(record.level), "df": top.df})
    return pd.DataFrame({"event_time": leads.labels, **part_columns(top, bottom)})


def _pretest(fit: Any) -> str:
    try:
        tests = fit.pretest()
    except InputError:
        return "Pretest: none, as the fit has no placebo cells."
    tests = tests if fit._record.form == "ratio" else tests[:1]
    each = [
        f"{name.replace('_', ' ')} " * (len(tests) > 1) + display.p_is(p)
        for name, p in tests["p_value"].items()
    ]
    return f"Pretest ({' and '.join(tests['test'].unique())}): {'; '.join(each)}"


def _several(fits: Any) -> tuple[pd.DataFrame, list[str]]:
    rows, footer = [], []
    for name, fit in fits.items():
        pooled, found = _pooled(fit)
        rows.append(pooled.assign(row=f"pooled: {display.label(name)}"))
        footer.append(
            f"{display.label(name)}. "
            + f"Anderson-Rubin set: {found}. " * bool(found)
            + _pretest(fit)
        )
    frame = pd.concat(rows, ignore_index=True)
    if len(fits) > 8:
        footer = ["Each has its pretest in its own summary."]
    return frame[["row", *frame.columns.drop("row")]], footer
