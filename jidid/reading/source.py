"""Where rows come from: a table in memory, a file, or Parquet read in batches."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jidid.design.cleaning import Table
from jidid.design.covariates import Covariates
from jidid.errors import InputError, check_column, show
from jidid.options import Options
from jidid.reading.file import File


class Source(Protocol):
    """The named columns, in parts that each hold whole units."""

    @property
    def streamed(self) -> bool:
        """Whether there are several parts, which are read again for each pass."""

    @property
    def notes(self) -> tuple[str, ...]: ...

    def parts(self, task: str | None) -> Iterable[Table]:
        """The parts in order. `task` labels a progress bar."""


class Supply(Protocol):
    """What the user passed, before any column is read."""

    @property
    def columns(self) -> Sequence[Any]: ...

    def select(self, names: list[Any], unit: Any) -> Source: ...


def named_columns(options: Options, covariates: Covariates, available: Sequence[Any]) -> list[Any]:
    named = [*options.columns().items(), *(("covariates", name) for name in covariates.columns)]
    for option, name in named:
        check_column(option, name, available)
    for role in ("outcome", "treatment"):
        if (name := getattr(options, role)) in covariates.columns:
            raise InputError(
                f"The {role} {show(name)} is among the covariates. To adjust for its earlier "
                "value, put that in a column of its own."
            )
    return list(dict.fromkeys(name for _, name in named))


@dataclass(frozen=True)
class _Selected:
    table: Table
    notes: tuple[str, ...] = ()
    streamed = False

    def parts(self, task: str | None) -> Iterable[Table]:
        return [self.table]


@dataclass(frozen=True)
class _InMemory:
    frame: Any  # pandas', or narwhals'

    @property
    def columns(self) -> Sequence[Any]:
        if not isinstance(self.frame, pd.DataFrame):
            return self.frame.collect_schema().names()
        levels = [name for name in self.frame.index.names if name is not None]
        return [*self.frame.columns, *(name for name in levels if name not in self.frame.columns)]

    def select(self, names: list[Any], unit: Any) -> _Selected:
        frame = self.frame
        if isinstance(frame, pd.DataFrame):
            return _Selected({name: _from_pandas(frame, name) for name in names})
        import narwhals

        if isinstance(frame, narwhals.LazyFrame):
            frame = frame.select(names).collect()
        return _Selected({name: _from_narwhals(frame.get_column(name)) for name in names})


@dataclass(frozen=True)
class _FromFile:
    file: File

    @property
    def columns(self) -> Sequence[Any]:
        return self.file.columns

    def select(self, names: list[Any], unit: Any) -> _Selected:
        return replace(
            _InMemory(self.file.frame(names)).select(names, unit), notes=tuple(self.file.notes)
        )


def _from_pandas(frame: pd.DataFrame, name: Any) -> pd.Series:
    values = frame[name] if name in frame.columns else frame.index.get_level_values(name)
    if isinstance(values.dtype, pd.ArrowDtype):
        return from_arrow(values.array.__arrow_array__(), name)
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    if values.dtype == np.float16:  # pandas cannot use it for labels
        values = values.astype(np.float32)
    column = pd.Series(values.array, name=name, dtype=values.dtype, copy=False)
    column.attrs["value_labels"] = frame.attrs.get("value_labels", {}).get(name)
    return column


def _from_narwhals(column: Any) -> pd.Series:
    import narwhals

    if column.dtype == narwhals.Enum:
        kind = pd.CategoricalDtype(list(column.dtype.categories), ordered=True)
        return from_arrow(column.cast(narwhals.String).to_arrow(), column.name).astype(kind)
    if column.dtype == narwhals.Categorical and not narwhals.is_ordered_categorical(column):
        column = column.cast(narwhals.String) if column.implementation.is_polars() else column
    return from_arrow(column.to_arrow(), column.name)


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


def open_supply(data: Any) -> Supply:
    if isinstance(data, pd.DataFrame):
        return _InMemory(data)
    if isinstance(data, str | os.PathLike | File):
        return _FromFile(data if isinstance(data, File) else File(data))
    import narwhals

    frame = narwhals.from_native(data, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame | narwhals.LazyFrame):
        raise InputError(
            f"data is a {type(data).__name__}. Pass a pandas, polars or pyarrow table in long "
            "format, or a file's path."
        )
    return _InMemory(frame)
