"""Parquet files and folders, read in batches of whole units."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from jidid.errors import InputError, show
from jidid.reading.columns import Table, from_arrow, hashes
from jidid.reading.source import Source
from jidid.runtime.progress import progress

BATCH_ROWS = 1_000_000


@dataclass(frozen=True)
class Parquet:
    path: Path
    dataset: Any
    rows: int
    signature: list[tuple[str, int, int]]
    names: tuple[str, ...] = ()
    unit: str | None = None

    @classmethod
    def open(cls, path: Path) -> Parquet:
        try:
            dataset = ds.dataset(path, format="parquet", partitioning="hive")
            found = [(name, os.stat(name)) for name in dataset.files]
            signature = [(name, status.st_size, status.st_mtime_ns) for name, status in found]
            return cls(path, dataset, dataset.count_rows(), signature)
        except (pa.ArrowException, OSError) as error:
            raise InputError(
                f"{path} cannot be read as Parquet: {error} A folder must hold Parquet files alone."
            ) from error

    @property
    def columns(self) -> Sequence[Any]:
        return self.dataset.schema.names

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
                chosen = replace(chosen, dataset=ds.dataset(chosen._sorted_copy(Path(folder))))
            yield Source(chosen._typed, scratch=Path(folder))

    def _typed(self, task: str | None) -> Iterable[Table]:
        tables = self._tables(self.names)
        typed = ({name: self._series(table, name) for name in self.names} for table in tables)
        return typed if task is None else progress(typed, task, -(-self.rows // BATCH_ROWS))

    def _series(self, table: Any, name: str) -> pd.Series:
        if isinstance(table[name].type, pa.BaseExtensionType):  # such as pandas' periods
            return table.select([name]).to_pandas()[name].reset_index(drop=True)
        return from_arrow(table[name], name)

    def _pieces(self, names: Sequence[str]) -> Iterator[Any]:
        """File by file and without reading ahead, which would hold gigabytes."""
        schema = pa.schema([self.dataset.schema.field(name) for name in names])
        for fragment in self.dataset.get_fragments():
            fixed = ds.get_partition_keys(fragment.partition_expression)
            with pq.ParquetFile(fragment.path, buffer_size=1 << 20, pre_buffer=False) as file:
                stored = [name for name in names if name not in fixed]
                if absent := set(stored) - set(file.schema_arrow.names):
                    raise InputError(f"{fragment.path} has no column {show(absent.pop())}. Add it.")
                for piece in file.iter_batches(max(1, BATCH_ROWS // 4), columns=stored):
                    columns = [
                        pa.repeat(fixed[name], len(piece)) if name in fixed else piece[name]
                        for name in names
                    ]
                    yield pa.table(columns, list(names)).cast(schema)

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

    def _sorted_copy(self, folder: Path) -> Path:
        try:
            import duckdb
        except ImportError as error:
            raise InputError(
                f"The rows of a unit in column {show(self.unit)} are scattered through the data. "
                'Sort it by that column, or pip install "jidid[large]" to have it sorted for you.'
            ) from error
        target = folder / "sorted.parquet"
        schema = pa.schema([self.dataset.schema.field(name) for name in self.names])
        # Plain column names and types for the trip, since SQL folds case and drops categories.
        plain = pa.schema([(f"c{at}", _storage(field.type)) for at, field in enumerate(schema)])
        pieces = (
            piece.rename_columns(plain.names).cast(plain) for piece in self._pieces(self.names)
        )
        rows = pa.RecordBatchReader.from_batches(plain, (b for t in pieces for b in t.to_batches()))
        settings = {"memory_limit": "700MB", "threads": "2", "temp_directory": str(folder)}
        with duckdb.connect(config={**settings}) as engine:
            key = f"c{self.names.index(str(self.unit))}"
            ordered = engine.from_arrow(rows).order(key).to_arrow_reader(BATCH_ROWS // 4 or 1)
            with pq.ParquetWriter(target, schema, compression="none", use_dictionary=False) as out:
                for piece in ordered:
                    table = pa.table(piece).cast(plain).rename_columns(self.names)
                    out.write_table(self._restored(table, schema))
        return target

    def _restored(self, table: Any, schema: Any) -> Any:
        for at, field in enumerate(schema):
            if pa.types.is_dictionary(field.type) and field.type.ordered:
                levels = next(self._pieces([field.name]))[0].chunk(0).dictionary
                codes = pc.index_in(table[at].combine_chunks(), levels).cast(field.type.index_type)
                column = pa.DictionaryArray.from_arrays(codes, levels, ordered=True)
                table = table.set_column(at, field, column)
        return table.cast(schema)


def _storage(kind: Any) -> Any:
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return getattr(kind, "storage_type", kind)


def _repeats(parts: list[np.ndarray]) -> bool:
    ordered = np.sort(np.concatenate(parts))
    return bool((ordered[1:] == ordered[:-1]).any())
