"""A regression table: a column for each result, with standard errors under the estimates."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.notes import merged
from jidid.report import display, wording
from jidid.report.sheet import Sheet
from jidid.specification import TWFE_METHOD, Facts

_WRAP = 16  # characters of the design to a line


class Entry(NamedTuple):
    """One estimate. `keys` names what identifies its row, such as event time, and `at` has that."""

    name: Any
    estimate: float
    se: float
    p_value: float
    keys: tuple[str, ...] = ()
    at: tuple[Any, ...] = ()


class Column(NamedTuple):
    entries: Sequence[Entry]
    overall: Entry | None
    first_stage: Entry | None
    facts: Facts
    aggregate: str | None  # its kind


# A row is its label, and how many rows above it in the same column have that label too.
Row = tuple[str, int]
Block = dict[Row, list[str]]  # one column's lines, in some rows
Labeller = Callable[[Any], str]


def sheet(
    columns: Mapping[str, Column],
    digits: int | None,
    stars: Sequence[float],
    labels: Mapping[Any, str],
) -> Sheet:
    def label(name: Any) -> str:
        return str(labels.get(name, name))

    listed = list(columns.values())
    entries = [_by_row(column, label) for column in listed]
    estimates, first_stages = list[Block](), list[Block]()
    for column, by_row in zip(listed, entries, strict=True):
        number = _number_format(column, digits)
        estimates.append({row: _lines(entry, number, stars) for row, entry in by_row.items()})
        first_stages.append(_first_stage(column.first_stage, number, stars, label))
    designs = [_design(column, label) for column in listed]

    body, rules = list[list[str]](), []
    for rows, blocks in (
        (_in_order(entries), estimates),
        (_merged_order(first_stages), first_stages),
        (_merged_order(designs), designs),
    ):
        if rows and body:
            rules.append(len(body))
        for row in rows:
            lines = (block.get(row, ()) for block in blocks)
            body += map(list, zip_longest([row[0]], *lines, fillvalue=""))

    footer = ["Standard errors in parentheses."]
    if stars:
        footer.append("; ".join(f"{'*' * n} p < {p:g}" for n, p in enumerate(stars, 1)) + ".")
    notes = merged({name: column.facts.notes for name, column in columns.items()}, prefix="")
    frame = pd.DataFrame(body, columns=["", *map(label, columns)])
    return Sheet("", [], frame, footer, notes, rules=rules, centred=True)


def _by_row(column: Column, label: Labeller) -> dict[Row, Entry]:
    seen, rows = Counter[str](), {}
    for entry in filter(None, [*column.entries, column.overall]):
        name = label(entry.name)
        rows[name, seen[name]] = entry
        seen[name] += 1
    return rows


def _merged_order(columns: Sequence[Mapping[Any, Any]]) -> list[Any]:
    """Every column's rows. A new one goes before the first row that follows it in its column."""
    order: list[Hashable] = []
    for column in columns:
        position = len(order)
        for row in reversed(list(column)):
            if row in order:
                position = order.index(row)
            else:
                order.insert(position, row)
    return order


def _in_order(columns: Sequence[dict[Row, Entry]]) -> list[Row]:
    """Rows of one kind together, times in their order, and the overall estimates last."""
    entries = {row: entry for column in columns for row, entry in column.items()}
    kinds = dict.fromkeys(entry.keys for column in columns for entry in column.values())
    order = []
    for keys in sorted(kinds, key=lambda keys: not keys):
        rows = [row for row in _merged_order(columns) if entries[row].keys == keys]
        if not any(isinstance(value, str) for row in rows for value in entries[row].at):
            with suppress(TypeError):  # one column's periods may be dates, and another's numbers
                rows = sorted(rows, key=lambda row: entries[row].at)
        order += rows
    return order


def _number_format(column: Column, digits: int | None) -> display.Format:
    """One for a column, which also shows two figures of the first stage's error."""
    errors = display.precision(
        [entry.estimate for entry in column.entries], [entry.se for entry in column.entries]
    )
    if column.first_stage is not None and column.first_stage.se > 0:
        errors = np.minimum(errors, 10 * column.first_stage.se)
    return display.number_format(errors, digits)


def _lines(entry: Entry, number: display.Format, stars: Sequence[float]) -> list[str]:
    """The estimate and its error, each with room for the stars, so that their digits line up."""
    room = len(stars) or 1
    marks = "*" * sum(entry.p_value < level for level in stars)
    error = "" if np.isnan(entry.se) else f"({number(entry.se)})" + " " * (room - 1)
    return [number(entry.estimate) + marks.ljust(room), error]


def _first_stage(
    entry: Entry | None, number: display.Format, stars: Sequence[float], label: Labeller
) -> Block:
    if entry is None:
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        strength = np.divide(entry.estimate, entry.se) ** 2
    return {
        (label(entry.name), 0): _lines(entry, number, stars),
        (label("First-stage F"), 0): [display.strength(strength)],
    }


def _design(column: Column, label: Labeller) -> Block:
    specification, (sample,) = column.facts.specification, column.facts.samples
    covariates = specification.covariates or ["none"]
    if isinstance(covariates, str):
        covariates = re.split(r"\s*\+\s*(?![^()]*\))", covariates)  # not within brackets
    outcomes = specification.outcome
    estimator = [specification.method]
    if column.aggregate:
        estimator.append(column.aggregate)
    if specification.rebase:
        estimator.append(f"rebased: {specification.rebase}")
    if specification.composition == "changing":
        estimator.append("changing composition")
    if specification.overlap == "drop":
        estimator.append("common support")
    scope = " in all subgroups" if sample.all_subgroups else ""
    twfe = specification.method == TWFE_METHOD
    rows = {
        # Only a difference of two outcomes has a list of them.
        "Outcome": " - ".join(map(label, outcomes if isinstance(outcomes, list) else [outcomes])),
        "Observations": f"{sample.used.rows:,}{scope}",
        "Clusters": f"{sample.used.clusters:,}{scope}",
        "Observations, first stage": ""
        if sample.treatment is None
        else f"{sample.treatment.used.rows:,}",
        "Instrument": label(specification.instrument) if specification.by_moves else "",
        "Events": wording.moves(specification),
        "Group effects": ""
        if specification.absorb is None
        else label(wording.name_of(specification.absorb)),
        "Controls": "all others" if twfe else wording.controls(specification),
        "Covariates": ", ".join(map(label, covariates)),
        "Weights": "" if specification.weights is None else label(specification.weights),
        "Estimator": ", ".join(estimator),
        "Inference": column.facts.inference.kind,
    }
    return {
        (label(name), 0): textwrap.wrap(text, _WRAP, break_long_words=False)
        for name, text in rows.items()
        if text
    }
