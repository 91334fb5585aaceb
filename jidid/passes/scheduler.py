"""Turn a list of lanes into calls of the jitted loop, and add up what comes back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.influence.settings import own_settings
from jidid.passes.loop import Bundles, Kernel, Tasks, run_tasks
from jidid.runtime.arrays import aligned_zeros, ranks_within
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.runtime.threads import cores, in_threads
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Lines, Tiles

Result = TypeVar("Result")
Positions = Int[np.ndarray, " n"]
_MOST_TASKS = 256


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
        """The lanes to a bundle that cost least, if reading a tile costs as much as one lane.

        The widest is favoured, so that similar studies share a kernel.
        """
        counts = np.bincount(self.group)
        return min(
            (1, most // 2, most),
            key=lambda width: (
                (-(-counts // width)).sum() * (width + 1) * (0.9 if width == most else 1)
            ),
        )


class Segment(NamedTuple):
    """A kernel's row-level results for some tiles of one group, in one slab."""

    tiles: Positions
    lanes: Positions
    outputs: list[Float[np.ndarray, "tiles lanes rows"]]


class _Schedule(NamedTuple):
    """A task is a tile and a bundle. Tasks go tile by tile, so that a tile is read from cache."""

    starts: Positions  # where each tile's tasks begin, and where the last one's end
    tile: Positions
    bundle: Positions
    lanes: Int[np.ndarray, "bundles width"]  # -1 in a spare lane
    most_tasks: int  # in a call
    most_bundles: int


@dataclass(frozen=True)
class Scheduler:
    tiles: Tiles
    hardware: Hardware
    team: Team
    lines: list[Lines]  # on their devices, unless they live on disk
    threads: int
    resident: bool
    draws: int = 1

    @classmethod
    def start(cls, tiles: Tiles, hardware: Hardware, team: Team, *, resident: bool) -> Scheduler:
        scheduler = cls(
            tiles, hardware, team, tiles.lines, max(cores(), len(hardware.devices)), False
        )
        if not resident:
            return scheduler
        lines = [scheduler._on_device(at) for at in range(len(tiles.lines))]
        return replace(scheduler, lines=lines, resident=True)

    @property
    def shape(self) -> Shape:
        return self.tiles.encoding.shape

    def reweighted(self, multipliers: list[np.ndarray], draws: int) -> Scheduler:
        """The same tiles, under a bootstrap's weights."""
        lines = [s._replace(multiplier=m) for s, m in zip(self.lines, multipliers, strict=True)]
        return replace(self, lines=lines, draws=draws, resident=False)

    def width(self, lanes: Lanes) -> int:
        return 1 if self.draws > 1 else lanes.width(self.hardware.lanes)

    def sums(
        self, kernel: Kernel, lanes: Lanes, items: int, *, width: int = 0, thin: int = 1
    ) -> list[Float[np.ndarray, "items draws ..."]]:
        """Each item's results, added over its lanes and tiles, in all processes.

        With `thin`, only one in so many of each group's tiles is read, and stands for the others.
        """
        tiles, scale = self._thinned(thin)
        schedule = self._schedule(kernel, lanes, tiles, width or self.width(lanes))

        def job(tasks: range) -> tuple[Positions, list[np.ndarray]]:
            bundles, results = self._run(kernel, lanes, schedule, tasks)
            lane = schedule.lanes[bundles].ravel()
            order = np.flatnonzero(lane >= 0)
            order = order[np.argsort(lanes.item[lane[order]], kind="stable")]
            found, first = np.unique(lanes.item[lane[order]], return_index=True)
            parts = [result.reshape(-1, *result.shape[2:])[order] for result in results]
            if lanes.needs is not None:
                for part, needed in zip(parts, lanes.needs[lane[order]].T, strict=False):
                    part[~needed] = 0.0
            if thin > 1:
                parts = [(part.T * scale[lanes.group[lane[order]]]).T for part in parts]
            if len(found) == len(order):
                return found, parts
            with np.errstate(all="ignore"):
                return found, [np.add.reduceat(part, first) for part in parts]

        totals = [np.zeros((items, self.draws, *shape)) for shape in kernel.shapes(self.shape, 0)]
        for found, parts in in_threads(job, self._calls(schedule), self.threads):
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
        starts, step = schedule.starts, schedule.most_tasks
        empty = [np.zeros((0, *shape)) for shape in kernel.shapes(self.shape, self._rows)]

        def job(span: range) -> list[Result]:
            tasks = range(starts[span.start], starts[span.stop])
            calls = [
                self._run(kernel, lanes, schedule, tasks[at : at + step])[1]
                for at in range(0, len(tasks), step)
            ] or [empty]
            results = list(map(np.concatenate, zip(*calls, strict=True))) if calls[1:] else calls[0]
            edges = span.start + np.flatnonzero(
                np.diff(self.tiles.group[tiles[span]], prepend=-1, append=-1)
            )
            reduced = []
            for first, last in pairwise(edges):
                lane = schedule.lanes[schedule.bundle[starts[first] : starts[first + 1]]].ravel()
                own = slice(starts[first] - tasks.start, starts[last] - tasks.start)
                shape, lane = (last - first, len(lane), self._rows), lane[lane >= 0]
                outputs = [result[own].reshape(shape)[:, : len(lane)] for result in results]
                reduced.append(reduce(Segment(tiles[first:last], lane, outputs)))
            return reduced

        for reduced in in_threads(job, self._whole_tiles(schedule, tiles), self.threads):
            yield from reduced

    def compile(self, kernel: Kernel, lanes: Lanes) -> None:
        """Have a kernel ready for lanes like these, without reading a tile."""
        first = np.flatnonzero(np.isin(self.tiles.group, lanes.group))[:1]
        if len(first):
            self._run(
                kernel, lanes, self._schedule(kernel, lanes, first, self.width(lanes)), range(0)
            )

    @property
    def _rows(self) -> int:
        return self.tiles.slabs[0].weight.shape[-1] if self.lines else 1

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
        order = np.lexsort((*(() if lanes.needs is None else lanes.needs.T), lanes.group))
        bundles = -(-counts // width)
        first, table = np.cumsum(bundles) - bundles, np.full((bundles.sum(), width), -1)
        table.ravel()[np.repeat(first * width, counts) + ranks_within(counts)] = order
        group = self.tiles.group[tiles]
        bundle = np.repeat(first[group], bundles[group]) + ranks_within(bundles[group])

        def fitting(floats: int) -> int:
            abreast, room = (
                self.hardware.abreast,
                self.hardware.call_floats // (floats * width * self.draws),
            )
            return abreast * min(max(room // abreast, 1), _MOST_TASKS // abreast)

        floats = sum(map(math.prod, kernel.shapes(self.shape, self._rows)))
        tasks = _MOST_TASKS if lanes.learned is None else fitting(8 * self._rows)
        most = (min(tasks, fitting(floats)),) * 2 if kernel.by_row else (tasks, fitting(8 * floats))
        return _Schedule(
            np.r_[0, np.cumsum(bundles[group])],
            np.repeat(tiles, bundles[group]),
            bundle,
            table,
            *most,
        )

    def _calls(self, schedule: _Schedule) -> list[range]:
        """Runs of tasks in one slab, as many as one call can take."""
        slab, calls, first = self.tiles.slab[schedule.tile], [], 0
        while first < len(slab):
            last = min(first + schedule.most_tasks, int(np.searchsorted(slab, slab[first] + 1)))
            if last - first > schedule.most_bundles:
                new = np.sort(np.unique(schedule.bundle[first:last], return_index=True)[1])
                last = min([last, *(first + new[schedule.most_bundles :][:1])])
            calls.append(range(first, last))
            first = last
        return calls

    def _whole_tiles(self, schedule: _Schedule, tiles: Positions) -> list[range]:
        """Runs of tiles in one slab, as many as one call can take."""
        slab, starts = self.tiles.slab[tiles], schedule.starts
        spans, first = [], 0
        while first < len(slab):
            fitting = np.searchsorted(starts, starts[first] + schedule.most_tasks, side="right") - 1
            last = min(max(int(fitting), first + 1), int(np.searchsorted(slab, slab[first] + 1)))
            spans.append(range(first, last))
            first = last
        return spans

    def _device(self, slab: int) -> Any:
        return self.hardware.devices[slab % len(self.hardware.devices)]

    def _on_device(self, slab: int) -> Lines:
        if self.resident:
            return self.lines[slab]
        with own_settings():
            return jax.device_put(self.lines[slab], self._device(slab), may_alias=True)

    def _run(
        self, kernel: Kernel, lanes: Lanes, schedule: _Schedule, span: range
    ) -> tuple[Positions, list[np.ndarray]]:
        """One call's bundles, and its results. Its arguments are padded to their fixed sizes."""
        task = span.start + np.minimum(np.arange(schedule.most_tasks), max(len(span) - 1, 0))
        tile, slab = schedule.tile[task], int(self.tiles.slab[schedule.tile[span.start]])
        used, bundle = np.unique(schedule.bundle[task], return_inverse=True)
        lane = schedule.lanes[used]
        lane = np.where(lane < 0, lane[:, :1], lane)

        def padded(array: np.ndarray) -> np.ndarray:
            whole = aligned_zeros((schedule.most_bundles, *array.shape[1:]), array.dtype)
            whole[: len(array)] = array
            return whole

        flags, params = jax.tree.map(lambda array: array[lane], (lanes.flags, lanes.params))
        needs = None if lanes.needs is None else lanes.needs[lane].any(1)
        bundles = jax.tree.map(
            padded, Bundles(lanes.window[lane].astype(np.uint32), flags, needs, params)
        )
        learned = None
        if lanes.learned is not None:
            learned = np.stack(
                [lanes.learned(*each) for each in zip(tile, lane[bundle], strict=True)]
            )
        tasks = Tasks(
            self.tiles.position[tile].astype(np.uint32), bundle.astype(np.uint32), learned
        )
        results = run_tasks(
            kernel,
            self.shape,
            self.hardware.abreast,
            self._on_device(slab),
            bundles,
            tasks,
            np.uint32(len(span)),
            device=self._device(slab),
        )
        return used, [result[: len(span) if kernel.by_row else len(used)] for result in results]
