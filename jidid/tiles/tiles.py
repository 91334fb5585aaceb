"""Tiles: fixed-size blocks of one group's units, padded with zero weight, rows on the last axis.

A group is a subgroup, cohort, stratum, fold and, in cross-sections, period. Tiles are stacked in
slabs. Kernels read those as plain lines of rows, so their shape depends on the covariates alone.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt16, UInt32

from jidid.runtime import compiled
from jidid.runtime.threads import threads_for
from jidid.tiles.encoding import Encoding


class Slab(NamedTuple):
    """A period axis has length 1 if nothing in it changes over time."""

    numbers: Float[Any, "tiles periods numbers rows"]
    codes: UInt16[Any, "tiles periods categories rows"] | None
    weight: Float[Any, "tiles periods rows"]
    values: Float[Any, "tiles variables periods rows"]
    seen: Bool[Any, "tiles periods rows"] | None


class Lines(NamedTuple):
    """A slab with each array's tiles, variables and periods along one axis of a fixed length."""

    arrays: Slab
    depths: Slab  # each array's lines to a tile; None for one
    periods: UInt32[Any, ""]
    multiplier: Float[Any, "tiles draws rows"] | None = None  # a bootstrap's weights

    def slab(self, tiles: int) -> Slab:
        def view(name: str) -> Any:
            array, depth = getattr(self.arrays, name), int(getattr(self.depths, name) or 1)
            if array is None:
                return None
            lines = (
                (depth // int(self.periods), int(self.periods)) if name == "values" else (depth,)
            )
            shape = tiles, *lines, *array.shape[1:]
            if isinstance(array, np.ndarray):
                return array[: tiles * depth].reshape(shape)
            return _OnDevice(array, tiles * depth, shape)

        return Slab(*map(view, Slab._fields))


@dataclass
class _OnDevice:
    """An array that only a device holds. It is fetched if the host ever reads it."""

    array: Any
    lines: int  # that are used
    shape: tuple[int, ...]

    def __getitem__(self, index: Any) -> np.ndarray:
        return self._fetched[index]

    @cached_property
    def _fetched(self) -> np.ndarray:
        return compiled.view(self.array)[: self.lines].reshape(self.shape)


class Members(NamedTuple):
    """Who is in a slab's rows, as positions among all units and all clusters."""

    unit: Int[np.ndarray, "tiles rows"]
    cluster: Int[np.ndarray, "tiles rows"]
    size_weight: Float[np.ndarray, "tiles rows"] | None  # None: the weight. See `Tiles.size_weight`
    dose: Float[np.ndarray, "tiles rows"] | None  # of episodes: the move, with its sign


class Groups(NamedTuple):
    by: Int[np.ndarray, " groups"]
    cohort: Int[np.ndarray, " groups"]
    strata: Int[np.ndarray, " groups"]
    period: Int[np.ndarray, " groups"]
    folds: Int[np.ndarray, " groups"]


@dataclass(frozen=True)
class Tiles:
    encoding: Encoding
    lines: list[Lines]
    slabs: list[Slab]  # views of those lines
    members: list[Members]
    # Tiles are listed slab by slab. Within a group and batch, clusters are in order.
    slab: Int[np.ndarray, " tiles"]
    position: Int[np.ndarray, " tiles"]
    group: Int[np.ndarray, " tiles"]
    size: Int[np.ndarray, " tiles"]  # rows before the padding
    cluster_range: Int[np.ndarray, "tiles 2"]
    groups: Groups  # in any process
    balanced: bool  # in every process

    def with_lines(self, lines: list[Lines]) -> Tiles:
        counts = np.bincount(self.slab).tolist()
        return replace(self, lines=lines, slabs=list(map(Lines.slab, lines, counts)))

    def size_weight(self, slab: int) -> Float[np.ndarray, "tiles rows"]:
        """What each row of a slab adds to its cohort's size, and so its influence on that size."""
        given = self.members[slab].size_weight
        return self.slabs[slab].weight[:, 0] if given is None else given

    @property
    def rows(self) -> int:
        """In a tile."""
        return self.slabs[0].weight.shape[-1] if self.slabs else 1

    @property
    def threads(self) -> int | None:
        """For NumPy's work on the tiles."""
        return threads_for(int(self.size.sum()))
