"""Tiles: fixed-size blocks of one group's units, padded with zero weight, rows on the last axis.

A group is a subgroup, cohort, stratum, fold and, in cross-sections, period. Tiles are stacked in
slabs, whose shape depends on the numbers of periods and covariates but not on the number of rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.runtime.threads import threads_for


class Slab(NamedTuple):
    """What kernels read. A period axis has length 1 if nothing in it changes over time."""

    design: Float[Any, "tiles periods k rows"]
    weight: Float[Any, "tiles periods rows"]
    values: Float[Any, "tiles variables periods rows"]
    seen: Bool[Any, "tiles periods rows"] | None
    multiplier: Float[Any, "tiles draws rows"] | None = None  # a bootstrap's weights


class Members(NamedTuple):
    """Who is in a slab's rows, as positions among all units and all clusters."""

    unit: Int[np.ndarray, "tiles rows"]
    cluster: Int[np.ndarray, "tiles rows"]


class Groups(NamedTuple):
    by: Int[np.ndarray, " groups"]
    cohort: Int[np.ndarray, " groups"]
    strata: Int[np.ndarray, " groups"]
    period: Int[np.ndarray, " groups"]
    folds: Int[np.ndarray, " groups"]


@dataclass(frozen=True)
class Tiles:
    slabs: list[Slab]
    members: list[Members]
    # Tiles are listed slab by slab. Within a group and batch, clusters are in order.
    slab: Int[np.ndarray, " tiles"]
    position: Int[np.ndarray, " tiles"]
    group: Int[np.ndarray, " tiles"]
    size: Int[np.ndarray, " tiles"]  # rows before the padding
    cluster_range: Int[np.ndarray, "tiles 2"]
    groups: Groups  # in any process
    balanced: bool  # in every process

    @property
    def threads(self) -> int | None:
        """For NumPy's work on the tiles."""
        return threads_for(int(self.size.sum()))
