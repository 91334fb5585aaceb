"""Columns that are computed as the table is read: expressions, and ids made of several columns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jidid.design.choices import Names
from jidid.design.columns.computed import Computing
from jidid.design.columns.expression import evaluate_column
from jidid.design.columns.formula import is_expression
from jidid.design.columns.syntax import Expression
from jidid.errors import InputError, show
from jidid.reading.columns import Labels, Table, numbers
from jidid.reading.headers import Headers, find_header
from jidid.reading.source import Source, Supply
from jidid.runtime.team import Team


class Recipe(NamedTuple):
    """Some new columns, from some of the table's."""

    names: Sequence[Any]
    inputs: Sequence[Any]
    # Takes a table, and whether that is the whole study.
    make: Callable[[Table, bool], Sequence[pd.Series]]


@dataclass(frozen=True)
class Derived:
    """A supply with more columns."""

    supply: Supply
    recipes: Sequence[Recipe]
    alone: bool  # whether this process has all of the rows

    @property
    def columns(self) -> Sequence[Any]:
        headers = Headers.of(self.supply.columns)
        made = [name for each in self.recipes for name in each.names]
        return replace(headers, stored=(*headers.stored, *made))

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        recipes = [each for each in self.recipes if set(each.names) & set(names)]
        inputs = {name: each.inputs for each in recipes for name in each.names}
        stored = list(dict.fromkeys(c for name in names for c in inputs.get(name, [name])))
        # Rows that share an id share each of its parts.
        with self.supply.read(stored, inputs.get(together, [together])[0]) as source:

            def extended(table: Table) -> Table:
                every = dict(table)
                for each in recipes:
                    made = each.make(table, self.alone and not source.streamed)
                    every |= {n: c.rename(n) for n, c in zip(each.names, made, strict=True)}
                return {name: every[name] for name in names}

            yield source.mapped(extended)


class Joint(str):
    """The name of an id that several columns make together."""

    parts: tuple[Any, ...]

    @classmethod
    def of(cls, named: Any) -> Any:
        if not isinstance(named, list):
            return named
        if len(named) == 1:
            return named[0]
        joint = cls(" x ".join(map(str, named)))
        joint.parts = tuple(named)
        return joint


def with_derived(supply: Supply, names: Names, team: Team) -> Supply:
    """The supply, with the columns that `names` asks for and it lacks, and any `Computed` one."""
    available, ids, expressions = supply.columns, {}, {}
    joined = [name for name in available if isinstance(name, Joint)]
    for role, name in names.by_role().items():
        if isinstance(name, Joint) and name not in joined:
            for part in name.parts:
                find_header(role, part, available)
            if name in available:
                raise InputError(f"{role}: the table already has a column {show(name)}. Rename it.")
            ids[name] = Recipe([name], name.parts, partial(_joined, name.parts))
        elif _takes_an_expression(role, names) and is_expression(name, available):
            role = "exposed" if role == "cohort" else role
            expression = Expression.parse(name)
            for column in expression.columns(available):
                find_header(f"{role}={name!r}", column, available)
            inputs = expression.inputs(available)
            expressions[name] = Recipe([name], inputs, partial(_evaluated, name, inputs))

    # A lag needs the unit's id, and an outcome may need a lag.
    if ids:
        supply = Derived(supply, list(ids.values()), team.size == 1)
    supply = Computing(supply, names.unit, names.time, team)
    return Derived(supply, list(expressions.values()), team.size == 1) if expressions else supply


def _takes_an_expression(role: str, names: Names) -> bool:
    if role == "cohort":
        return names.start is not None  # then it is the column of the exposed
    return role.startswith("outcome") or role in ("treatment", "instrument")


def complete_rows(table: Table, names: Sequence[Any]) -> tuple[Bool[np.ndarray, " rows"], Table]:
    """Where none of some columns is missing, and those columns there."""
    known = np.ones(len(next(iter(table.values()))), bool)
    for name in names:
        known &= table[name].notna().to_numpy()
    return known, {name: table[name] if known.all() else table[name][known] for name in names}


def _evaluated(text: str, inputs: list[str], table: Table, whole: bool) -> list[pd.Series]:
    """What deals with missing values is among the inputs, so the rest needs complete rows."""
    known, rows = complete_rows(table, inputs)
    values = np.full(len(known), np.nan)
    if known.any():
        values[known] = numbers(evaluate_column(text, rows, whole=whole))
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        where = ", ".join(f"{name}={show(table[name].iloc[row])}" for name in inputs)
        raise InputError(
            f"{text} is {values[row]} where {where}. Change the expression, or drop those rows."
        )
    return [pd.Series(values)]


def _joined(parts: Sequence[Any], table: Table, whole: bool) -> list[pd.Series]:
    """As text, which is the same in every batch and process."""
    known, rows = complete_rows(table, parts)
    each, key = [Labels.of(rows[name]) for name in parts], np.zeros(known.sum(), np.int64)
    for labels in each:
        key = Labels.of(key * len(labels.levels) + labels.codes).codes
    example = np.zeros(key.max(initial=-1) + 1, np.intp)
    example[key] = np.arange(len(key))
    words = [
        pd.Series(_words(own.levels), dtype="string").array[own.codes[example]] for own in each
    ]
    text = Labels.of(reduce(lambda left, right: left + " / " + right, words))
    codes = np.full(len(known), -1)
    codes[known] = text.codes[key]
    return [pd.Series(pd.Categorical.from_codes(codes, text.levels))]


def _words(levels: pd.Index) -> pd.Index:
    if pd.api.types.is_float_dtype(levels):
        return pd.Index(list(map(show, levels)), dtype="string")
    # No part may hold the separator, or two ids could run together.
    return levels.astype(str).astype("string").str.replace(r"([\\/])", r"\\\1", regex=True)
