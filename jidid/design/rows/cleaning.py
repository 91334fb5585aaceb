"""Drop the rows that cannot be used, and say why. The design is validated only after this."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.design.choices import Names
from jidid.design.rows.sample import Entries, Tally, missing, tally_by_subgroup
from jidid.errors import InputError, show
from jidid.reading import columns
from jidid.reading.clock import Ticks
from jidid.reading.columns import Table
from jidid.reading.source import Source
from jidid.runtime.threads import in_threads, threads_for


class Cleaned(NamedTuple):
    table: Table
    kept: np.ndarray | None  # the positions of the rows that remain, unless all do
    dropped: list[Tally]


def clean(table: Table, names: Names, cohorts_of: Callable[[np.ndarray], Ticks]) -> Cleaned:
    """`cohorts_of` gives the cohorts of the rows at some positions, as far as they are known."""
    # A missing cohort means never exposed.
    needed = [
        name
        for name in table
        if name != names.cohort or name == names.time or names.start is not None
    ]
    rows = len(table[names.time])
    absent = in_threads(lambda name: columns.missing(table[name]), needed, threads_for(rows))
    reasons = {missing(name): mask for name, mask in zip(needed, absent, strict=True)}
    if names.weights is not None:
        weights = columns.numbers(table[names.weights])
        if (weights < 0).any():
            raise InputError(
                f"The weights in column {show(names.weights)} include "
                f"{show(weights[weights < 0][0])}. Weights cannot be negative: correct those rows, "
                "or drop them."
            )
        reasons["zero weight"] = weights == 0

    keep, dropped = None, []
    for reason, mask in reasons.items():
        if mask is not None and (mask := mask if keep is None else mask & keep).any():
            lost = np.flatnonzero(mask)
            dropped += tally_rows(reason, table, lost, names, cohorts_of(lost))
            keep = ~mask if keep is None else keep & ~mask
    if keep is None:
        return Cleaned(table, None, [])
    kept = np.flatnonzero(keep)
    shorter = in_threads(
        lambda column: _taken(column, kept), list(table.values()), threads_for(rows)
    )
    return Cleaned(dict(zip(table, shorter, strict=True)), kept, dropped)


def tally_rows(
    reason: str, table: Table, rows: np.ndarray, names: Names, cohorts: Ticks
) -> list[Tally]:
    """One of all these rows, and one of each subgroup's."""

    def labels(name: Any) -> columns.Labels | None:
        return None if name is None else columns.Labels.of(table[name].iloc[rows])

    unit, cluster, cohort = labels(names.unit), labels(names.cluster), columns.Labels.of(cohorts)
    units = len(rows) if unit is None else len(unit.levels)
    whole = Tally(reason, len(rows), units, cluster and cluster.levels, cohort.levels)
    if (by := labels(names.by)) is None:
        return [whole]
    return [whole, *tally_by_subgroup(reason, Entries(1, unit, cluster, cohort), by)]


def without_clusters(source: Source, names: Names, column: Any, labels: Sequence[Any]) -> Source:
    """Without a column for them, the clusters are the rows, labelled by their positions."""

    def tables(task: str | None) -> Iterator[Table]:
        first = 0
        for table in source.tables(task):
            count = len(table[names.time])
            own = pd.RangeIndex(first, first + count) if column is None else table[column]
            kept, first = np.flatnonzero(~np.asarray(own.isin(labels))), first + count
            yield {name: _taken(values, kept) for name, values in table.items()}

    return source._replace(tables=tables)


def _taken(column: pd.Series, rows: np.ndarray) -> pd.Series:
    taken = pd.Series(column.array.take(rows), name=column.name, dtype=column.dtype)
    taken.attrs = column.attrs  # an expression may compare it with its value labels
    return taken
