"""Copy a batch's units into tiles."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jidid.design.batch import Batch
from jidid.design.covariates import Covariate
from jidid.design.design import Design
from jidid.design.layout import Layout
from jidid.runtime.arrays import aligned_zeros, ranks_within
from jidid.runtime.hardware import Geometry
from jidid.runtime.spool import Spool
from jidid.runtime.threads import in_threads, threads_for
from jidid.tiles.tiles import Members, Slab


class Written(NamedTuple):
    """One slab, and for each of its tiles the group's key, the size and the range of clusters."""

    slab: Slab
    members: Members
    key: Int[np.ndarray, " tiles"]
    size: Int[np.ndarray, " tiles"]
    cluster_range: Int[np.ndarray, "tiles 2"]


class Placement(NamedTuple):
    """Where a batch's units go."""

    layout: Layout
    kept: Int[np.ndarray, " kept"] | None  # None: all of them
    key: Int[np.ndarray, " units"]
    cluster: Int[np.ndarray, " units"] | None
    first_unit: int


def write_tiles(
    batch: Batch, placement: Placement, design: Design, geometry: Geometry, spool: Spool | None
) -> list[Written]:
    order = np.arange(placement.layout.units) if placement.kept is None else placement.kept
    if not len(order):
        return []
    if placement.cluster is not None:
        order = order[np.argsort(placement.cluster[order], kind="stable")]
    key = placement.key[order]
    # NumPy sorts 16-bit keys in linear time.
    sorting = np.argsort(key.astype(np.uint16) if key.max() < 2**16 else key, kind="stable")
    order, key = order[sorting], key[sorting]
    bounds = np.r_[0, np.flatnonzero(key[1:] != key[:-1]) + 1, len(key)]
    counts = -(-np.diff(bounds) // geometry.rows)
    start = np.repeat(bounds[:-1], counts) + geometry.rows * ranks_within(counts)
    size = np.minimum(np.repeat(bounds[1:], counts) - start, geometry.rows)

    writer = _Writer(batch, placement, design, geometry)
    per_slab = min(writer.capacity, max(1, len(start) // geometry.devices))

    def write(first: int) -> Written:
        tiles = slice(first, first + per_slab)
        offsets = np.arange(geometry.rows)
        # Padding repeats the tile's last unit, so that every value in it is an ordinary one.
        units = order[start[tiles, None] + np.minimum(offsets, size[tiles, None] - 1)]
        slab, members = writer.fill(units, offsets < size[tiles, None])
        ends = members.cluster[: len(units), [0, -1]]
        if spool is not None:
            slab, members = spool.put((slab, members))
        return Written(slab, members, key[start[tiles]], size[tiles], ends)

    threads = threads_for(len(batch.variables.arrays[0]))
    return list(in_threads(write, range(0, len(start), per_slab), threads))


@dataclass
class _Writer:
    batch: Batch
    placement: Placement
    design: Design
    geometry: Geometry

    def __post_init__(self) -> None:
        batch, periods = self.batch, self.placement.layout.periods
        constant = all(covariate.per_unit for covariate in batch.covariates)
        self.design_shape = (1 if constant else periods, 1 + len(self.design.columns))
        self.weight_shape = (1 if batch.weight is None or batch.weight.per_unit else periods,)
        self.values_shape = (len(batch.variables.arrays), periods)
        depth = sum(map(np.prod, (self.design_shape, self.weight_shape, self.values_shape)))
        fitting = self.geometry.slab_bytes // (8 * self.geometry.rows * depth)
        self.capacity = int(np.clip(fitting, 1, 128))
        self.column_of = {name: 1 + at for at, name in enumerate(self.design.columns)}

    def fill(self, units: Int[np.ndarray, "n rows"], real: np.ndarray) -> tuple[Slab, Members]:
        batch, layout, count = self.batch, self.placement.layout, len(units)
        values = self._allocate(self.values_shape)
        for position, column in enumerate(batch.variables.arrays):
            values[:count, position] = layout.take(column, units).swapaxes(1, 2)
        weight = self._allocate(self.weight_shape)
        weight[:count] = real[:, None]
        if batch.weight is not None:
            weight[:count] *= self._by_period(batch.weight, units)
        seen = None
        if layout.seen is not None:
            seen = self._allocate((layout.periods,), bool)
            seen[:count] = layout.seen[units].swapaxes(1, 2)

        unit = cluster = self._allocate((), np.int64)
        unit[:count] = self.placement.first_unit + units
        if self.placement.cluster is not None:
            cluster = self._allocate((), np.int64)
            cluster[:count] = self.placement.cluster[units]
        return Slab(self._design(units), weight, values, seen), Members(unit, cluster)

    def _design(self, units: Int[np.ndarray, "n rows"]) -> np.ndarray:
        matrix = self._allocate(self.design_shape)
        filled, centres = matrix[: len(units)], np.r_[0.0, self.design.centres]
        filled[:, :, 0] = 1.0
        absent = set(self.column_of.values())
        for covariate in self.batch.covariates:
            values = self._by_period(covariate, units)
            for level, name in enumerate(covariate.names):
                absent.discard(column := self.column_of[name])
                entries = values == level if covariate.categorical else values
                np.subtract(entries, centres[column], out=filled[:, :, column], dtype=np.float64)
        for column in absent:
            filled[:, :, column] = -centres[column]
        return matrix

    def _by_period(self, feature: Covariate, units: np.ndarray) -> np.ndarray:
        if feature.per_unit:
            return feature.values.take(units)[:, None]
        return self.placement.layout.take(feature.values, units).swapaxes(1, 2)

    def _allocate(self, middle: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
        return aligned_zeros((self.capacity, *middle, self.geometry.rows), dtype)
