"""Covariates, from a list of columns or a formula.

A category gets a column for every level. The fits work in the span of their columns, so no
reference level is needed, and any level can be named when it causes trouble.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jidid.design.layout import Layout
from jidid.errors import InputError, show
from jidid.reading.columns import Labels, decoded, is_numeric, numbers

MAX_COLUMNS = 1_000


@dataclass(frozen=True)
class Covariate:
    """One number column, or one category's codes. It has a value for each row, or for each unit."""

    term: str  # as the user wrote it
    names: tuple[str, ...]  # of its columns in the design
    values: np.ndarray
    categorical: bool = False
    per_unit: bool = False

    def condensed(self, layout: Layout) -> Covariate:
        if layout.changes(self.values) is not None:
            return self
        return replace(self, values=np.ascontiguousarray(layout.first(self.values)), per_unit=True)


@dataclass(frozen=True)
class Covariates:
    columns: tuple[Any, ...] = ()
    formula: Any = None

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
            names = {str(name) for name in formula.required_variables}
        except (formulaic.errors.FormulaicError, SyntaxError) as error:
            raise InputError(
                f"covariates={text!r} is neither a column nor a formula: "
                f"{str(error).splitlines()[0]} Write, say, 'age + I(age**2) + C(region)'."
            ) from error
        if hasattr(formula, "lhs") or not hasattr(formula, "index"):
            raise InputError(f"covariates={text!r} must be a formula's right-hand side alone.")
        if not any(str(term) == "1" for term in formula):
            raise InputError(f"Every model has an intercept. Remove the 0 or -1 from {text!r}.")
        # The parser cannot see the arguments of every transform, so look for columns by name too.
        words = set(re.findall(r"[^\W\d]\w*(?![\w(=.])", re.sub(r"`.*?`|'.*?'|\".*?\"", "", text)))
        names = {name if name in available else name.split(".")[0] for name in names}
        return cls(tuple(sorted(names - {"np"} | words & set(available))), formula)

    @property
    def bare_columns(self) -> list[Any]:
        """The columns that enter as they are, and never inside an expression."""
        factors = [factor.expr for term in self.formula or () for factor in term.factors]
        return [c for c in self.columns if not any(str(c) in f and f != c for f in factors)]

    def expand(self, table: Mapping[Any, pd.Series], *, whole: bool) -> list[Covariate]:
        """The covariates of a batch, which may be the `whole` table."""
        if self.formula is not None:
            return self._evaluate(pd.DataFrame({c: table[c] for c in self.columns}), whole)
        return [_plain(table[name]) for name in dict.fromkeys(self.columns)]

    def _evaluate(self, frame: pd.DataFrame, whole: bool) -> list[Covariate]:
        import formulaic

        for name in frame:
            column = frame[name]
            if is_numeric(column):
                frame[name] = numbers(column).astype(np.float64)
            else:
                _check_levels(column, _level_count(column))
                frame[name] = decoded(column).astype(str).astype("category")
        check_width(sum(_term_width(term, frame) for term in self.formula) - 1)
        try:
            with np.errstate(all="ignore"):
                matrix = self.formula.get_model_matrix(
                    frame, ensure_full_rank=False, na_action="ignore", output="numpy", context={}
                )
        except (formulaic.errors.FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The covariates' formula cannot be evaluated: {error}") from error
        spec = matrix.model_spec
        if spec.transform_state and not whole:
            raise InputError(
                f"{next(iter(spec.transform_state))} depends on the whole table, which is read in "
                "parts here. Compute that column beforehand, or write it out, as in I(age**2)."
            )
        covariates, values = [], np.asarray(matrix, np.float64)
        for term, positions in spec.term_indices.items():
            for position in positions if str(term) != "1" else ():
                name, column = spec.column_names[position], values[:, position]
                if not np.isfinite(column).all():
                    row = int(np.isfinite(column).argmin())
                    inputs = ", ".join(f"{c}={show(frame[c].iloc[row])}" for c in frame)
                    raise InputError(
                        f"The covariate {name} is {column[row]} where {inputs}. Change the "
                        "formula, or drop those rows."
                    )
                name = re.sub(r"\[(-?\d+)\.0\]", r"[\1]", name)
                covariates.append(Covariate(str(term), (name,), np.ascontiguousarray(column)))
        return covariates


def _plain(column: pd.Series) -> Covariate:
    term = str(column.name)
    if is_numeric(column):
        return Covariate(term, (term,), numbers(column))
    if column.dtype.kind in "mM":
        raise InputError(
            f"The covariate {show(column.name)} holds dates, such as {show(column.iloc[0])}. "
            "Convert it to a number, such as an age in years."
        )
    _check_levels(column, _level_count(column))
    labels = Labels.of(column)
    _check_levels(column, len(labels.levels))
    names = tuple(f"{term}[{level}]" for level in labels.levels)
    return Covariate(term, names, labels.codes, categorical=True)


def _level_count(column: pd.Series) -> int:
    """The number of levels, or a lower bound if that is over the limit already."""
    seen = column.iloc[:: 1 + len(column) // 50_000].nunique()
    return seen if seen > MAX_COLUMNS or len(column) <= 50_000 else column.nunique()


def _term_width(term: Any, frame: pd.DataFrame) -> int:
    width = 1
    for factor in term.factors:
        wrapped = re.match(r"C\(\s*`?([^`,()]+?)`?\s*[,)]", factor.expr)
        name = wrapped[1] if wrapped else factor.expr
        if name in frame and (wrapped or not is_numeric(frame[name])):
            levels = _level_count(frame[name])
            _check_levels(frame[name], levels)
            width *= levels
    return width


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
            "levels, with two rows to each). Group its levels, or convert it to numbers."
        )


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The covariates make {columns:,} columns, and the limit is {MAX_COLUMNS:,}. Group "
            "the levels of large categories, or drop interactions."
        )
