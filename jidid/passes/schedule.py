"""Which lanes read which tiles, and how that work is cut into calls of the jitted loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jidid.passes.loop import Bundles, Kernel, Tasks
from jidid.runtime.arrays import aligned_zeros, ranks_within
from jidid.runtime.hardware import CallSize, Hardware
from jidid.tiles.tiles import Tiles

Positions = Int[np.ndarray, " n"]


class Lanes(NamedTuple):
    """Each lane is one item (a cell, or a fit) in one group, and visits all of its tiles."""

    item: Int[np.ndarray, " lanes"]
    group: Int[np.ndarray, " lanes"]
    window: Int[np.ndarray, "lanes 2+variables"]
    flags: Any = None  # arrays of shape (lanes, ...)
    params: Any = None  # arrays of shape (lanes, draws, ...), or (lanes, 1, ...) for all draws
    learned: Callable[[int, Positions], np.ndarray] | None = None  # for a tile and some lanes
    needs: Bool[np.ndarray, "lanes results"] | None = None  # which results a lane counts in
    # Lanes of one kin have some parameters in common, and a bundle holds one kin. They are numbered
    # from 0, in the order of their groups.
    kin: Int[np.ndarray, " lanes"] | None = None

    def width(self, most: int) -> int:
        """The lanes to a bundle that cost least, if reading a tile costs as much as one lane.

        The widest is favoured, so that similar studies share a kernel.
        """
        counts = np.bincount(self.group if self.kin is None else self.kin)
        return min(
            (1, most // 2, most),
            key=lambda width: (
                (-(-counts // width)).sum() * (width + 1) * (0.9 if width == most else 1)
            ),
        )


class Call(NamedTuple):
    """The arguments of one call of the loop, padded to their fixed sizes."""

    used: Positions  # the bundles, in the order of the results
    bundles: Bundles
    tasks: Tasks


class Schedule(NamedTuple):
    """A task is a tile and a bundle. Tasks go tile by tile, so that a tile is read from cache."""

    tiles: Positions
    starts: Positions  # where each tile's tasks begin, and where the last one's end
    tile: Positions  # of each task, like the next three
    slab: Positions
    position: Positions
    bundle: Positions
    lanes: Int[np.ndarray, "bundles width"]  # -1 in a spare lane
    size: CallSize

    def calls(self) -> list[range]:
        """Runs of tasks in one slab, as many as one call can take."""
        calls, first, most = [], 0, self.size
        # Tasks that run one after another are cut into enough calls for threads to share.
        step = min(most.tasks, max(256, len(self.slab) // 6)) if most.abreast == 1 else most.tasks
        while first < len(self.slab):
            last = min(first + step, int(np.searchsorted(self.slab, self.slab[first] + 1)))
            if last - first > most.bundles and len(self.lanes) > most.bundles:
                new = np.sort(np.unique(self.bundle[first:last], return_index=True)[1])
                last = min([last, *(first + new[most.bundles :][:1])])
            calls.append(range(first, last))
            first = last
        return calls

    def in_few_calls(self) -> Schedule:
        """With each slab's tasks in blocks of as many bundles as one call can take.

        A tile's tasks then no longer stand together, so this is for results that are added up.
        """
        if len(self.lanes) <= self.size.bundles:
            return self
        order = np.lexsort((self.bundle // self.size.bundles, self.slab))
        return self._replace(
            tile=self.tile[order], position=self.position[order], bundle=self.bundle[order]
        )

    def whole_tiles(self, slab: Positions) -> list[range]:
        """Runs of tiles in one slab, as many as one call can take. `slab` is each tile's."""
        spans, first, starts = [], 0, self.starts
        while first < len(slab):
            fitting = np.searchsorted(starts, starts[first] + self.size.tasks, side="right") - 1
            last = min(max(int(fitting), first + 1), int(np.searchsorted(slab, slab[first] + 1)))
            spans.append(range(first, last))
            first = last
        return spans

    def call(self, lanes: Lanes, span: range) -> Call:
        task = span.start + np.minimum(np.arange(self.size.tasks), max(len(span) - 1, 0))
        if self.size.has_every_bundle:
            used, bundle = np.arange(len(self.lanes)), self.bundle[task]
        else:
            used, bundle = np.unique(self.bundle[task], return_inverse=True)
        lane = self.lanes[used]
        lane = np.where(lane < 0, lane[:, :1], lane)
        flags, params = jax.tree.map(lambda array: array[lane], (lanes.flags, lanes.params))
        needs = None if lanes.needs is None else lanes.needs[lane].any(1)
        bundles = Bundles(lanes.window[lane].astype(np.uint32), flags, needs, params)
        learned = None
        if lanes.learned is not None:
            learned = np.stack(
                [lanes.learned(*each) for each in zip(self.tile[task], lane[bundle], strict=True)]
            )
        position = self.position[task].astype(np.uint32)
        tasks = Tasks(position, bundle.astype(np.uint32), learned)
        return Call(used, jax.tree.map(self.padded, bundles), tasks)

    def padded(self, by_bundle: np.ndarray) -> np.ndarray:
        whole = aligned_zeros((self.size.bundles, *by_bundle.shape[1:]), by_bundle.dtype)
        whole[: len(by_bundle)] = by_bundle
        return whole


def make_schedule(
    kernel: Kernel,
    lanes: Lanes,
    tiles: Tiles,
    chosen: Positions,
    hardware: Hardware,
    width: int,
    draws: int,
) -> Schedule:
    table = _bundled(lanes, width)
    bundles = np.bincount(lanes.group[table[:, 0]], minlength=len(tiles.groups.by))
    first, group = np.cumsum(bundles) - bundles, tiles.group[chosen]
    bundle = np.repeat(first[group], bundles[group]) + ranks_within(bundles[group])
    tile = np.repeat(chosen, bundles[group])

    shape, each = tiles.encoding.shape, width * draws
    size = hardware.call_size(
        tasks=int(np.bincount(tiles.slab[tile]).max(initial=1)),
        bundles=len(table),
        results=each * sum(map(math.prod, kernel.shapes(shape, tiles.rows))),
        # What a task holds while it runs: its covariates, their weighted copy, and its terms.
        working=each * tiles.rows * (2 * shape.numbers + 16),
        learned=0 if lanes.learned is None else each * tiles.rows * 8,
        by_row=kernel.by_row,
    )
    starts = np.r_[0, np.cumsum(bundles[group])]
    return Schedule(
        chosen, starts, tile, tiles.slab[tile], tiles.position[tile], bundle, table, size
    )


def _bundled(lanes: Lanes, width: int) -> Int[np.ndarray, "bundles width"]:
    """The lanes, group by group, with -1 in a bundle's spare places."""
    kin = lanes.group if lanes.kin is None else lanes.kin
    order = np.lexsort((*(() if lanes.needs is None else lanes.needs.T), kin))
    counts = np.bincount(kin)
    bundles = -(-counts // width)
    first, table = np.cumsum(bundles) - bundles, np.full((bundles.sum(), width), -1)
    table.ravel()[np.repeat(first * width, counts) + ranks_within(counts)] = order
    return table
