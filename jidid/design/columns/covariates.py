"""Covariates, from a list of columns or a formula.

A category gets a column for every level. The fits work in the span of their columns, so no
reference level is needed, and any level can be named when it causes trouble.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.columns.expression import Category, columns_in, evaluate
from jidid.design.rows.layout import Layout
from jidid.errors import InputError, show
from jidid.reading.columns import Labels, Table, is_numeric, numbers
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

    @property
    def categorical(self) -> bool:
        return bool(self.levels)

    def condensed(self, layout: Layout) -> Covariate:
        if layout.changes(self.values) is not None:
            return self
        return replace(self, values=np.ascontiguousarray(layout.first(self.values)), per_unit=True)


@dataclass(frozen=True)
class Covariates:
    columns: tuple[Any, ...] = ()
    formula: Any = None
    inside: frozenset[str] = frozenset()  # the columns that are in an expression

    @classmethod
    def parse(cls, covariates: Any, available: Sequence[Any]) -> Covariates:
        if covariates is None:
            return cls()
        if not isinstance(covariates, str):
            listed = isinstance(covariates, Sequence | pd.Index | np.ndarray)
            if not listed or not all(isinstance(c, str | int | tuple) for c in list(covariates)):
                raise InputError("covariates must be a list of column names, or a formula.")
            return cls(tuple(covariates))
        if covariates in available:
            return cls((covariates,))
        return cls._parse_formula(covariates, available)

    @classmethod
    def _parse_formula(cls, text: str, available: Sequence[Any]) -> Covariates:
        import formulaic

        try:
            formula: Any = formulaic.Formula(text)
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise InputError(
                f"covariates={text!r} is neither a column nor a formula: "
                f"{str(error).splitlines()[0]} Write, say, 'age + I(age**2) + C(region)'."
            ) from error
        if hasattr(formula, "lhs") or not hasattr(formula, "index"):
            raise InputError(f"covariates={text!r} must be a formula's right-hand side alone.")
        if not any(str(term) == "1" for term in formula):
            raise InputError(f"Every model has an intercept. Remove the 0 or -1 from {text!r}.")
        factors = [factor for term in formula for factor in term.factors]
        inside = [c for f in factors if _is(f, "python") for c in columns_in(f.expr, available)]
        bare = [factor.expr for factor in factors if _is(factor, "lookup")]
        return cls(tuple(sorted({*bare, *inside})), formula, frozenset(inside))

    @property
    def bare_columns(self) -> list[Any]:
        """The columns that enter as they are, and never inside an expression."""
        return [name for name in self.columns if name not in self.inside]

    def terms(self, available: Sequence[Any], using: Sequence[Any] | None = None) -> list[str]:
        """As a formula has them; with `using`, those that read any of these columns."""
        if self.formula is None:
            if odd := [name for name in self.columns if not isinstance(name, str)]:
                raise InputError(
                    f"A formula cannot name the column {show(odd[0])}. Rename it as text."
                )
            return [_quoted(name) for name in self.columns if using is None or name in using]
        found = []
        for term in self.formula:
            own = [f for f in term.factors if not _is(f, "literal")]
            text = ":".join(_quoted(f.expr) if _is(f, "lookup") else _braced(f.expr) for f in own)
            if own and (using is None or set(using) & set(self.parse(text, available).columns)):
                found.append(text)
        return found

    def expand(self, table: Table, *, whole: bool) -> list[Covariate]:
        """The covariates of a batch, which may be the `whole` table."""
        if self.formula is None:
            columns = [table[name] for name in dict.fromkeys(self.columns)]
            return list(in_threads(_plain, columns, threads_for(max(map(len, columns), default=0))))
        terms = [[f for f in term.factors if not _is(f, "literal")] for term in self.formula]
        factors = {factor.expr: factor for term in terms for factor in term}
        found = {text: self._factor(factor, table, whole) for text, factor in factors.items()}
        covariates = []
        for term, own in zip(self.formula, terms, strict=True):
            crossed = reduce(_crossed, (found[factor.expr] for factor in own)) if own else []
            covariates += [replace(covariate, term=str(term)) for covariate in crossed]
        return covariates

    def _factor(self, factor: Any, table: Table, whole: bool) -> list[Covariate]:
        text = factor.expr
        found = table[text] if _is(factor, "lookup") else evaluate(text, table, whole=whole)
        if isinstance(found, Category):
            return [_category(found.values.rename(text))]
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
        covariates = [_plain(c) if is_numeric(c) else _category(c) for c in columns]
        for each in covariates:
            if not (finite := np.isfinite(each.values)).all():
                row = int(finite.argmin())
                inputs = ", ".join(f"{c}={show(table[c].iloc[row])}" for c in self.columns)
                raise InputError(
                    f"The covariate {each.term} is {each.values[row]} where {inputs}. Change the "
                    "formula, or drop those rows."
                )
        return covariates


def _is(factor: Any, method: str) -> bool:
    return factor.eval_method.value == method


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f"`{name}`"


def _braced(expression: str) -> str:
    """A formula reads one call as Python, and anything else only in braces."""
    return expression if re.fullmatch(r"[\w.]+\([^()]*\)", expression) else f"{{{expression}}}"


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
    return _category(column)


def _category(column: pd.Series) -> Covariate:
    _check_levels(column, column.iloc[:: 1 + len(column) // 20_000].nunique())
    labels = Labels.of(column)
    if labels.codes.min() < 0:
        raise InputError(f"The covariate {column.name} is missing in some rows. Give them a level.")
    _check_levels(column, len(labels.levels))
    names = tuple(f"{column.name}[{v if isinstance(v, str) else show(v)}]" for v in labels.levels)
    levels = tuple(frozenset([(str(column.name), name)]) for name in names)
    return Covariate(str(column.name), names, _narrow(labels.codes), levels)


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
            "levels, with two rows to each). Group its levels, or convert it to numbers. A "
            "unit's or group's fixed effect is differenced out already: leave it out."
        )


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The covariates make {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Group "
            "the levels of large categories, or drop interactions."
        )
