"""A regression table: several results side by side."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.report import display, tables, wording
from jidid.report.sheet import Sheet


def labelled(results: Any) -> dict[str, Any]:
    """Results by name, from a mapping, a list or a single one."""
    if not isinstance(results, Mapping):
        listed = results if isinstance(results, list | tuple) else [results]
        results = {f"({at})": result for at, result in enumerate(listed, 1)}
    if not results or not all(hasattr(result, "bands") for result in results.values()):
        raise InputError("Pass fits or aggregates, as a list or as a dict from names to them.")
    return {display.label(name): result for name, result in results.items()}


_STARS = (0.1, 0.05, 0.01)
_WRAP = 16  # characters of covariates to a line


@dataclass(frozen=True, eq=False, repr=False)
class Table(tables.Tabular):
    """A column for each result, with standard errors under the estimates."""

    _results: dict[str, Any]  # as they were given
    _shown: dict[str, Any]
    _digits: int | None
    _stars: Sequence[float]
    _labels: Mapping[Any, str]

    def to_frame(self) -> pd.DataFrame:
        """Each result's whole frame, unrounded, under its `model`. A fit adds its pooled row."""
        frames = []
        for name, result in self._results.items():
            both = [result] if result is self._shown[name] else [self._shown[name], result]
            for each in both:
                frame = each.to_frame()
                frames.append(
                    frame.assign(model=name, row=display.row_names(frame, list(each._keys())))
                )
        frame = pd.concat(frames, ignore_index=True)
        return frame[["model", "row", *frame.columns.difference(["model", "row"], sort=False)]]

    def _label(self, name: Any) -> str:
        return str(self._labels.get(name, name))

    def _sheet(self, digits: int | None = None) -> Sheet:
        digits, results = self._digits if digits is None else digits, self._shown.values()
        numbers = [_number_format(result, digits) for result in results]
        blocks = [
            list(map(block, results, numbers)) for block in (self._estimates, self._first_stage)
        ]
        blocks.append(list(map(self._design, results)))
        body, rules = list[list[str]](), []
        for block in blocks:
            rows = sorted(dict.fromkeys(row for own in block for row in own), key="Overall".__eq__)
            rules += [len(body)] * bool(rows and body)
            for row in rows:
                lines = zip_longest(
                    [self._label(row)], *(own.get(row, ()) for own in block), fillvalue=""
                )
                body += map(list, lines)

        footer = ["Standard errors in parentheses."]
        footer += [
            "; ".join(f"{'*' * n} p < {p:g}" for n, p in enumerate(self._stars, 1)) + "."
        ] * bool(self._stars)
        notes = []
        for note in dict.fromkeys(note for result in results for note in result.notes):
            where = [name for name, result in self._shown.items() if note in result.notes]
            notes.append(note if len(where) == len(results) else f"{', '.join(where)}: {note}")
        frame = pd.DataFrame(body, columns=["", *map(self._label, self._shown)])
        return Sheet("", [], frame, footer, notes, rules=rules, centred=True)

    def _pair(
        self, number: Callable[[float], str], estimate: float, se: float, p_value: float
    ) -> list[str]:
        stars, room = "*" * sum(p_value < each for each in self._stars), len(self._stars) or 1
        return [
            number(estimate) + stars.ljust(room),
            f"({number(se)})".ljust(len(number(se)) + 1 + room) * bool(se >= 0),
        ]

    def _estimates(self, result: Any, number: Callable[[float], str]) -> dict[str, list[str]]:
        frame, keys = result.to_frame().dropna(subset="estimate"), list(result._keys())
        single = keys in (["aggregate"], ["estimator"])
        names = list(frame["term"]) if keys == ["term"] else display.row_names(frame, keys)
        if single:
            effect = result._quantity() == "LATT"
            names = [result.options["treatment"] if effect else result._quantity()][: len(frame)]
        numbers = frame[["estimate", "se", "p_value"]].to_numpy().tolist()
        if hasattr(result, "overall") and not single and np.isfinite(result.overall.estimate):
            names, numbers = (
                [*names, "Overall"],
                [*numbers, [*result.overall[:2], result.overall.p_value]],
            )
        return {name: self._pair(number, *own) for name, own in zip(names, numbers, strict=True)}

    def _first_stage(self, result: Any, number: Callable[[float], str]) -> dict[str, list[str]]:
        if (found := result._first_stage()) is None:
            return {}
        own = {name: column[0] for name, column in found.columns(result.level).items()}
        pair = self._pair(number, own["estimate"], own["se"], own["p_value"])
        with np.errstate(divide="ignore"):
            return {
                "First stage": pair,
                "First-stage F": [display.strength((own["estimate"] / own["se"]) ** 2)],
            }

    def _design(self, result: Any) -> dict[str, list[str]]:
        options, used = result.options, result.sample.iloc[0]
        covariates = options["covariates"] or ["none"]
        covariates = (
            re.split(r"\s*\+\s*(?![^()]*\))", covariates)
            if isinstance(covariates, str)
            else covariates
        )
        kind = getattr(result, "kind", None)
        estimator = [
            options["method"],
            kind,
            options.get("rebase") and f"rebased: {options['rebase']}",
        ]
        estimator.append(
            "changing composition" if options.get("composition") == "changing" else None
        )
        rows = {
            "Outcome": self._label(wording.name_of(options["outcome"])),
            "Observations": f"{used['rows']:,}",
            "Clusters": f"{used['clusters']:,}",
            "Controls": "all others"
            if options["method"] == "twfe"
            else wording.CONTROLS[options["control"]],
            "Covariates": ", ".join(map(self._label, covariates)),
            "Weights": "" if options["weights"] is None else self._label(options["weights"]),
            "Estimator": ", ".join(filter(None, estimator)),
            "Inference": result.inference,
        }
        return {
            name: textwrap.wrap(text, _WRAP, break_long_words=False)
            for name, text in rows.items()
            if text
        }


def _number_format(result: Any, digits: int | None) -> Callable[[float], str]:
    """One for a column, fine enough to show two figures of the first stage's error."""
    errors, stage = result._estimates().se, result._first_stage()
    if stage is not None and stage.se[0] > 0:
        errors = np.minimum(errors, 10 * stage.se[0])
    return display.number_format(errors, digits)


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
    named, given = {}, labelled(results)
    for name, result in given.items():
        if not isinstance(result, Mapping):
            named[name] = result
        else:
            prefix = f"{name} " * (len(given) > 1)
            named |= {prefix + display.label(key): member for key, member in result.items()}
    levels = np.ravel(_STARS * bool(stars) if isinstance(stars, bool | np.bool_) else stars)
    if levels.dtype.kind != "f" or len(levels) > 3 or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"stars={stars!r} must be True, False, or up to three levels, as in [0.05, 0.01]."
        )
    shown = {
        n: r.aggregate("pooled") if hasattr(r, "aggregate") and not cells else r
        for n, r in named.items()
    }
    return Table(named, shown, digits, sorted(levels.tolist(), reverse=True), dict(labels or {}))
