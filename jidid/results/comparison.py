"""Several results together: side by side in a table, or overlaid in a plot."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, naming
from jidid.report import comparison, display, plots, tables
from jidid.report.comparison import Column, Entry
from jidid.report.sheet import Sheet
from jidid.results.aggregate import Aggregate
from jidid.results.fit import Fit
from jidid.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STARS = (0.1, 0.05, 0.01)


@dataclass(frozen=True, eq=False, repr=False)
class Table(tables.Tabular):
    """The result of `jidid.table`: a column for each result, with errors under the estimates.

    Below the estimates come the first stage, its F, and each column's own sample and design. Print
    it, or set it with `to_latex`, `to_html`, `to_markdown` or `to_text`, each of which takes a
    path. `to_frame` and `to_csv` have the unrounded numbers.
    """

    _given: dict[str, Result]
    _shown: dict[str, Result]  # a fit's pooled effect stands for it
    _digits: int | None
    _stars: Sequence[float]
    _labels: Mapping[Any, str]

    def to_frame(self) -> pd.DataFrame:
        """Each result's whole frame, unrounded, under its `model`. A fit adds its pooled row."""
        frames = []
        for name, given in self._given.items():
            shown = self._shown[name]
            for result in [given] if given is shown else [shown, given]:
                frame = result.to_frame()
                rows = display.row_names(frame, list(result._keys()))
                frames.append(frame.assign(model=name, row=rows))
        frame = pd.concat(frames, ignore_index=True)
        return frame[["model", "row", *frame.columns.difference(["model", "row"], sort=False)]]

    def _sheet(self, digits: int | None = None) -> Sheet:
        columns = {name: _column(result) for name, result in self._shown.items()}
        digits = self._digits if digits is None else digits
        return comparison.sheet(columns, digits, self._stars, self._labels)


def table(
    results: Any,
    *,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    labels: Mapping[Any, str] | None = None,
    cells: bool = False,
) -> Table:
    """A regression table, with a column for each fit or aggregate.

    >>> jidid.table({"DR": dr, "IPW": ipw, "TWFE": dr.twfe()}, stars=True).to_latex("main.tex")

    Args:
        results: a list, or a dict from column headings to them. `Fits` gives a column to each.
        digits: the number of decimals; by default it suits each column.
        stars: True marks p under 0.1, 0.05 and 0.01; or give the levels.
        labels: what to call variables, rows and columns.
        cells: show each fit's cells, in place of its pooled effect.
    """
    named, given = dict[str, Result](), _labelled(results)
    for name, result in given.items():
        if isinstance(result, Mapping):
            prefix = f"{name} " if len(given) > 1 else ""
            named |= {prefix + display.label(key): member for key, member in result.items()}
        else:
            named[name] = result
    shown = dict(named)
    for name, result in named.items():
        if isinstance(result, Fit) and not cells:
            with naming(f"In column {name}"):
                shown[name] = result.aggregate("pooled")
    return Table(named, shown, digits, _star_levels(stars), dict(labels or {}))


def plot(results: Any, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
    """Overlay fits, or aggregates of one kind: a list, or a dict from legend labels to them.

    `window` keeps the event times from low to high.
    """
    named = _labelled(results)
    if any(isinstance(result, Mapping) for result in named.values()):
        raise InputError(plots.UNLIKE_ROWS)
    return plots.overlay({name: each._picture(window, bands) for name, each in named.items()}, ax)


def _labelled(results: Any) -> dict[str, Result]:
    """Results by name, from a mapping, a list or a single one."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(listed, 1)}
    if not results or not all(isinstance(result, Result) for result in results.values()):
        raise InputError("Pass fits or aggregates, as a list or as a dict from names to them.")
    return {display.label(name): result for name, result in results.items()}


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
    numbers = frame[["estimate", "se", "p_value"]].to_numpy().tolist()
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
        estimate, se, *_, p_value = result.overall
        overall = Entry("Overall", estimate, se, p_value)
    entries = [
        Entry(name, estimate, se, p_value, tuple(keys), key)
        for name, (estimate, se, p_value), key in zip(names, numbers, values, strict=True)
    ]
    first_stage = None
    if (found := result._first_stage()) is not None:
        row = {name: column[0] for name, column in found.columns(result.level).items()}
        first_stage = Entry("First stage", row["estimate"], row["se"], row["p_value"])
    kind = result.kind if isinstance(result, Aggregate) else None
    return Column(entries, overall, first_stage, result._facts, kind)
