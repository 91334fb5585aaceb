"""What a batch tells the other batches and processes. It holds no rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jidid.design.batch import Batch
from jidid.design.variables import Extent
from jidid.reading.clock import Clock, Ticks
from jidid.runtime.threads import in_threads, threads_for


@dataclass(frozen=True)
class Outline:
    rows: int
    clock: Clock
    periods: Ticks
    levels: dict[str, pd.Index]  # of "cohort", "by", "strata" and "folds"
    cohorts_by: np.ndarray  # whether each subgroup has each cohort
    columns: dict[str, tuple[str, float]]  # each design column's term, and a typical value
    varying: set[str]
    positions: list[dict[str, int]]
    extents: list[Extent]

    @classmethod
    def of(cls, batch: Batch, clock: Clock) -> Outline:
        roles = ("cohort", "by", "strata", "folds")
        levels = {role: batch.labels[role].levels for role in roles if role in batch.labels}
        cohorts_by = np.ones((len(levels.get("by", [0])), len(levels["cohort"])), bool)
        if "by" in levels:
            cohorts_by[:] = False
            cohorts_by[batch.labels["by"].codes, batch.labels["cohort"].codes] = True
        columns: dict[str, tuple[str, float]] = {}
        for covariate in batch.covariates:
            some = np.sort(covariate.values[:: 1 + len(covariate.values) // 1000])
            typical = 0.0 if covariate.categorical else float(some[len(some) // 2])
            columns |= dict.fromkeys(covariate.names, (covariate.term, typical))
        features = [*batch.covariates, *filter(None, [batch.weight])]
        varying = {feature.term for feature in features if not feature.per_unit}
        arrays, positions = batch.variables.arrays, batch.variables.positions
        extents = list(in_threads(Extent.of, arrays, threads_for(len(arrays[0]))))
        rows = len(arrays[0])
        return cls(
            rows, clock, batch.periods, levels, cohorts_by, columns, varying, positions, extents
        )
