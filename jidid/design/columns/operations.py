"""Operations on columns, in which a result is missing exactly when it needs a missing value."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jidid.reading.columns import decoded, is_numeric, numbers

_LARGEST_WHOLE = 2.0**62  # beyond it, 64-bit integers are about to wrap round


def widened(column: pd.Series) -> pd.Series:
    """In its own kind of type, but wide enough that a square does not wrap round."""
    if column.dtype in (np.float64, np.int64, np.bool_) or not is_numeric(column):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    complete = not column.isna().any()
    if kind == "boolean":
        return column.astype(bool if complete else "boolean")
    if kind == "integer" and not column.dropna().empty and column.dropna().max() < 2**63:
        return column.astype(np.int64 if complete else "Int64")
    return pd.Series(numbers(column), column.index, np.float64, column.name)


def taken(column: pd.Series, rows: Int[np.ndarray, " rows"]) -> pd.Series:
    """Its values at some positions, and missing at -1. Whole numbers and truth stay so."""
    if (rows < 0).any() and isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        column = column.astype("boolean" if column.dtype.kind == "b" else "Int64")
    return pd.Series(column.array.take(rows, allow_fill=True), name=column.name)


def is_truth(value: Any) -> bool:
    return isinstance(value, bool) or getattr(getattr(value, "dtype", None), "kind", "") == "b"


def counted_truth(value: Any) -> Any:
    """True and false as 1 and 0. NumPy would add them as "or"."""
    if isinstance(value, list | tuple):
        return type(value)(map(counted_truth, value))
    if not is_truth(value):
        return value
    if isinstance(value, bool):
        return int(value)
    return value.astype("Int64" if value.dtype == "boolean" else np.int64)


def with_nan(value: Any) -> Any:
    """Numbers as NumPy has them, with NaN for a missing one."""
    if isinstance(value, list | tuple):
        return type(value)(map(with_nan, value))
    if isinstance(value, pd.Series) and value.dtype in ("Int64", "boolean"):
        return pd.Series(numbers(value), name=value.name)
    return value


def without_overflow(function: Callable[..., Any]) -> Callable[..., Any]:
    """In whole numbers where those hold the answer, and otherwise in floats."""

    def is_whole(value: Any) -> bool:
        return getattr(getattr(value, "dtype", None), "kind", "") in ("i", "u")

    def guarded(*values: Any, **options: Any) -> Any:
        if not any(map(is_whole, values)):
            return function(*values, **options)
        floats = function(*(v.astype(float) if is_whole(v) else v for v in values), **options)
        try:
            exact = function(*values, **options)
        except (OverflowError, ValueError):  # as for a negative power
            return floats
        return floats if is_whole(exact) and np.any(np.abs(floats) > _LARGEST_WHOLE) else exact

    return guarded


@dataclass(frozen=True)
class Rows:
    """The operations, for columns of one length."""

    count: int

    def is_column(self, value: Any) -> bool:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.index.equals(pd.RangeIndex(self.count))
        return isinstance(value, np.ndarray) and value.shape[:1] == (self.count,)

    def column(self, value: Any) -> pd.Series:
        """A single value is repeated."""
        value = getattr(value, "__wrapped__", value)
        if np.ndim(value) == 0:
            return pd.Series(np.nan if value is None else value, pd.RangeIndex(self.count))
        return widened(pd.Series(value))

    def where_known(self, function: Callable[..., Any], *values: Any, **options: Any) -> Any:
        """A function of the rows in which all of its arguments are known, and missing in the rest.

        On its own, a comparison or `isin` would turn a missing value into False.
        """
        known = np.ones(self.count, bool)
        for column in self._columns_among([*values, *options.values()]):
            known &= ~np.asarray(pd.isna(column)).reshape(self.count, -1).any(axis=1)
        if known.all():
            return function(*values, **options)
        found = function(
            *self._among(known, values), **{k: self._among(known, v) for k, v in options.items()}
        )
        found = getattr(found, "__wrapped__", found)
        if isinstance(found, dict):
            found = pd.DataFrame(found)
        shorter = Rows(int(known.sum()))
        if not shorter.is_column(found):  # such as a mean
            return found
        positions = np.where(known, np.cumsum(known) - 1, -1)
        if np.ndim(found) == 2:
            return pd.DataFrame(found).reindex(positions).reset_index(drop=True)
        return taken(pd.Series(found), positions)

    def _columns_among(self, values: Sequence[Any]) -> Iterator[Any]:
        for value in values:
            if isinstance(value, list | tuple):
                yield from self._columns_among(value)
            elif self.is_column(value):
                yield value

    def _among(self, rows: Bool[np.ndarray, " rows"], value: Any) -> Any:
        if isinstance(value, list | tuple):
            return type(value)(self._among(rows, each) for each in value)
        if not self.is_column(value):
            return value
        if isinstance(value, np.ndarray):
            return value[rows]
        some = value[rows].reset_index(drop=True)
        return widened(some) if isinstance(some, pd.Series) else some

    def truth(self, value: Any) -> pd.Series:
        """True, false or missing. Among these, false & missing is false, as it is in R."""
        column = self.column(value)
        values = numbers(column)
        return pd.Series(pd.arrays.BooleanArray(values != 0, np.isnan(values)))

    def is_zero_or_one(self, value: Any) -> bool:
        column = decoded(self.column(value))
        return is_truth(column) or (is_numeric(column) and column.dropna().isin([0, 1]).all())

    def choose(self, condition: Any, if_true: Any, if_false: Any) -> pd.Series:
        """Each row needs the condition, and only the value that is chosen."""
        truth, sides = self.truth(condition), [self.column(if_true), self.column(if_false)]
        positions = np.arange(self.count) + np.where(
            truth.to_numpy(bool, na_value=True), 0, self.count
        )
        positions[truth.isna().to_numpy()] = -1
        filled = [side for side in sides if side.notna().any()] or sides
        # A side with no values, such as np.nan, has no say in the type.
        blank = taken(filled[0], np.full(self.count, -1))
        sides = [side if side.notna().any() else blank for side in sides]
        if not all(map(is_truth, sides)):
            sides = counted_truth(sides)
        kinds = [side.dtype for side in sides if isinstance(side.dtype, pd.CategoricalDtype)]
        chosen = taken(pd.concat(map(decoded, sides), ignore_index=True), positions)
        if not kinds:
            return widened(chosen)
        same_levels = chosen.dropna().isin(kinds[0].categories).all()
        return chosen.astype(kinds[0] if same_levels else "category")

    def select(self, condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
        """`np.select`: the first choice whose condition holds."""
        for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
            default = self.choose(condition, choice, default)
        return default
