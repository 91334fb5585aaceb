"""Drop the rows that cannot be used, and say why. The design is validated only after this."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.design.sample import Tally
from jidid.errors import InputError, show
from jidid.options import Options
from jidid.reading import columns
from jidid.reading.clock import Ticks
from jidid.runtime.threads import in_threads

Table = Mapping[Any, pd.Series]

_THREADED_FROM = 200_000


def threads_for(rows: int) -> int | None:
    """Threads pay off only on long columns."""
    return None if rows >= _THREADED_FROM else 1


class Cleaned(NamedTuple):
    table: Table
    kept: np.ndarray | None  # the positions of the rows that remain, unless all do
    dropped: list[Tally]


def clean(table: Table, options: Options, cohorts_of: Callable[[np.ndarray], Ticks]) -> Cleaned:
    """`cohorts_of` gives the cohorts of the rows at some positions, as far as they are known."""
    # A missing cohort means never exposed.
    needed = [name for name in table if name != options.cohort or name == options.time]
    rows = len(table[options.time])
    absent = in_threads(lambda name: columns.missing(table[name]), needed, threads_for(rows))
    reasons = {f"missing {name}": mask for name, mask in zip(needed, absent, strict=True)}
    if options.weights is not None:
        weights = columns.numbers(table[options.weights])
        if (weights < 0).any():
            raise InputError(
                f"The weights in column {show(options.weights)} include "
                f"{show(weights[weights < 0][0])}. Weights cannot be negative: correct those rows, "
                "or drop them."
            )
        reasons["zero weight"] = weights == 0

    keep, dropped = None, []
    for reason, mask in reasons.items():
        if mask is not None and (mask := mask if keep is None else mask & keep).any():
            lost = np.flatnonzero(mask)
            dropped.append(_tally(reason, table, lost, options, cohorts_of(lost)))
            keep = ~mask if keep is None else keep & ~mask
    if keep is None:
        return Cleaned(table, None, [])
    kept = np.flatnonzero(keep)

    def remaining(name: Any) -> pd.Series:
        return pd.Series(table[name].array.take(kept), name=name, dtype=table[name].dtype)

    shorter = in_threads(remaining, list(table), threads_for(rows))
    return Cleaned(dict(zip(table, shorter, strict=True)), kept, dropped)


def _tally(reason: str, table: Table, rows: np.ndarray, options: Options, cohorts: Ticks) -> Tally:
    def distinct(name: Any) -> pd.Index:
        return columns.Labels.of(table[name].iloc[rows].dropna()).levels

    return Tally(
        reason,
        len(rows),
        len(rows) if options.unit is None else len(distinct(options.unit)),
        None if options.cluster_column is None else distinct(options.cluster_column),
        pd.Index(np.unique(cohorts)),
    )
