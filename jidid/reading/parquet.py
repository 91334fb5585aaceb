"""Parquet files and folders, read in batches of whole units."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jidid.errors import InputError, listing, show
from jidid.reading.columns import Table, from_arrow, hashes, is_text
from jidid.reading.sorting import sort_into
from jidid.reading.source import Source
from jidid.runtime.progress import progress

BATCH_ROWS = 1_000_000


@dataclass(frozen=True)
class Parquet:
    path: Path
    dataset: Any
    rows: int
    signature: list[tuple[str, int, int]]
    types: dict[str, set[Any]]  # that each column has, in any file
    described: dict[str, dict[str, Any]]  # what pandas wrote of each column
    padded: dict[str, dict[Any, str]]  # how folder names spell codes that have leading zeros
    names: tuple[str, ...] = ()
    unit: str | None = None

    @classmethod
    def open(cls, path: Path) -> Parquet:
        pa.array(pd.array([], "period[D]"))  # has pandas tell Arrow of its periods
        try:
            dataset = ds.dataset(path, format="parquet", partitioning="hive")
            dataset, padded = _with_padded_codes(path, dataset)
            found = [(name, os.stat(name)) for name in dataset.files]
            signature = [(name, status.st_size, status.st_mtime_ns) for name, status in found]
            types = {field.name: {field.type} for field in dataset.schema}
            for fragment in dataset.get_fragments():
                for field in fragment.physical_schema:
                    types.setdefault(field.name, set()).add(field.type)
            described = (dataset.schema.pandas_metadata or {}).get("columns", [])
            by_name = {each["field_name"]: each for each in described}
            return cls(path, dataset, dataset.count_rows(), signature, types, by_name, padded)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{path} cannot be read as Parquet: {error} A folder must hold Parquet files alone."
            ) from error

    @property
    def columns(self) -> Sequence[Any]:
        return [name for name in self.types if not name.startswith("__index_level_")]

    @property
    def streamed(self) -> bool:
        return self.rows > BATCH_ROWS

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        if Parquet.open(self.path).signature != self.signature:
            raise InputError(f"{self.path} has changed since this fit was made. Estimate again.")
        chosen = replace(self, names=tuple(names), unit=together)
        if not self.streamed:
            yield Source(chosen._typed)
            return
        with tempfile.TemporaryDirectory(prefix="jidid-", ignore_cleanup_errors=True) as folder:
            if together is not None and not chosen._units_are_together():
                target = Path(folder) / "sorted.parquet"
                sort_into(target, partial(chosen._pieces, names), together, BATCH_ROWS // 4 or 1)
                chosen = replace(chosen, dataset=ds.dataset(target))
            yield Source(chosen._typed, streamed=True)

    def _typed(self, task: str | None) -> Iterable[Table]:
        tables = self._tables(self.names)
        typed = ({name: self._series(table, name) for name in self.names} for table in tables)
        return typed if task is None else progress(typed, task, -(-self.rows // BATCH_ROWS))

    def whole(self) -> pd.DataFrame:
        tables = list(self._tables(self.columns)) or [self.dataset.schema.empty_table()]
        table = pa.concat_tables(tables)
        return pd.DataFrame({name: self._series(table, name) for name in self.columns}, copy=False)

    def _series(self, table: Any, name: str) -> pd.Series:
        """With the type that it had in pandas, which Parquet or a folder's name may have lost."""
        if isinstance(table[name].type, pa.BaseExtensionType):  # such as pandas' periods
            return pa.table([table[name]], [name]).to_pandas()[name]
        column, described = from_arrow(table[name], name), self.described.get(name)
        if name in self.padded:
            if described is not None and described["pandas_type"] in ("unicode", "categorical"):
                return column.map(self.padded[name]).astype("string")
            # Labelled, the codes are a category as a covariate, and still numbers as months.
            column.attrs |= {"value_labels": self.padded[name], "padded": True}
            return column
        if described is None:
            in_folder_names = any(f"{name}=" in file for file in self.dataset.files[:1])
            if in_folder_names and column.dtype.kind in "if":
                column.attrs["untyped"] = "comes from folder names, which have no type,"
            return column
        kind, held = described["pandas_type"], str(described["numpy_type"])
        if kind == "categorical" and not isinstance(column.dtype, pd.CategoricalDtype):
            return column.astype("category")
        if held.startswith("period[") and column.dtype.kind == "i":
            return pd.Series(pd.PeriodIndex.from_ordinals(column, freq=held[7:-1]), name=name)
        if is_text(column) and kind in ("float32", "float64", "bool", "datetime"):
            if kind == "bool":
                return column.str.lower().map({"true": True, "false": False}).astype("boolean")
            return pd.to_datetime(column) if kind == "datetime" else column.astype(float)
        return column.astype("string") if kind == "unicode" and not is_text(column) else column

    def _type(self, name: str) -> Any:
        """One that holds the column's values in every file."""
        kinds = {kind for kind in self.types[name] if kind != pa.null()} or self.types[name]
        if len(kinds) == 1:
            return next(iter(kinds))
        if all(pa.types.is_dictionary(kind) and kind.ordered for kind in kinds):
            return max(kinds, key=lambda kind: kind.index_type.bit_width)
        plain = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds)
        try:
            schemas = [pa.schema([(name, kind)]) for kind in plain]
            return pa.unify_schemas(schemas, promote_options="permissive")[0].type
        except pa.ArrowException as error:
            raise InputError(
                f"Column {show(name)} has different types in the files of {self.path}: "
                f"{listing(sorted(map(str, kinds)))}. Write it with one type."
            ) from error

    def _pieces(self, names: Sequence[str]) -> Iterator[Any]:
        """File by file and without reading ahead, which would hold gigabytes."""
        schema = pa.schema([(name, self._type(name)) for name in names])
        for fragment in self.dataset.get_fragments():
            fixed = ds.get_partition_keys(fragment.partition_expression)
            with pq.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file:
                stored = [name for name in names if name not in fixed]
                if absent := set(stored) - set(file.schema_arrow.names):
                    raise InputError(f"{fragment.path} has no column {show(absent.pop())}. Add it.")
                for piece in file.iter_batches(max(1, BATCH_ROWS // 4), columns=stored):
                    columns = {
                        name: pa.repeat(fixed[name], len(piece)) if name in fixed else piece[name]
                        for name in names
                    }
                    if self.unit in columns and pa.types.is_floating(
                        (ids := columns[self.unit]).type
                    ):
                        columns[self.unit] = pc.if_else(pc.is_nan(ids), None, ids)
                    yield pa.table(columns).cast(schema)

    def _tables(self, names: Sequence[str]) -> Iterator[Any]:
        pending, rows = [], 0
        try:
            for piece in self._pieces(names):
                pending.append(piece)
                rows += len(piece)
                if self.streamed and rows >= BATCH_ROWS:
                    table = pa.concat_tables(pending)
                    if cut := self._last_unit_starts(table):
                        pending, rows = [table.slice(cut)], rows - cut
                        yield table.slice(0, cut)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"The Parquet data cannot be read: {error}") from error
        if rows:
            yield pa.concat_tables(pending)

    def _last_unit_starts(self, table: Any) -> int:
        if self.unit is None or not table[self.unit][-1].is_valid:
            return len(table)
        ids = table[self.unit]
        if pa.types.is_dictionary(ids.type):
            ids = ids.cast(ids.type.value_type)
        return pc.index(ids, ids[-1]).as_py()

    def _units_are_together(self) -> bool:
        """Whether no unit has rows in two batches."""
        seen: list[np.ndarray] = []
        for table in self._tables([str(self.unit)]):
            if len(table) > 3 * BATCH_ROWS:
                return False
            seen.append(hashes(from_arrow(pc.unique(table[0]).drop_null(), None).to_numpy()))
            # Looking again at each power of two finds a shuffled file early, at little cost.
            if len(seen) & (len(seen) - 1) == 0 and _repeats(seen):
                return False
        return not _repeats(seen)


def _with_padded_codes(path: Path, dataset: Any) -> tuple[Any, dict[str, dict[Any, str]]]:
    """Arrow reads the folder area=01 as the number 1. Each such code's spelling is kept."""
    spellings: dict[str, set[str]] = {}
    for folder in {Path(file).parent for file in dataset.files} if path.is_dir() else ():
        for name, _, code in (part.partition("=") for part in folder.relative_to(path).parts):
            if code.isdecimal():
                spellings.setdefault(name, set()).add(code)
    padded, text = {}, []
    for name, codes in spellings.items():
        is_whole = name in dataset.schema.names and pa.types.is_integer(
            dataset.schema.field(name).type
        )
        if is_whole and any(re.match(r"0\d", code) for code in codes):
            labels = {int(code): code for code in sorted(codes)}
            if len(labels) == len(codes):
                padded[name] = labels
            else:  # as numbers, 01 and 1 would run together
                text.append(name)
    if text:
        fields = [
            (f.name, pa.string() if f.name in text else f.type) for f in dataset.partitioning.schema
        ]
        partitioning = ds.partitioning(pa.schema(fields), flavor="hive")
        dataset = ds.dataset(path, format="parquet", partitioning=partitioning)
    return dataset, padded


def _repeats(parts: list[np.ndarray]) -> bool:
    ordered = np.sort(np.concatenate(parts))
    return bool((ordered[1:] == ordered[:-1]).any())
