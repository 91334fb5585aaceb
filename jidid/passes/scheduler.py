"""Run a kernel on its lanes' tiles, on their devices, and add up what it gives."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from jidid.passes.loop import Kernel, run_tasks
from jidid.passes.schedule import Call, Lanes, Positions, Schedule, make_schedule
from jidid.runtime.arrays import ranks_within, rounded_up
from jidid.runtime.compiled import compiled, send, view
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.runtime.threads import cores, in_threads
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Lines, Tiles

Result = TypeVar("Result")


class Segment(NamedTuple):
    """A kernel's row-level results for some tiles of one group, in one slab."""

    tiles: Positions
    lanes: Positions
    outputs: list[Float[np.ndarray, "tiles lanes rows"]]


@dataclass(frozen=True)
class Scheduler:
    tiles: Tiles
    hardware: Hardware
    team: Team
    lines: list[Lines]  # on their devices if they are resident, and otherwise on disk
    threads: int
    resident: bool
    weights: Float[Array, "draws clusters"] | None = None  # a bootstrap's, on the device
    clusters: list[UInt32[Array, "tiles rows"]] | None = None  # of the resident slabs' rows

    @classmethod
    def start(cls, tiles: Tiles, hardware: Hardware, team: Team, *, resident: bool) -> Scheduler:
        scheduler = cls(
            tiles, hardware, team, tiles.lines, max(cores(), len(hardware.devices)), False
        )
        if not resident:
            return scheduler
        lines = [scheduler.on_device(at) for at in range(len(tiles.lines))]
        return replace(scheduler, lines=lines, resident=True)

    @property
    def shape(self) -> Shape:
        return self.tiles.encoding.shape

    @property
    def draws(self) -> int:
        return 1 if self.weights is None else self.weights.shape[0]

    def for_draws(self, device: Any) -> Scheduler:
        """With all tiles on one device, and their clusters too, ready to be `reweighted`."""
        moved, hardware = self, replace(self.hardware, devices=(device,))
        if hardware != self.hardware:
            moved = Scheduler.start(self.tiles, hardware, self.team, resident=self.resident)
        if not self.resident:
            return moved
        clusters = [self._clusters_of(at) for at in range(len(self.lines))]
        return replace(moved, clusters=send(clusters, device))

    def reweighted(self, weights: Float[np.ndarray, "draws clusters"]) -> Scheduler:
        """The same tiles, under each draw's weights. The device spreads those over the rows."""
        drawn = replace(self, weights=send(weights, self.hardware.device))
        if self.clusters is None:
            return drawn
        return replace(drawn, lines=list(map(drawn._weighted, self.lines, self.clusters)))

    def width(self, lanes: Lanes) -> int:
        """Draws with parameters of their own fill a task as several lanes would."""
        drawn = any(each.shape[1] > 1 for each in jax.tree.leaves(lanes.params))
        if drawn and lanes.kin is None:
            return 1
        return lanes.width(self.hardware.lanes)

    def schedule(
        self, kernel: Kernel, lanes: Lanes, tiles: Positions | None = None, width: int = 0
    ) -> Schedule:
        chosen = np.arange(len(self.tiles.group)) if tiles is None else tiles
        width = width or self.width(lanes)
        return make_schedule(kernel, lanes, self.tiles, chosen, self.hardware, width, self.draws)

    def sums(
        self, kernel: Kernel, lanes: Lanes, items: int, *, width: int = 0, thin: int = 1
    ) -> list[Float[np.ndarray, "items draws ..."]]:
        """Each item's results, added over its lanes and tiles, in all processes.

        With `thin`, only one in so many of each group's tiles is read, and stands for the others.
        """
        tiles, scale = self._thinned(thin)
        schedule = self.schedule(kernel, lanes, tiles, width).in_few_calls()

        def job(calls: list[range]) -> tuple[Positions, list[np.ndarray]]:
            bundles, results = self._added(kernel, lanes, schedule, calls)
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
        for found, parts in in_threads(job, self._jobs(schedule), self.threads):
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
        """`reduce` of every segment of this process's tiles, those without lanes included.

        The host reads every row's result, so this is for a device that shares its memory.
        """
        schedule = self.schedule(kernel, lanes, None if only is None else np.flatnonzero(only))
        tiles, starts, step = schedule.tiles, schedule.starts, schedule.size.tasks
        rows = self.tiles.rows
        empty = [np.zeros((0, *shape)) for shape in kernel.shapes(self.shape, rows)]

        def by_row(tasks: range) -> list[np.ndarray]:
            slab = int(schedule.slab[tasks.start])
            call, lines = schedule.call(lanes, tasks), self.on_device(slab)
            results = self.run(kernel, schedule, call, len(tasks), lines, slab)
            return [view(result)[: len(tasks)] for result in results]

        def job(span: range) -> list[Result]:
            tasks = range(starts[span.start], starts[span.stop])
            calls = [by_row(tasks[at : at + step]) for at in range(0, len(tasks), step)] or [empty]
            results = list(map(np.concatenate, zip(*calls, strict=True))) if calls[1:] else calls[0]
            edges = span.start + np.flatnonzero(
                np.diff(self.tiles.group[tiles[span]], prepend=-1, append=-1)
            )
            reduced = []
            for first, last in pairwise(edges):
                lane = schedule.lanes[schedule.bundle[starts[first] : starts[first + 1]]].ravel()
                own = slice(starts[first] - tasks.start, starts[last] - tasks.start)
                shape, lane = (last - first, len(lane), rows), lane[lane >= 0]
                outputs = [result[own].reshape(shape)[:, : len(lane)] for result in results]
                reduced.append(reduce(Segment(tiles[first:last], lane, outputs)))
            return reduced

        spans = schedule.whole_tiles(self.tiles.slab[tiles])
        for reduced in in_threads(job, spans, self.threads):
            yield from reduced

    def compile(self, kernel: Kernel, lanes: Lanes) -> None:
        """Have a kernel ready for lanes like these, without reading a tile."""
        first = np.flatnonzero(np.isin(self.tiles.group, lanes.group))[:1]
        if len(first):
            schedule, slab = self.schedule(kernel, lanes, first), int(self.tiles.slab[first[0]])
            call = schedule.call(lanes, range(0))
            self.run(kernel, schedule, call, 0, self.on_device(slab), slab)

    def device_of(self, slab: int) -> Any:
        return self.hardware.devices[slab % len(self.hardware.devices)]

    def on_device(self, slab: int) -> Lines:
        if self.resident:
            return self.lines[slab]
        lines = send(self.lines[slab], self.device_of(slab))
        return lines if self.weights is None else self._weighted(lines, self._clusters_of(slab))

    def run(
        self, kernel: Kernel, schedule: Schedule, call: Call, count: int, lines: Lines, slab: int
    ) -> list[Array]:
        """One call of the loop. Its results stay on the slab's device."""
        arguments = lines, call.bundles, call.tasks, np.uint32(count)
        static = kernel, self.shape, schedule.size.abreast
        return run_tasks(*static, *arguments, device=self.device_of(slab), keep=True)

    def _jobs(self, schedule: Schedule) -> list[list[range]]:
        """Calls whose results a device adds up itself, which it can if they line up."""
        calls = schedule.calls()
        if not schedule.size.has_every_bundle:
            # The longest go first, so that the threads finish together.
            return [[tasks] for tasks in sorted(calls, key=len, reverse=True)]
        by_device: dict[Any, list[range]] = {}
        for tasks in calls:
            by_device.setdefault(self.device_of(schedule.slab[tasks.start]), []).append(tasks)
        return list(by_device.values())

    def _added(
        self, kernel: Kernel, lanes: Lanes, schedule: Schedule, calls: list[range]
    ) -> tuple[Positions, list[np.ndarray]]:
        """The bundles of one job, and their results."""
        total: list[Array] = []
        for slab, own in groupby(calls, lambda tasks: int(schedule.slab[tasks.start])):
            lines = self.on_device(slab)
            for tasks in own:
                call = schedule.call(lanes, tasks)
                results = self.run(kernel, schedule, call, len(tasks), lines, slab)
                if total:
                    results = _plus(total, results, device=self.device_of(slab), keep=True)
                total = results
        return call.used, [view(each)[: len(call.used)] for each in total]

    def _thinned(self, thin: int) -> tuple[Positions, Float[np.ndarray, " groups"]]:
        group, size = self.tiles.group, self.tiles.size
        if thin == 1:
            return np.arange(len(group)), np.ones(0)
        rank = np.empty(len(group), int)
        rank[np.argsort(group, kind="stable")] = ranks_within(np.bincount(group))
        kept = np.flatnonzero(rank % thin == 0)
        return kept, np.bincount(group, size) / np.maximum(np.bincount(group[kept], size[kept]), 1)

    def _clusters_of(self, slab: int) -> UInt32[np.ndarray, "tiles rows"]:
        """Padded to one length, so that all slabs share their kernels."""
        cluster = self.tiles.members[slab].cluster
        room = rounded_up(max(len(each.cluster) for each in self.tiles.members), 2, least=16)
        padded = np.zeros((room, self.tiles.rows), np.uint32)
        padded[: len(cluster)] = cluster
        return padded

    def _weighted(self, lines: Lines, cluster: UInt32[Any, "tiles rows"]) -> Lines:
        (multiplier,) = _by_row(self.weights, cluster, device=self.hardware.device, keep=True)
        return lines._replace(multiplier=multiplier)


@compiled(static=0)
def _plus(first: list[Array], second: list[Array]) -> list[Array]:
    return [one + other for one, other in zip(first, second, strict=True)]


@compiled(static=0)
def _by_row(
    weights: Float[Array, "draws clusters"], cluster: UInt32[Array, "tiles rows"]
) -> list[Float[Array, "tiles draws rows"]]:
    def of_draw(own: Array, tile: Array) -> Array:
        return own.at[tile].get(mode="promise_in_bounds")

    return [jax.vmap(jax.vmap(of_draw, (0, None)), (None, 0))(weights, cluster)]
