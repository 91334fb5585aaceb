"""A regression table: a column for each result, in one panel or in several."""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from itertools import zip_longest
from string import ascii_uppercase
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.notes import Note, merged
from jidid.report import display, wording
from jidid.report.markup import Latex, joined
from jidid.report.sheet import Sheet
from jidid.specification import TWFE_METHOD, Facts

_WRAP = 16  # characters of the design to a line
BENEATH = ("se", "interval", "p_value")


class Entry(NamedTuple):
    """One estimate. `keys` names what identifies its row, such as event time, and `at` has that."""

    name: Any
    estimate: float
    se: float
    ci_low: float
    ci_high: float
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


class Style(NamedTuple):
    """The user's choices."""

    digits: int | None
    stars: Sequence[float]
    labels: Mapping[str, str]
    beneath: Sequence[str]

    def label(self, name: Any) -> str:
        name = display.label(name)
        return display.label(self.labels.get(name, name))


# A panel's name, which is empty if the user gave none, and its columns by heading.
Panel = tuple[str, Mapping[str, Column]]


def sheet(panels: Sequence[Panel], style: Style, *, titled: bool) -> Sheet:
    """What all panels say of a column's design is said once, at the foot."""
    headings = _merged_order([columns for _, columns in panels])
    levels = {c.facts.specification.level for _, columns in panels for c in columns.values()}
    own_levels = "interval" in style.beneath and len(levels) > 1
    designs = [
        {name: _design(column, style.label, with_level=own_levels) for name, column in each.items()}
        for _, each in panels
    ]
    common = _in_common(designs)
    body, rules, titles = list[list[str]](), list[int](), dict[int, str]()

    def add(blocks: Mapping[str, Block], rows: list[Row] | None = None, *, ruled: bool) -> None:
        rows = _merged_order(list(blocks.values())) if rows is None else rows
        if ruled and rows and body:
            rules.append(len(body))
        for row in rows:
            lines = (blocks.get(heading, {}).get(row, ()) for heading in headings)
            body.extend(map(list, zip_longest([row[0]], *lines, fillvalue="")))

    for at, ((name, columns), design) in enumerate(zip(panels, designs, strict=True)):
        if titled:
            titles[len(body)] = _title(at, style.label(name))
        entries = {heading: _by_row(column, style.label) for heading, column in columns.items()}
        estimates, first_stages = dict[str, Block](), dict[str, Block]()
        for heading, column in columns.items():
            number, by_row = _number_format(column, style.digits), entries[heading].items()
            estimates[heading] = {row: _lines(entry, number, style) for row, entry in by_row}
            first_stages[heading] = _first_stage(column.first_stage, number, style)
        add(estimates, _in_order(list(entries.values())) or [("No estimate", 0)], ruled=True)
        add(first_stages, ruled=not titled)
        add(
            design,
            [r for r in _merged_order(list(design.values())) if r not in common],
            ruled=False,
        )
    add({heading: block for each in designs for heading, block in each.items()}, common, ruled=True)

    # As objects, since pandas' own strings would forget which labels are LaTeX.
    header = pd.Index(["", *map(style.label, headings)], dtype=object)
    frame = pd.DataFrame(body, columns=header, dtype=object)
    footer, notes = _footer(style, levels), _notes(panels, titled=titled)
    return Sheet("", [], frame, footer, notes, rules=rules, centred=True, headings=titles)


def _in_common(designs: Sequence[Mapping[str, Block]]) -> list[Row]:
    """The rows in which each column says the same in all of its panels."""
    last = {heading: block for design in designs for heading, block in design.items()}
    blocks = [pair for design in designs for pair in design.items()]
    return [
        row
        for row in _merged_order([block for _, block in blocks])
        if all(block.get(row) == last[heading].get(row) for heading, block in blocks)
    ]


def _letter(position: int) -> str:
    """A to Z, and then AA."""
    before, last = divmod(position, len(ascii_uppercase))
    return (_letter(before - 1) if before else "") + ascii_uppercase[last]


def _title(position: int, name: str) -> str:
    if re.match(r"Panel (\d+|[A-Z]|[IVX]+)\b|\(?[A-Z][.:)] ", name):  # the user has lettered it
        return name
    return joined(f"Panel {_letter(position)}", ": " if name else "", name)


def _footer(style: Style, levels: set[float]) -> list[str]:
    intervals = f"{100 * min(levels):g}% confidence" if len(levels) == 1 else "Confidence"
    meanings = {
        "se": "Standard errors in parentheses.",
        "interval": f"{intervals} intervals in brackets.",
        "p_value": "p-values in brackets.",
    }
    if {"interval", "p_value"} <= set(style.beneath):
        meanings["interval"] = f"{intervals} intervals are the pairs in brackets."
        meanings["p_value"] = "p-values are the single numbers in brackets."
    footer = [" ".join(meanings[kind] for kind in style.beneath)]
    if style.stars:
        marks = (f"{'*' * count} p < {level:g}" for count, level in enumerate(style.stars, 1))
        footer.append("; ".join(marks) + ".")
    return footer


def _notes(panels: Sequence[Panel], *, titled: bool) -> list[Note]:
    by_column = {
        f"{heading} in panel {_letter(at)}" if titled else heading: column.facts.notes
        for at, (_, columns) in enumerate(panels)
        for heading, column in columns.items()
    }
    return merged(by_column, prefix="")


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


def _lines(entry: Entry, number: display.Format, style: Style) -> list[str]:
    """The estimate and what goes beneath, each with room for the stars, so that digits line up."""
    room = len(style.stars) or 1
    marks = "*" * sum(entry.p_value < level for level in style.stars)
    beneath = {
        "se": (entry.se, f"({number(entry.se)})"),
        "interval": (entry.ci_low, f"[{number(entry.ci_low)}, {number(entry.ci_high)}]"),
        "p_value": (entry.p_value, f"[{display.p_value(entry.p_value)}]"),
    }
    chosen = (beneath[kind] for kind in style.beneath)
    lines = ["" if np.isnan(value) else text + " " * (room - 1) for value, text in chosen]
    return [number(entry.estimate) + marks.ljust(room), *lines]


def _first_stage(entry: Entry | None, number: display.Format, style: Style) -> Block:
    if entry is None:
        return {}
    with np.errstate(divide="ignore", invalid="ignore"):
        strength = np.divide(entry.estimate, entry.se) ** 2
    return {
        (style.label(entry.name), 0): _lines(entry, number, style),
        (style.label("First-stage F"), 0): [display.strength(strength)],
    }


def _listed(names: Sequence[str], between: str) -> list[str]:
    """As lines. LaTeX cannot be broken between any two words, so there each name has a line."""
    if not any(isinstance(name, Latex) for name in names):
        return textwrap.wrap(f"{between} ".join(names), _WRAP, break_long_words=False)
    return [*(joined(name, between) for name in names[:-1]), names[-1]]


def _design(column: Column, label: Labeller, *, with_level: bool) -> Block:
    specification, (sample,) = column.facts.specification, column.facts.samples
    covariates = specification.covariates or ["none"]
    if isinstance(covariates, str):
        covariates = re.split(r"\s*\+\s*(?![^()]*\))", covariates)  # not within brackets
    outcomes = specification.outcome
    estimator = [specification.method]
    if column.aggregate:
        estimator.append(column.aggregate)
    if specification.difference:
        estimator.append("difference, cell by cell")
    if specification.rebase:
        estimator.append(f"rebased: {specification.rebase}")
    if specification.composition == "changing":
        estimator.append("changing composition")
    if specification.overlap == "drop":
        estimator.append("common support")
    scope = " in all subgroups" if sample.all_subgroups else ""
    twfe = specification.method == TWFE_METHOD
    rows: dict[str, str | list[str]] = {
        # Only a difference of two outcomes has a list of them.
        "Outcome": _listed(list(map(label, outcomes)), " -")
        if isinstance(outcomes, list)
        else label(outcomes),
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
        "Covariates": _listed(list(map(label, covariates)), ","),
        "Weights": "" if specification.weights is None else label(specification.weights),
        "Estimator": ", ".join(estimator),
        "Inference": column.facts.inference.kind,
        "Confidence level": f"{100 * specification.level:g}%" if with_level else "",
    }
    return {
        (label(name), 0): text if isinstance(text, list) else _listed([text], "")
        for name, text in rows.items()
        if text
    }
