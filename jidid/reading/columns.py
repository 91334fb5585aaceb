"""Single columns: as numbers, or as labels."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Real, UInt64

from jidid.errors import InputError, counted, show
from jidid.notes import Kind, Note

Table = Mapping[Any, pd.Series]

_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column, skipna=True) in _NUMBER_OBJECTS
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def is_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer", "interval")


def decoded(column: pd.Series) -> pd.Series:
    """A categorical column's plain values."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return column
    values = column.cat.categories.array.take(column.cat.codes.to_numpy(), allow_fill=True)
    return pd.Series(values, name=column.name)


def by_value_labels(column: pd.Series) -> pd.Series | None:
    """A Stata or SPSS column as a category, if its every value has a label of its own."""
    labels = column.attrs.get("value_labels")
    if labels and len(set(labels.values())) == len(labels) and column.dropna().isin(labels).all():
        return column.map(labels).astype("category")
    return None


def numbers(column: pd.Series) -> Real[np.ndarray, " rows"]:
    """The column's values without a copy where possible, and NaN where they are missing."""
    column = decoded(column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()
    if is_numeric(column):
        return column.to_numpy(np.float64, na_value=np.nan)
    present = column.dropna()
    if present.empty:
        return np.full(len(column), np.nan)
    words = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
    raise InputError(
        f"Column {show(column.name)} must hold numbers, but holds "
        f"{show((words if len(words) else present).iloc[0])}. Convert it to numbers, with missing "
        "values left empty."
    )


def missing(column: pd.Series, *, infinite_allowed: bool = False) -> Bool[np.ndarray, " n"] | None:
    """Where the column is missing, or None if it is complete. Infinite values are refused."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return None
    if pd.api.types.is_float_dtype(column) or (column.dtype == object and is_numeric(column)):
        values = numbers(column)
        with np.errstate(all="ignore"):
            if np.isfinite(values.sum()):
                return None
        if not infinite_allowed and np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            raise InputError(
                f"Column {show(column.name)} holds {values[row]} (in row {row:,}, from 0). Set "
                "infinite values to missing, or drop those rows."
            )
        absent = np.isnan(values)
    else:
        absent = column.isna().to_numpy()
    return absent if absent.any() else None


def hashes(values: Any) -> UInt64[np.ndarray, " n"]:
    """A hash of each value that is the same in every batch and process."""
    index = pd.Index(values)
    if pd.api.types.is_numeric_dtype(index):
        array = index.to_numpy()
        whole = array.dtype.kind != "f" or bool((array == np.round(array)).all())
        return pd.util.hash_array(array.astype(np.int64 if whole else np.float64))
    return pd.util.hash_array(index.astype(str).to_numpy(object), categorize=False)


@dataclass(frozen=True)
class Labels:
    """A column as positions in its sorted, distinct values."""

    codes: Int[np.ndarray, " n"]
    levels: pd.Index

    @classmethod
    def of(cls, values: Any) -> Labels:
        if isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind == "i":
            array = np.asarray(values)
            low, high = (int(array.min()), int(array.max())) if len(array) else (0, np.inf)
            # Dense integers are the usual ids and periods, and need no hash table.
            if high - low <= 2 * len(array):
                offsets = array.astype(np.intp, copy=False) - low
                present = np.zeros(int(high) - low + 1, bool)
                present[offsets] = True
                codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
                return cls(codes, pd.Index(np.flatnonzero(present) + low))
        try:
            codes, levels = pd.factorize(values, sort=True)
        except TypeError as error:
            raise InputError(
                f"Column {show(getattr(values, 'name', ''))} holds values that cannot serve as "
                f"labels ({error}). Convert it to numbers or text."
            ) from error
        levels = pd.Index(levels)
        if isinstance(levels, pd.CategoricalIndex):
            levels = levels.categories[levels.codes]
        return cls(codes, levels)

    def recode(self, levels: pd.Index) -> Int[np.ndarray, " n"]:
        """The codes among a larger set of levels."""
        if levels.equals(self.levels):
            return self.codes
        return levels.get_indexer(self.levels)[self.codes]

    def __getitem__(self, rows: Any) -> Labels:
        return Labels(self.codes[rows], self.levels)

    def present(self, rows: Bool[np.ndarray, " n"]) -> pd.Index:
        """The levels that some rows have. A glance usually finds them all."""
        found = np.zeros(len(self.levels), bool)
        found[self.codes[::97][rows[::97]]] = True
        if not found.all():
            found[self.codes[np.flatnonzero(rows)]] = True
        return self.levels[found]


def distinct_rows(columns: Iterable[np.ndarray]) -> Int[np.ndarray, " distinct"]:
    """The position of one row for each distinct combination of some columns of small codes."""
    first, *others = columns
    key = first.astype(np.int64)
    for codes in others:
        width = int(codes.max(initial=0)) + 1
        if key.max(initial=0) * width > len(key):
            key = Labels.of(key).codes
        key = key * width + codes
    key = Labels.of(key).codes
    example = np.zeros(key.max(initial=-1) + 1, np.intp)
    example[key] = np.arange(len(key))
    return example


def union(indexes: Iterable[pd.Index]) -> pd.Index:
    """The levels that any of several batches has."""
    parts = [index for index in indexes if len(index)]
    if not parts:
        return pd.Index([])
    if all(part.equals(parts[0]) for part in parts[1:]):
        return parts[0]
    return Labels.of(parts[0].append(parts[1:])).levels


def from_arrow(column: Any, name: Any) -> pd.Series:
    import pyarrow as pa

    if column.type == pa.float16():
        column = column.cast(pa.float32())
    # As floats, large ids would run together.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    series = column.to_pandas(
        types_mapper=exact.get if column.null_count else None, date_as_object=False
    )
    series.name = name
    return series


def lookalikes(column: Any, levels: pd.Index) -> list[Note]:
    """A note if distinct labels differ only in case, accents or surrounding spaces."""
    if len(levels) < 2 or pd.api.types.infer_dtype(levels) != "string":
        return []
    import pyarrow as pa
    import pyarrow.compute as pc

    text = pa.array(pd.Series(levels))
    plain = pc.utf8_trim_whitespace(text)
    if not pc.all(pc.string_is_ascii(plain)).as_py():
        plain = pc.replace_substring_regex(pc.utf8_normalize(plain, "NFKD"), r"\p{Mn}", "")
    if plain.equals(text) and (
        pc.utf8_lower(text).equals(text) or pc.utf8_upper(text).equals(text)
    ):
        return []
    folded = pc.utf8_lower(plain).to_pandas()
    if not (repeated := folded.duplicated(keep=False)).any():
        return []
    first, second = levels[(folded == folded[repeated].iloc[0]).to_numpy()][:2]
    text = (
        f"In {show(column)}, {counted(int(repeated.sum()), 'label')} differ only in case, accents "
        f"or spaces, such as {show(first)} and {show(second)}. They count as different."
    )
    return [Note(Kind.LABELS, text, "If they are the same, spell them alike.")]
