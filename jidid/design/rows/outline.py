"""What a batch tells the other batches and processes. It holds only a few of its rows."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jidid.design.choices import Names
from jidid.design.columns.covariates import Level
from jidid.design.columns.variables import Extent
from jidid.design.moves.cohorts import kinds_of_episode
from jidid.design.rows.batch import Batch
from jidid.design.rows.excerpt import Excerpt
from jidid.errors import InputError, show
from jidid.reading.clock import Clock, Ticks
from jidid.runtime.threads import in_threads, threads_for


@dataclass(frozen=True)
class Outline:
    rows: int
    clock: Clock
    periods: Ticks
    levels: dict[str, pd.Index]  # of "cohort", "by", "strata" and "folds"
    cohorts_by: np.ndarray  # whether each subgroup has each cohort
    columns: dict[str, tuple[str, float, Level | None]]  # each one's term, and a typical value
    changes: set[str]  # the columns that each cell differences
    varying: set[str]  # the other terms that vary within units
    positions: list[dict[str, int]]
    extents: list[Extent]
    kinds: dict[str, str]  # of labels and covariates
    digest: bytes  # of some rows, to tell one batch from another
    episodes: pd.DataFrame | None  # their kinds, if the batch has been cut
    excerpt: Excerpt

    @classmethod
    def of(cls, batch: Batch, clock: Clock, names: Names) -> Outline:
        roles = ("cohort", "by", "strata", "folds")
        levels = {role: batch.labels[role].levels for role in roles if role in batch.labels}
        cohorts_by = np.ones((len(levels.get("by", [0])), len(levels["cohort"])), bool)
        if "by" in levels:
            cohorts_by[:] = False
            cohorts_by[batch.labels["by"].codes, batch.labels["cohort"].codes] = True
        columns: dict[str, tuple[str, float, Level | None]] = {}
        for covariate in batch.covariates:
            some = np.sort(covariate.values[:: 1 + len(covariate.values) // 1000])
            centred = not covariate.categorical and not covariate.is_change
            typical = float(some[len(some) // 2]) if centred else 0.0
            for name, level in zip(covariate.names, covariate.levels or [None], strict=True):
                columns[name] = covariate.term, typical, level
        features = [*batch.covariates, *filter(None, [batch.weight])]
        changes = _changes(batch, names)
        varying = {each.term for each in features if not each.per_unit and not each.is_change}
        arrays, positions = batch.variables.arrays, batch.variables.positions
        extents = list(in_threads(Extent.of, arrays, threads_for(len(arrays[0]))))
        rows = len(arrays[0])
        for component, own in enumerate(positions):
            columns_of = names.of_variables(component, len(positions))
            for name, at in own.items():
                _check_scale(columns_of.get(name, name), extents[at][:2])
        for feature in features:
            _check_scale(feature.term, feature.values[:: 1 + len(feature.values) // 1000])
        kinds = {
            f"The {role} column": _kind(own.levels.dtype.kind in "iufb")
            for role, own in batch.labels.items()
        }
        kinds |= {f"The covariate {c.term}": _kind(not c.categorical) for c in batch.covariates}
        sampled = (*arrays, batch.labels["cohort"].codes, batch.periods)
        some = np.concatenate([array[:: 1 + len(array) // 1000] for array in sampled], dtype=float)
        digest = hashlib.sha256(some.tobytes()).digest()
        episodes = None if batch.cut is None else kinds_of_episode(batch)
        found = batch.periods, levels, cohorts_by, columns, changes, varying, positions, extents
        return cls(rows, clock, *found, kinds, digest, episodes, Excerpt.of(batch))


def _changes(batch: Batch, names: Names) -> set[str]:
    changes = [each for each in batch.covariates if each.is_change]
    if changes and not names.panel:
        fix = "Name unit= if this is a panel" if names.unit is None else "Use unbalanced='pairs'"
        rows = "cross-sections" if names.unit is None else "unbalanced='pooled'"
        raise InputError(
            f"{changes[0].term} needs each unit in both of a cell's periods, and with {rows} every "
            f"row stands alone. {fix}, or enter the covariate's level, which each row takes from "
            "its own period."
        )
    return {each.names[0] for each in changes}


def _kind(numeric: bool) -> str:
    return "a number" if numeric else "a category"


def _check_scale(name: Any, values: Any) -> None:
    """A variance is a square, and its degrees of freedom a square again."""
    size = float(np.abs(np.asarray(values, float)).max())
    if size and not 1e-70 <= size <= 1e70:
        raise InputError(
            f"Column {show(name)} is of the order of {size:.0e}, too extreme to square. Change its "
            f"unit: divide it by {size:.0e}."
        )
