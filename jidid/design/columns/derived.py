"""Columns that are computed as the table is read: expressions, and ids made of several columns."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jidid.design.choices import Names
from jidid.design.columns.expression import Category, columns_in, evaluate
from jidid.errors import InputError, check_column, show
from jidid.reading.columns import Labels, Table, numbers
from jidid.reading.source import Source, Supply

_MINDS_MISSING = re.compile(r"\b(fillna|isna|notna|isnull|notnull|isnan|nan_to_num)\b")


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
        return [*self.supply.columns, *(name for each in self.recipes for name in each.names)]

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

            def tables(task: str | None) -> Iterable[Table]:
                return held or map(extended, source.tables(task))

            held = [] if source.streamed else list(map(extended, source.tables(None)))
            yield source._replace(tables=tables)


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


def with_derived(supply: Supply, names: Names, *, alone: bool) -> Supply:
    """The supply, with the columns that `names` asks for and it lacks."""
    available, recipes = supply.columns, {}
    for role, name in names.by_role().items():
        if isinstance(name, Joint):
            for part in name.parts:
                check_column(role, part, available)
            if name in available:
                raise InputError(f"{role}: the table already has a column {show(name)}. Rename it.")
            recipes[name] = Recipe([name], name.parts, partial(_joined, name.parts))
        elif role.startswith(("outcome", "treatment")) and (
            inputs := _inputs(role, name, available)
        ):
            recipes[name] = Recipe([name], inputs, partial(_evaluated, name, inputs))
    return Derived(supply, list(recipes.values()), alone) if recipes else supply


def _inputs(role: str, text: Any, available: Sequence[Any]) -> list[str]:
    """The columns in an expression; none if the text is more likely a misspelt name."""
    if not isinstance(text, str) or text in available or text.isidentifier():
        return []
    try:
        inputs = columns_in(text, available)
    except SyntaxError:
        return []
    if not re.search(r"[(<>=*/+`]", text) and not all(name in available for name in inputs):
        return []
    for name in inputs:
        check_column(f"{role}={text!r}", name, available)
    return inputs


def complete_rows(table: Table, names: Sequence[Any]) -> tuple[Bool[np.ndarray, " rows"], Table]:
    """Where none of some columns is missing, and those columns there."""
    known = np.ones(len(next(iter(table.values()))), bool)
    for name in names:
        known &= table[name].notna().to_numpy()
    return known, {name: table[name] if known.all() else table[name][known] for name in names}


def _evaluated(text: str, inputs: list[str], table: Table, whole: bool) -> list[pd.Series]:
    """A comparison would turn a missing value into False, so those rows stay missing."""
    known, rows = complete_rows(table, inputs)
    if _MINDS_MISSING.search(text):
        known, rows = np.ones(len(known), bool), table
    values = np.full(len(known), np.nan)
    if known.any():
        found = evaluate(text, rows, whole=whole)
        found = getattr(found, "__wrapped__", found)
        if isinstance(found, Category) or np.shape(found) != (known.sum(),):
            raise InputError(f"{text} must give one number for each row. Correct it.")
        values[known] = numbers(pd.Series(found, name=text))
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
