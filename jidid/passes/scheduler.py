"""Turn a list of lanes into calls of the jitted loop, and add up what comes back."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.influence.precision import float64
from jidid.passes.loop import Kernel, Tasks, run_tasks
from jidid.runtime.arrays import ranks_within
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.runtime.threads import cores, in_threads
from jidid.tiles.tiles import Slab, Tiles

Result = TypeVar("Result")
Positions = Int[np.ndarray, " n"]


class Lanes(NamedTuple):
    """Each lane is one item (a cell, or a fit) in one group, and visits all of its tiles."""

    item: Int[np.ndarray, " lanes"]
    group: Int[np.ndarray, " lanes"]
    window: Int[np.ndarray, "lanes 2+variables"]
    flags: Any = None  # arrays of shape (lanes, ...)
    params: Any = None  # arrays of shape (lanes, draws, ...)
    learned: Callable[[int, Positions], np.ndarray] | None = None  # for a tile and some lanes
    needs: Bool[np.ndarray, "lanes results"] | None = None  # which results a lane counts in

    def width(self, most: int) -> int:
        """The lanes to a task that cost least, if reading a tile costs as much as one lane."""
        counts = np.bincount(self.group)
        return min(
            (1, most // 2, most), key=lambda width: (-(-counts // width)).sum() * (width + 1)
        )


class Segment(NamedTuple):
    """A kernel's row-level results for some tiles of one group, in one slab."""

    tiles: Positions
    lanes: Positions
    outputs: list[Float[np.ndarray, "tiles lanes rows"]]


class _Schedule(NamedTuple):
    tiles: Positions
    starts: Positions  # where each tile's tasks begin, and where the last one's end
    task_tile: Positions
    task_lanes: Int[np.ndarray, "tasks width"]  # -1 in a spare lane
    per_call: int


@dataclass(frozen=True)
class Scheduler:
    tiles: Tiles
    hardware: Hardware
    team: Team
    slabs: list[Slab]  # on their devices, unless they live on disk
    threads: int
    draws: int = 1

    @classmethod
    def start(cls, tiles: Tiles, hardware: Hardware, team: Team, *, resident: bool) -> Scheduler:
        threads = max(cores(), len(hardware.devices))
        scheduler = cls(tiles, hardware, team, tiles.slabs, threads)
        if not resident:
            return scheduler
        return replace(
            scheduler, slabs=[scheduler._on_device(at) for at in range(len(tiles.slabs))]
        )

    def reweighted(self, multipliers: list[np.ndarray], draws: int) -> Scheduler:
        """The same tiles, under a bootstrap's weights."""
        slabs = [s._replace(multiplier=m) for s, m in zip(self.slabs, multipliers, strict=True)]
        return replace(self, slabs=slabs, draws=draws)

    def width(self, lanes: Lanes) -> int:
        return 1 if self.draws > 1 else lanes.width(self.hardware.lanes)

    def sums(
        self, kernel: Kernel, lanes: Lanes, items: int, k: int, *, width: int = 0, thin: int = 1
    ) -> list[Float[np.ndarray, "items draws ..."]]:
        """Each item's results, added over its lanes and tiles, in all processes.

        With `thin`, only one in so many of each group's tiles is read, and stands for the others.
        """
        tiles, scale = self._thinned(thin)
        schedule = self._schedule(kernel, lanes, tiles, width or self.width(lanes))

        def job(span: range) -> tuple[Positions, list[np.ndarray]]:
            tasks = slice(schedule.starts[span.start], schedule.starts[span.stop])
            lane = schedule.task_lanes[tasks].ravel()
            order = np.flatnonzero(lane >= 0)
            order = order[np.argsort(lanes.item[lane[order]], kind="stable")]
            found, first = np.unique(lanes.item[lane[order]], return_index=True)
            parts = [
                r.reshape(len(lane), *r.shape[2:])[order]
                for r in self._call(kernel, lanes, schedule, span)
            ]
            if lanes.needs is not None:
                for part, needed in zip(parts, lanes.needs[lane[order]].T, strict=True):
                    part[~needed] = 0.0
            if thin > 1:
                parts = [(part.T * scale[lanes.group[lane[order]]]).T for part in parts]
            with np.errstate(all="ignore"):
                return found, [np.add.reduceat(part, first) for part in parts]

        totals = [np.zeros((items, self.draws, *shape)) for shape in kernel.shapes(k, 0)]
        spans = [
            s for s in self._jobs(schedule) if schedule.starts[s.stop] > schedule.starts[s.start]
        ]
        for found, parts in self._in_threads(job, spans):
            for total, part in zip(totals, parts, strict=True):
                total[found] += part
        return self.team.sum(totals)

    def segments(
        self,
        kernel: Kernel,
        lanes: Lanes,
        reduce: Callable[[Segment], Result],
        only: Bool[np.ndarray, " tiles"] | None = None,
    ) -> Iterator[Result]:
        """`reduce` of every segment of this process's tiles, those without lanes included."""
        tiles = np.arange(len(self.tiles.group)) if only is None else np.flatnonzero(only)
        schedule = self._schedule(kernel, lanes, tiles, self.width(lanes))

        def job(span: range) -> list[Result]:
            results = self._call(kernel, lanes, schedule, span)
            group, starts = self.tiles.group[tiles[span]], schedule.starts
            edges = span.start + np.flatnonzero(np.diff(group, prepend=-1, append=-1))
            reduced = []
            for first, last in pairwise(edges):
                lane = schedule.task_lanes[starts[first] : starts[first + 1]].ravel()
                tasks = slice(starts[first] - starts[span.start], starts[last] - starts[span.start])
                shape, lane = (last - first, len(lane), results[0].shape[-1]), lane[lane >= 0]
                outputs = [result[tasks].reshape(shape)[:, : len(lane)] for result in results]
                reduced.append(reduce(Segment(tiles[first:last], lane, outputs)))
            return reduced

        for reduced in self._in_threads(job, self._jobs(schedule)):
            yield from reduced

    def compile(self, kernel: Kernel, lanes: Lanes) -> None:
        """Have a kernel ready for lanes like these, without reading a tile."""
        first = np.flatnonzero(np.isin(self.tiles.group, lanes.group))[:1]
        if len(first):
            schedule = self._schedule(kernel, lanes, first, self.width(lanes))
            self._run(kernel, lanes, schedule, self._slab_of(first[0]), 0, 0)

    def _in_threads(self, job: Callable[[range], Result], spans: list[range]) -> Iterator[Result]:
        return in_threads(job, spans, self.threads)

    def _thinned(self, thin: int) -> tuple[Positions, Float[np.ndarray, " groups"]]:
        group, size = self.tiles.group, self.tiles.size
        if thin == 1:
            return np.arange(len(group)), np.ones(0)
        rank = np.empty(len(group), int)
        rank[np.argsort(group, kind="stable")] = ranks_within(np.bincount(group))
        kept = np.flatnonzero(rank % thin == 0)
        return kept, np.bincount(group, size) / np.maximum(np.bincount(group[kept], size[kept]), 1)

    def _schedule(self, kernel: Kernel, lanes: Lanes, tiles: Positions, width: int) -> _Schedule:
        counts = np.bincount(lanes.group, minlength=len(self.tiles.groups.by))
        order = np.append(
            np.lexsort((*(() if lanes.needs is None else lanes.needs.T), lanes.group)), -1
        )
        per_tile = -(-counts[self.tiles.group[tiles]] // width)
        task_tile = np.repeat(tiles, per_tile)
        group = self.tiles.group[task_tile, None]
        offset = ranks_within(per_tile)[:, None] * width + np.arange(width)
        task_lanes = order[
            np.where(offset < counts[group], (np.cumsum(counts) - counts)[group] + offset, -1)
        ]

        k, rows = self.slabs[0].design.shape[-2:] if self.slabs else (1, 1)
        floats = sum(int(np.prod(shape)) for shape in kernel.shapes(k, rows))
        floats = max(floats, 0 if lanes.learned is None else 8 * rows) * width * self.draws
        abreast = self.hardware.abreast
        per_call = abreast * int(
            np.clip(self.hardware.call_floats // floats // abreast, 1, 256 // abreast)
        )
        return _Schedule(tiles, np.r_[0, np.cumsum(per_tile)], task_tile, task_lanes, per_call)

    def _jobs(self, schedule: _Schedule) -> list[range]:
        """Runs of whole tiles in one slab, as many as one call can take."""
        slab, starts = self.tiles.slab[schedule.tiles], schedule.starts
        spans, first = [], 0
        while first < len(slab):
            fitting = np.searchsorted(starts, starts[first] + schedule.per_call, side="right") - 1
            last = min(max(int(fitting), first + 1), int(np.searchsorted(slab, slab[first] + 1)))
            spans.append(range(first, last))
            first = last
        return spans

    def _on_device(self, slab: int) -> Slab:
        devices = self.hardware.devices
        with float64():
            return jax.device_put(self.slabs[slab], devices[slab % len(devices)], may_alias=True)

    def _slab_of(self, tile: int) -> Slab:
        at = self.tiles.slab[tile]
        on_host = any(isinstance(array, np.ndarray) for array in self.slabs[at])
        return self._on_device(at) if on_host else self.slabs[at]

    def _call(
        self, kernel: Kernel, lanes: Lanes, schedule: _Schedule, span: range
    ) -> list[np.ndarray]:
        slab, step = self._slab_of(schedule.tiles[span.start]), schedule.per_call
        first, last = schedule.starts[span.start], schedule.starts[span.stop]
        calls = [
            self._run(kernel, lanes, schedule, slab, start, min(step, last - start))
            for start in range(first, last, step)
        ]
        if len(calls) == 1:
            return calls[0]
        shapes = kernel.shapes(*slab.design.shape[-2:])
        empty = [np.zeros((0, schedule.task_lanes.shape[1], self.draws, *s)) for s in shapes]
        return [np.concatenate(parts) for parts in zip(empty, *calls, strict=True)]

    def _run(
        self, kernel: Kernel, lanes: Lanes, schedule: _Schedule, slab: Slab, start: int, count: int
    ) -> list[np.ndarray]:
        task = start + np.minimum(np.arange(schedule.per_call), max(count - 1, 0))
        tile, lane = schedule.task_tile[task], schedule.task_lanes[task]
        lane = np.where(lane < 0, lane[:, :1], lane)
        flags, params = jax.tree.map(lambda array: array[lane], (lanes.flags, lanes.params))
        learned = None
        if lanes.learned is not None:
            learned = np.stack([lanes.learned(*each) for each in zip(tile, lane, strict=True)])
        position, window = self.tiles.position[tile], lanes.window[lane]
        needs = None if lanes.needs is None else lanes.needs[lane].any(1)
        tasks = Tasks(
            position.astype(np.uint32), window.astype(np.uint32), flags, needs, params, learned
        )
        with float64():
            results = run_tasks(kernel, self.hardware.abreast, slab, tasks, np.uint32(count))
        return [np.asarray(result)[:count] for result in results]
