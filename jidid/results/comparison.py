"""Several results together: side by side in a table, or overlaid in a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import InputError, check_choice, check_flag, check_integer, naming
from jidid.notes import as_strings
from jidid.report import comparison, display, plots, tables
from jidid.report.comparison import BENEATH, Column, Entry, Style
from jidid.report.markup import joined
from jidid.report.sheet import Sheet
from jidid.results.aggregate import Aggregate
from jidid.results.fit import Fit
from jidid.results.fits import Aggregates, Fits
from jidid.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS = (0.1, 0.05, 0.01)
_NUMBERS = ["estimate", "se", "ci_low", "ci_high", "p_value"]


class _Panel(NamedTuple):
    name: str
    given: dict[str, Result]
    shown: dict[str, Result]  # a fit's pooled effect stands for it


@dataclass(frozen=True, eq=False, repr=False)
class Table(tables.Tabular):
    """The result of `jidid.table`: a regression table, with a column for each result.

    Below the estimates come the first stage, its F statistic, and each column's own sample and
    design. Print the table to read it. `to_latex`, `to_docx` and `to_xlsx` write it for LaTeX, Word
    and Excel, and `to_frame` has the numbers before they were rounded.
    """

    _panels: list[_Panel]
    _titled: bool  # whether the user asked for panels
    _style: Style

    @property
    def notes(self) -> tuple[str, ...]:
        """The notes of all the results. One that holds for only some columns names them."""
        return as_strings(self._sheet().notes)

    def to_frame(self) -> pd.DataFrame:
        """Each result's whole frame, unrounded, one below the other.

        `model` has the column's heading, and `row` names the row. A fit gives its pooled effect and
        then its cells. If the table has panels, their names come first, in `panel`.
        """
        frames = []
        for at, panel in enumerate(self._panels, 1):
            for name, given in panel.given.items():
                shown = panel.shown[name]
                for result in [given] if given is shown else [shown, given]:
                    frame = result.to_frame()
                    rows = display.row_names(frame, list(result._keys()))
                    frame = frame.assign(model=str(name), row=rows)
                    frames.append(
                        frame.assign(panel=str(panel.name or at)) if self._titled else frame
                    )
        frame = pd.concat(frames, ignore_index=True)
        keys = ["panel", "model", "row"] if self._titled else ["model", "row"]
        return frame[[*keys, *frame.columns.difference(keys, sort=False)]]

    def _sheet(self, digits: int | None = None) -> Sheet:
        panels = [
            (panel.name, {name: _column(result) for name, result in panel.shown.items()})
            for panel in self._panels
        ]
        style = self._style if digits is None else self._style._replace(digits=digits)
        return comparison.sheet(panels, style, titled=self._titled)


def table(
    results: Any,
    *,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    labels: Mapping[Any, str] | None = None,
    cells: bool = False,
    beneath: str | Sequence[str] = "se",
    panels: bool = False,
) -> Table:
    """A regression table, with a column for each fit or aggregate.

    A fit shows its pooled effect, and any other result shows all of its rows.

    >>> models = {"Adjusted": fit, "TWFE": fit.twfe()}
    >>> jidid.table(models, stars=True).to_latex("main.tex")
    >>> jidid.table({"Men": men, "Women": women}, panels=True).to_docx("by_sex.docx")

    Args:
        results: one result, a list of them, or a dict from column headings to them. A fit of
            several outcomes or groups gives a column to each.
        digits: the number of decimals. By default, each column gets what its errors call for.
        stars: True marks p-values under 0.1, 0.05 and 0.01. Or give up to three levels of your own.
        labels: a dict from names to what the table should call them. It applies to variables, rows,
            columns and panels. Labels are plain text, unless they are marked with `jidid.Latex`.
        cells: whether to show each fit's cells, in place of its pooled effect.
        beneath: what goes under each estimate. It is "se" for the standard error, "interval" for
            the confidence interval at the fit's `level`, "p_value", or a list of these.
        panels: whether each entry of `results` is a panel, and so is itself a list or a dict of
            results. Panels stand one below the other, and share the columns with the same heading.
            A fit of several outcomes gives a panel to each, with any groups as its columns.
    """
    check_flag("panels", panels)
    if digits is not None:
        check_integer("digits", digits, 0, display.MOST_DIGITS)
    names = {display.label(name): label for name, label in dict(labels or {}).items()}
    style = Style(digits, _star_levels(stars), names, _kinds_beneath(beneath))
    found = []
    for name, members in _in_panels(results) if panels else [("", results)]:
        with naming(f"In panel {name}" if name else ""):
            given = _columns(members)
            found.append(_Panel(name, given, given if cells else _pooled(given)))
    return Table(found, panels, style)


def plot(results: Any, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
    """Draw several results on the same axes, such as an event study with and without covariates.

    >>> jidid.plot({"Adjusted": fit.aggregate(), "Unadjusted": unadjusted.aggregate()})

    Args:
        results: fits, or aggregates of one kind, as a list or as a dict from legend labels to them.
        ax: the matplotlib axes to draw on. By default new ones are made. They are returned.
        bands: whether to add each result's simultaneous band, which covers all of its rows at once.
        window: the lowest and the highest event time to show.
    """
    named = _labelled(results)
    if any(isinstance(result, Mapping) for result in named.values()):
        raise InputError(plots.UNLIKE_ROWS)
    return plots.overlay({name: each._picture(window, bands) for name, each in named.items()}, ax)


def _in_panels(results: Any) -> list[tuple[str, Any]]:
    """Each panel's name and results."""
    if isinstance(results, Fits | Aggregates) and len(results._record.parts[0].key) > 1:
        by_first: dict[Any, dict[Any, Result]] = {}
        for (first, *others), member in results.items():
            by_first.setdefault(first, {})[tuple(others)] = member
        results = by_first
    if isinstance(results, Mapping) and results:
        return [(display.label(name), members) for name, members in results.items()]
    if isinstance(results, list | tuple) and results:
        return [("", members) for members in results]
    raise InputError(
        "Panels need several results: a list of panels, a dict from their names to them, or a fit "
        "of several outcomes or groups."
    )


def _columns(results: Any) -> dict[str, Result]:
    entries = results.values() if isinstance(results, Mapping) else results
    if isinstance(results, dict | list | tuple) and any(
        isinstance(each, dict | list | tuple) for each in entries
    ):
        raise InputError(
            "A column takes one fit or aggregate, and was given several.",
            advice="For panels one below the other, pass panels=True and nest the results once.",
        )
    named, given = dict[str, Result](), _labelled(results)
    for name, result in given.items():
        if isinstance(result, Mapping):
            prefix = [name, " "] if len(given) > 1 else []
            named |= {joined(*prefix, display.label(key)): each for key, each in result.items()}
        else:
            named[name] = result
    return named


def _pooled(columns: dict[str, Result]) -> dict[str, Result]:
    shown = dict(columns)
    for name, result in columns.items():
        if isinstance(result, Fit):
            with naming(f"In column {name}"):
                shown[name] = result.aggregate("pooled")
    return shown


def _labelled(results: Any) -> dict[str, Result]:
    """Results by name, from a mapping, a list or a single one."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise InputError("Pass fits or aggregates, as a list or as a dict from names to them.")
    return {display.label(name): result for name, result in results.items()}


def _kinds_beneath(beneath: Any) -> list[str]:
    kinds = list(beneath) if isinstance(beneath, list | tuple) and beneath else [beneath]
    for kind in kinds:
        check_choice("beneath", kind, BENEATH)
    return list(dict.fromkeys(kinds))


def _star_levels(stars: Any) -> list[float]:
    if isinstance(stars, bool | np.bool_):
        return list(_STARS) if stars else []
    levels = np.ravel(stars)
    if levels.dtype.kind != "f" or len(levels) > 3 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"stars={stars!r} must be True, False, or up to three levels, as in [0.05, 0.01]."
        )
    return sorted(levels.tolist(), reverse=True)


def _column(result: Result) -> Column:
    frame, keys = result.to_frame().dropna(subset="estimate"), list(result._keys())
    numbers = frame[_NUMBERS].to_numpy().tolist()
    values = list(zip(*(frame[key] for key in keys), strict=True))
    one_number, overall = keys in (["aggregate"], ["estimator"]), None
    names: list[Any]
    if one_number:
        name = result._quantity()
        names = [result._facts.specification.treatment if name == "LATT" else name] * len(frame)
    elif keys == ["term"]:
        names = list(frame["term"])
    else:
        names = display.row_names(frame, keys)
    if isinstance(result, Aggregate) and not one_number and np.isfinite(result.overall.estimate):
        overall = Entry("Overall", *result.overall)
    entries = [
        Entry(name, *row)._replace(keys=tuple(keys), at=key)
        for name, row, key in zip(names, numbers, values, strict=True)
    ]
    first_stage = None
    if (found := result._first_stage()) is not None:
        row = {name: column[0] for name, column in found.columns(result.level).items()}
        first_stage = Entry("First stage", **row)
    kind = result.kind if isinstance(result, Aggregate) else None
    if kind and not one_number and result._of != "estimate":  # its rows' names do not say so
        kind = f"{kind}, {result._of.replace('_', ' ')}"
    return Column(entries, overall, first_stage, result._facts, kind)
