"""Covariates, from a list of columns or a formula.

A category gets a column for every level. The fits work in the span of their columns, so no
reference level is needed, and any level can be named when it causes trouble.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.columns.coding import Category, Coding, level_name
from jidid.design.columns.expression import evaluate
from jidid.design.columns.formula import Factor, Term, formula_terms, listed_terms
from jidid.design.rows.layout import Layout
from jidid.errors import InputError, show
from jidid.notes import Note
from jidid.reading.columns import Labels, Table, by_value_labels, is_numeric, numbers
from jidid.runtime.threads import in_threads, threads_for

MAX_COLUMNS = 1_000
# The (factor, name) of a level; in an interaction, one for each of its categories.
Level = frozenset[tuple[str, str]]


@dataclass(frozen=True)
class Covariate:
    """One number column, or one category's codes. It has a value for each row, or for each unit."""

    term: str  # as the user wrote it
    names: tuple[str, ...]  # of its columns in the design
    values: np.ndarray
    levels: tuple[Level, ...] = ()  # of a category
    per_unit: bool = False
    codings: tuple[Coding, ...] = ()  # of the categories in its term
    is_change: bool = False  # the values are then levels, which each cell differences
    multipliers: tuple[Covariate, ...] = ()  # of a change, in an interaction

    @property
    def categorical(self) -> bool:
        return bool(self.levels)

    def condensed(self, layout: Layout) -> Covariate:
        for each in self.multipliers:
            # The change in w x is w times the change in x only if w stays as it is.
            if layout.changes(each.values) is not None:
                raise InputError(
                    f"In {self.term}, {each.term} varies within units, and a change can only be "
                    "interacted with what is constant in each. Use a column that holds each "
                    "unit's first value, or take the change of the product, as in change(x * z)."
                )
        by_unit = layout.constant(self.values)
        return self if by_unit is None else replace(self, values=by_unit, per_unit=True)


@dataclass(frozen=True)
class Covariates:
    products: tuple[Term, ...] = ()
    columns: tuple[Any, ...] = ()  # that they read, computed ones too
    notes: tuple[Note, ...] = ()

    @classmethod
    def parse(cls, covariates: Any, available: Sequence[Any]) -> Covariates:
        if covariates is None:
            return cls()
        if isinstance(covariates, str) and covariates not in available:
            terms, notes = formula_terms(covariates, available)
            return cls(tuple(terms), tuple(sorted(_columns_of(terms))), tuple(notes))
        entries = [covariates] if isinstance(covariates, str) else covariates
        listed = isinstance(entries, Sequence | pd.Index | np.ndarray)
        if not listed or not all(isinstance(c, str | int | tuple) for c in list(entries)):
            raise InputError("covariates must be a list of column names, or a formula.")
        terms, notes = listed_terms(list(entries), available)
        return cls(tuple(terms), _columns_of(terms), tuple(notes))

    @property
    def bare_columns(self) -> list[Any]:
        """The columns that enter as they are, and never inside an expression."""
        inside = {name for term in self.products for f in term for name in f.inputs or ()}
        return [name for name in self.columns if name not in inside]

    @property
    def changes(self) -> list[str]:
        """The factors that are written change(x)."""
        return list(dict.fromkeys(f.text for term in self.products for f in term if f.change_of))

    def has_alone(self, column: Any) -> bool:
        """Whether a column is a term as it is, outside any expression or interaction."""
        factors = (term[0] for term in self.products if len(term) == 1)
        return any(each.inputs is None and each.text == column for each in factors)

    def terms(self, using: Sequence[Any] | None = None) -> list[str]:
        """As a formula has them; with `using`, those that read any of these columns."""
        return [
            ":".join(factor.written() for factor in term)
            for term in self.products
            if using is None or set(using) & set(_columns_of([term]))
        ]

    def expand(self, table: Table, *, whole: bool) -> list[Covariate]:
        """The covariates of a batch, which may be the `whole` table."""
        factors = list(dict.fromkeys(factor for term in self.products for factor in term))
        plain = [factor for factor in factors if factor.inputs is None]
        columns = [table[factor.text] for factor in plain]
        read = in_threads(_plain, columns, threads_for(max(map(len, columns), default=0)))
        found = {factor: [covariate] for factor, covariate in zip(plain, read, strict=True)}
        found |= {f: self._evaluated(f, table, whole) for f in factors if f not in found}
        covariates = []
        for term in self.products:
            text = ":".join(str(factor.text) for factor in term)
            codings = tuple(c for factor in term for each in found[factor] for c in each.codings)
            crossed = reduce(_crossed, (found[factor] for factor in term))
            crossed = [replace(each, term=text, codings=codings) for each in crossed]
            if any(factor.change_of for factor in term):
                crossed = _as_changes(crossed, term, found)
            covariates += crossed
        return covariates

    def _evaluated(self, factor: Factor, table: Table, whole: bool) -> list[Covariate]:
        if factor.change_of is not None:
            return self._levels(factor.text, factor.change_of, table, whole)
        text = factor.text
        found = evaluate(text, table, whole=whole)
        if isinstance(found, Category):
            return [_category(found._replace(values=found.values.rename(text)))]
        keys = getattr(getattr(found, "__formulaic_metadata__", None), "column_names", None)
        found = getattr(found, "__wrapped__", found)
        if isinstance(found, dict) or np.ndim(found) == 2:
            frame = pd.DataFrame(found)
            columns = [
                frame[key].rename(f"{text}[{name}]")
                for key, name in zip(frame, keys or frame, strict=False)
            ]
        elif np.ndim(found) == 1:
            columns = [pd.Series(found).rename(text)]
        else:
            raise InputError(f"The covariate {text} is one value, not a column. Remove it.")
        covariates = [_plain(c) if is_numeric(c) else _category(Category(c)) for c in columns]
        for each in covariates:
            if not (finite := np.isfinite(each.values)).all():
                row = int(finite.argmin())
                inputs = ", ".join(f"{c}={show(table[c].iloc[row])}" for c in factor.columns)
                raise InputError(
                    f"The covariate {each.term} is {each.values[row]} where {inputs}. Change the "
                    "formula, or drop those rows."
                )
        return covariates

    def _levels(self, text: str, of: Factor, table: Table, whole: bool) -> list[Covariate]:
        """The columns whose changes are wanted, under the names of those changes."""
        if of.inputs is not None:
            levels = self._evaluated(of, table, whole)
        elif _has_labelled_levels(table[of.text]):
            raise InputError(
                f"In {text}, {show(of.text)} has value labels, so it is a category. If its codes "
                f"are quantities, write change(I({of.written()}))."
            )
        else:
            levels = [_plain(table[of.text])]
        if levels[0].categorical:
            raise InputError(
                f"In {text}, {show(of.text)} is a category, which has no change. Take the change "
                "in one level's indicator, as in change(region == 'north')."
            )
        if len(levels) == 1:
            return [replace(levels[0], names=(text,))]
        return [replace(each, names=(f"change({each.names[0]})",)) for each in levels]


def _has_labelled_levels(column: pd.Series) -> bool:
    """Two codes are an indicator, whose change means the same whichever they are."""
    return by_value_labels(column) is not None and len(column.attrs["value_labels"]) > 2


def _as_changes(
    crossed: list[Covariate], term: Term, found: dict[Factor, list[Covariate]]
) -> list[Covariate]:
    """The columns of a term that has a change among its factors."""
    others = [factor for factor in term if factor.change_of is None]
    if len(term) - len(others) > 1:
        raise InputError(
            f"{crossed[0].term} multiplies two changes, and a term can have one. Enter them "
            "apart, or take the change of the product, as in change(x * z)."
        )
    # The first column carries the multipliers, so that they are checked once.
    first, *rest = (replace(each, is_change=True) for each in crossed)
    return [replace(first, multipliers=tuple(c for f in others for c in found[f])), *rest]


def _columns_of(terms: Sequence[Term]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(name for term in terms for f in term for name in f.columns))


def _crossed(left: list[Covariate], right: list[Covariate]) -> list[Covariate]:
    """An interaction. That of two categories is one category, of the pairs that occur."""
    if left[0].categorical and right[0].categorical:
        (a,), (b,) = left, right
        pairs = Labels.of(b.values.astype(np.int64) * len(a.names) + a.values)
        check_width(len(pairs.levels))
        found = [divmod(at, len(a.names)) for at in pairs.levels]
        names = tuple(f"{a.names[i]}:{b.names[j]}" for j, i in found)
        levels = tuple(a.levels[i] | b.levels[j] for j, i in found)
        return [Covariate("", names, _narrow(pairs.codes), levels)]

    def columns(side: list[Covariate]) -> list[tuple[str, np.ndarray]]:
        return [
            (name, c.values == at if c.categorical else c.values)
            for c in side
            for at, name in enumerate(c.names)
        ]

    check_width(sum(len(c.names) for c in left) * sum(len(c.names) for c in right))
    return [
        Covariate("", (f"{a}:{b}",), np.multiply(x, y, dtype=np.float64))
        for (b, y), (a, x) in product(columns(right), columns(left))
    ]


def _narrow(codes: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    return codes.astype(np.int16, copy=False)


def _plain(column: pd.Series) -> Covariate:
    term = str(column.name)
    if is_numeric(column):
        return Covariate(term, (term,), numbers(column))
    if column.dtype.kind in "mM":
        raise InputError(
            f"The covariate {show(column.name)} holds dates, such as {show(column.iloc[0])}. "
            "Convert it to a number, such as an age in years."
        )
    return _category(Category(column))


def _category(given: Category) -> Covariate:
    column = given.values
    _check_levels(column, column.iloc[:: 1 + len(column) // 20_000].nunique())
    labels = Labels.of(column)
    if labels.codes.min() < 0:
        raise InputError(f"The covariate {column.name} is missing in some rows. Give them a level.")
    _check_levels(column, len(labels.levels))
    names = tuple(level_name(str(column.name), level) for level in labels.levels)
    levels = tuple(frozenset([(str(column.name), name)]) for name in names)
    coding = Coding.of(str(column.name), given, labels.levels)
    return Covariate(str(column.name), names, _narrow(labels.codes), levels, codings=(coding,))


def _words_among_numbers(column: pd.Series) -> pd.Series:
    """The text in a column that is nearly all numbers, and would silently become a category."""

    def words(values: pd.Series) -> pd.Series:
        return values[pd.to_numeric(values.astype(str), errors="coerce").isna()]

    sample = column.iloc[:: 1 + len(column) // 5_000].drop_duplicates()
    mostly_numbers = len(sample) > 20 and len(words(sample)) <= len(sample) // 10
    return words(column.iloc[:200_000].drop_duplicates()) if mostly_numbers else column[:0]


def _check_levels(column: pd.Series, levels: int) -> None:
    if column.dtype == object or pd.api.types.is_string_dtype(column.dtype):
        words = _words_among_numbers(column)
        if len(words):
            raise InputError(
                f"The covariate {show(column.name)} holds numbers, but also the text "
                f"{show(words.iloc[0])}. Convert it to numbers, with missing values left empty, "
                "or to a categorical type if it is a category."
            )
    if levels > MAX_COLUMNS or (levels > 20 and 2 * levels > len(column)):
        raise InputError(
            f"The covariate {show(column.name)} is a category with at least {levels:,} levels in "
            f"{len(column):,} rows, such as {show(column.iloc[0])} (the limit is {MAX_COLUMNS:,} "
            "levels, with two rows to each). Group its levels, or convert it to numbers. If it "
            "stands for fixed effects, leave it out: a panel differences them away, and in "
            f"cross-sections absorb={column.name!r} takes their place."
        )


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The covariates make {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Group "
            "the levels of large categories, or drop interactions."
        )
