"""A table in memory: pandas', or any that narwhals reads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jidid.notes import Note
from jidid.reading.columns import from_arrow
from jidid.reading.source import Source
from jidid.runtime.threads import in_threads, threads_for

# What a file's reader knows of a column besides its values.
_REMARKS = ("value_labels", "errors", "untyped")


@dataclass(frozen=True)
class Frame:
    frame: Any
    notes: tuple[Note, ...] = ()

    @property
    def columns(self) -> Sequence[Any]:
        if not isinstance(self.frame, pd.DataFrame):
            return self.frame.collect_schema().names()
        levels = [name for name in self.frame.index.names if name is not None]
        return [*self.frame.columns, *(name for name in levels if name not in self.frame.columns)]

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        frame = self.frame
        if isinstance(frame, pd.DataFrame):
            table = {name: _from_pandas(frame, name) for name in names}
        else:
            frame = frame.select(names).collect() if hasattr(frame, "collect") else frame
            columns = [frame.get_column(name) for name in names]
            table = dict(
                zip(
                    names, in_threads(_from_narwhals, columns, threads_for(len(frame))), strict=True
                )
            )
        yield Source(lambda *_: [table], self.notes)


def _from_pandas(frame: pd.DataFrame, name: Any) -> pd.Series:
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if isinstance(values.dtype, pd.ArrowDtype):
        return from_arrow(values.array.__arrow_array__(), name)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.dtype == np.float16:  # pandas cannot use it for labels
        values = values.astype(np.float32)
    column = pd.Series(values.array, name=name, dtype=values.dtype, copy=False)
    column.attrs = {key: frame.attrs.get(key, {}).get(name) for key in _REMARKS}
    return column


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals

    if column.dtype in (narwhals.Int128, narwhals.UInt128):  # Arrow has no such type
        fits = max(abs(column.min() or 0), column.max() or 0) < 2**63
        column = column.cast(narwhals.Int64 if fits else narwhals.String)
    if column.dtype == narwhals.Enum:
        kind = pd.CategoricalDtype(list(column.dtype.categories), ordered=True)
        return from_arrow(column.cast(narwhals.String).to_arrow(), column.name).astype(kind)
    if column.dtype == narwhals.Categorical and not narwhals.is_ordered_categorical(column):
        column = column.cast(narwhals.String) if column.implementation.is_polars() else column
    return from_arrow(column.to_arrow(), column.name)
