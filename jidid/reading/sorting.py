"""A copy of Parquet data in which each unit's rows are together, sorted outside memory."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from jidid.errors import InputError, show
from jidid.runtime.spool import no_room


def sort_into(target: Path, pieces: Callable[[], Iterator[Any]], unit: str, rows: int) -> None:
    """`pieces` gives Arrow tables of one schema. `rows` is how many to hold at a time."""
    try:
        import duckdb
    except ImportError as error:
        raise InputError(
            f"The rows of a unit in column {show(unit)} are scattered through the data. "
            'Sort it by that column, or pip install "jidid[large]" to have it sorted for you.'
        ) from error
    first = next(pieces())
    # Plain column names and types for the trip, since SQL folds case and drops categories.
    plain = pa.schema([(f"c{at}", storage(field.type)) for at, field in enumerate(first.schema)])
    tables = (piece.rename_columns(plain.names).cast(plain) for piece in pieces())
    batches = pa.RecordBatchReader.from_batches(plain, (b for t in tables for b in t.to_batches()))
    settings = {"memory_limit": "700MB", "threads": "2", "temp_directory": str(target.parent)}
    try:
        with (
            duckdb.connect(config={**settings}) as engine,
            pq.ParquetWriter(target, first.schema, compression="none", use_dictionary=False) as out,
        ):
            ordered = engine.from_arrow(batches).order(f"c{first.column_names.index(unit)}")
            for piece in ordered.to_arrow_reader(rows):
                table = pa.table(piece).cast(plain).rename_columns(first.column_names)
                out.write_table(_restored(table, first))
    except (OSError, duckdb.IOException, duckdb.OutOfMemoryException) as error:
        raise no_room(error) from error


def _restored(table: Any, first: Any) -> Any:
    for at, field in enumerate(first.schema):
        if pa.types.is_dictionary(field.type) and field.type.ordered:
            levels = first[at].chunk(0).dictionary
            codes = pc.index_in(table[at].combine_chunks(), levels).cast(field.type.index_type)
            column = pa.DictionaryArray.from_arrays(codes, levels, ordered=True)
            table = table.set_column(at, field, column)
    return table.cast(first.schema)


def storage(kind: Any) -> Any:
    if pa.types.is_dictionary(kind):
        return kind.value_type
    return getattr(kind, "storage_type", kind)
