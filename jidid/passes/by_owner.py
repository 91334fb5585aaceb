"""A kernel's row-level results, added up by the unit or the cluster that owns each row.

The sums are made where the rows' results are. On a CPU that is the host's own memory, and NumPy
needs no compiling. On any other device only the sums ever come back.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jidid.influence.precision import namespace
from jidid.passes.loop import Kernel
from jidid.passes.schedule import Lanes, Positions
from jidid.passes.scheduler import Scheduler, Segment
from jidid.runtime.arrays import rounded_up
from jidid.runtime.compiled import compiled, send
from jidid.runtime.hardware import Hardware
from jidid.runtime.sums import add_at
from jidid.tiles.cluster_sums import Runs
from jidid.tiles.tiles import Tiles

Total = Float[Any, "*shape"]

_MANY_OWNERS = 2048  # from which a call for each lane is quicker than listing every place


class Places(NamedTuple):
    """Where results go in a flattened array: at a start, plus a column. A negative is nowhere."""

    start: Int[np.ndarray, "results lanes"]  # of the kernel's first few results
    column: Callable[[int, Int[np.ndarray, "*owners"]], Int[np.ndarray, "*owners"]]  # in a group
    size_start: Int[np.ndarray, " groups"] | None = None  # of the rows' weights in their cohort
    by_unit: bool = False
    distinct: bool = False  # whether no two rows have one owner

    def owners(self, tiles: Tiles, slab: int, positions: Any) -> Int[np.ndarray, "tiles rows"]:
        members = tiles.members[slab]
        return (members.unit if self.by_unit else members.cluster)[positions]


def zeros(shape: tuple[int, ...], hardware: Hardware) -> Total:
    if hardware.on_cpu:
        return np.zeros(shape)
    return _zeros(shape, device=hardware.device, keep=True)[0]


@compiled(static=1)
def _zeros(shape: tuple[int, ...]) -> list[Total]:
    return [jnp.zeros(shape)]


def add_by_owner(
    total: Total,
    scheduler: Scheduler,
    kernel: Kernel,
    lanes: Lanes,
    places: Places,
    only: Bool[np.ndarray, " tiles"],
) -> Total:
    """`total`, plus the results of some of this process's tiles. It starts as `zeros`."""
    if not isinstance(total, np.ndarray):
        return _add_on_device(total, scheduler, kernel, lanes, places, only)

    reduce, flat = partial(_listed, scheduler.tiles, places), total.reshape(-1)
    for column, parts in scheduler.segments(kernel, lanes, reduce, only):
        for start, values in parts:
            if len(column) < _MANY_OWNERS:
                np.add.at(flat, (start[:, None] + column).ravel(), values.ravel())
                continue
            for first, own in zip(start.tolist(), values, strict=True):
                np.add.at(flat[first:], column, own)
    return total


def flat_places(
    start: Int[Any, "tiles lanes"], column: Int[Any, "tiles rows"]
) -> Int[Any, " tiles*lanes*rows"]:
    nowhere = -(2**60)
    xp = namespace(start, column)
    start, column = (xp.where(each < 0, nowhere, each.astype(int)) for each in (start, column))
    return (start[:, :, None] + column[:, None, :]).ravel()


def _listed(
    tiles: Tiles, places: Places, segment: Segment
) -> tuple[Positions, list[tuple[Positions, Float[np.ndarray, "lanes owners"]]]]:
    """A segment's columns and, result by result, its starts and values."""
    first, position = segment.tiles[0], tiles.position[segment.tiles]
    slab, group = tiles.slab[first], tiles.group[first]
    parts = list(zip(places.start[:, segment.lanes], segment.outputs, strict=False))
    if places.size_start is not None:
        parts.append((places.size_start[[group]], tiles.size_weight(slab)[position, None]))
    parts = [
        (start, values) if (start >= 0).all() else (start[start >= 0], values[:, start >= 0])
        for start, values in parts
        if (start >= 0).any()
    ]
    rows = tiles.size[segment.tiles].max()
    owner = places.owners(tiles, slab, position)[:, :rows]
    runs = None if places.by_unit or places.distinct else Runs(owner)
    if runs is not None and runs.are_long:
        owner, by_owner = runs.clusters, [runs.sums(own[..., :rows]) for _, own in parts]
    else:
        by_owner = [own[..., :rows].swapaxes(0, 1).reshape(-1, owner.size) for _, own in parts]
    column = places.column(group, owner.ravel())
    if not (kept := column >= 0).all():
        column, by_owner = column[kept], [own.compress(kept, axis=1) for own in by_owner]
    return column, [(start, own) for (start, _), own in zip(parts, by_owner, strict=True)]


def _add_on_device(
    total: Array,
    scheduler: Scheduler,
    kernel: Kernel,
    lanes: Lanes,
    places: Places,
    only: Bool[np.ndarray, " tiles"],
) -> Array:
    tiles, device = scheduler.tiles, scheduler.hardware.device
    schedule = scheduler.schedule(kernel, lanes, np.flatnonzero(only))
    calls, on = schedule.calls(), {"device": device, "keep": True}
    for slab in np.unique(tiles.slab[only]).tolist():
        chosen = np.flatnonzero(only & (tiles.slab == slab))
        lines, column = scheduler.on_device(slab), send(_columns(tiles, places, chosen), device)
        for span in (span for span in calls if schedule.slab[span.start] == slab):
            call = schedule.call(lanes, span)
            results = scheduler.run(kernel, schedule, call, len(span), lines, slab)
            lane = schedule.lanes[call.used]
            start = np.where(lane < 0, -1, places.start[:, lane]).swapaxes(0, 1)
            tile = np.full(len(call.tasks.tile), -1, np.int32)
            tile[: len(span)] = np.searchsorted(chosen, schedule.tile[span])
            where = schedule.padded(start), call.tasks.bundle, column, tile
            results = send(results[: len(places.start)], device)
            (total,) = _add_results(places.distinct, total, results, *where, **on)
        if places.size_start is not None:
            start, line = np.full((2, column.shape[0]), -1)
            start[: len(chosen)] = places.size_start[tiles.group[chosen]]
            line[: len(chosen)] = tiles.position[chosen]
            if (weight := tiles.members[slab].size_weight) is None:
                weight, line = lines.arrays.weight, line * tiles.slabs[slab].weight.shape[1]
            weight = send(weight, device)
            (total,) = _add_sizes(places.distinct, total, weight, line, start, column, **on)
    return total


def _columns(tiles: Tiles, places: Places, chosen: Positions) -> Int[np.ndarray, "tiles rows"]:
    """Of some tiles in one slab."""
    column = np.full((rounded_up(len(chosen), 8), tiles.rows), -1, np.int32)
    group, slab = tiles.group[chosen], tiles.slab[chosen[0]]
    for first, last in pairwise(np.flatnonzero(np.diff(group, prepend=-1, append=-1))):
        owners = places.owners(tiles, slab, tiles.position[chosen[first:last]])
        column[first:last] = places.column(group[first], owners)
    short = np.flatnonzero(tiles.size[chosen] < tiles.rows)
    padding = np.arange(tiles.rows) >= tiles.size[chosen[short], None]
    column[short] = np.where(padding, -1, column[short])
    return column


@compiled(static=1)
def _add_results(
    distinct: bool,
    total: Total,
    results: list[Float[Array, "tasks lanes 1 rows"]],
    start: Int[Array, "bundles results lanes"],
    bundle: Int[Array, " tasks"],
    column: Int[Array, "tiles rows"],
    tile: Int[Array, " tasks"],
) -> list[Total]:
    flat, column = total.ravel(), jnp.where(tile[:, None] < 0, -1, column[tile])
    for at, result in enumerate(results):
        place = flat_places(start[bundle, at], column)
        flat = add_at(flat, place, result.ravel(), distinct=distinct)
    return [flat.reshape(total.shape)]


@compiled(static=1)
def _add_sizes(
    distinct: bool,
    total: Total,
    weight: Float[Array, "lines rows"],
    line: Int[Array, " tiles"],
    start: Int[Array, " tiles"],
    column: Int[Array, "tiles rows"],
) -> list[Total]:
    place = flat_places(start[:, None], column)
    flat = add_at(total.ravel(), place, weight[line].ravel(), distinct=distinct)
    return [flat.reshape(total.shape)]
