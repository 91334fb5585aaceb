"""An arm's clusters: their weights and covariates, and their sums of the influence kernel."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.timing.cells import Cells
from jidid.passes.influence import Influence
from jidid.passes.scheduler import Lanes, Scheduler, Segment
from jidid.runtime.team import Team
from jidid.runtime.threads import in_threads
from jidid.tiles.arms import Arms
from jidid.tiles.cluster_sums import cluster_sums, stretches
from jidid.tiles.tiles import Tiles
from jidid.variance.changes import with_change_sums

# A cluster's id is its position in its process, plus this for each process before.
PER_PROCESS = 2**40


@dataclass(frozen=True)
class Roster:
    """The period axis has length 1 in a panel whose weights and covariates do not move."""

    cluster: Int[np.ndarray, " n"]  # in order
    weight: Float[np.ndarray, " n"]
    row_squares: Float[np.ndarray, " n"]
    size_weight: Float[np.ndarray, " n"]
    moments: Float[np.ndarray, "periods k n"]  # the sums of w x, where x begins with 1

    @property
    def smallness(self) -> Float[np.ndarray, "n 3"]:
        """What a cluster's variance may be linear in: 1, 1 / its rows, and 1 / its weight."""
        rows = self.row_squares / self.weight**2
        return np.column_stack([np.ones(len(rows)), rows, 1 / self.weight])


class Sums(NamedTuple):
    """An arm's clusters in some cells. A cross-section's cell has two waves, and a panel's one."""

    cells: Int[np.ndarray, " cells"]
    influence: Float[np.ndarray, "outputs cells waves n"]
    reach: Float[np.ndarray, "cells waves n"]


def take_rosters(
    tiles: Tiles, arms: Arms, every: Int[np.ndarray, " arms"], team: Team, k: int
) -> dict[int, Roster]:
    """Of each arm, one cluster in `every` so many (0: none), with the first k design columns."""

    def read(
        stretch: tuple[int, int, slice],
    ) -> tuple[int, int, np.ndarray, np.ndarray, np.ndarray]:
        group, at, own = stretch
        cluster, slab = tiles.members[at].cluster[own], tiles.slabs[at]
        weight, design = slab.weight[own], slab.numbers[own, :, :k]
        ids, squares = cluster_sums(cluster, weight[:, :1], weight[:, 0])
        sizes = cluster_sums(cluster, tiles.size_weight(at)[own, None])[1]
        squares = np.vstack([squares, sizes])
        codes = None if slab.codes is None or k == 1 else slab.codes[own]
        periods = max(each.shape[1] for each in (design, weight, codes) if each is not None)
        moments = np.zeros((periods, k, len(ids)))
        owner = None if codes is None else np.searchsorted(ids, cluster)
        for t, sums in enumerate(moments):
            w = weight[:, t % weight.shape[1]]
            sums[: design.shape[2]] = cluster_sums(cluster, design[:, t % design.shape[1]], w)[1]
            for level in () if codes is None else codes[:, t % codes.shape[1]].swapaxes(0, 1):
                at_level = (level * np.intp(len(ids)) + owner).ravel()
                sums += np.bincount(at_level, w.ravel(), sums.size).reshape(sums.shape)
        if tiles.encoding.shape.changes and k > 1:
            moments = with_change_sums(moments, slab, own, cluster, tiles.encoding.shape)
        arm = arms.of_group[group]
        kept = ids % every[arm] == 0
        ids = ids[kept] + team.rank * PER_PROCESS
        return arm, tiles.groups.period[group], ids, squares[:, kept], moments[..., kept]

    found: dict[int, list[tuple]] = {}
    own = list(in_threads(read, list(stretches(tiles, every[arms.of_group] > 0)), tiles.threads))
    for arm, *part in (each for process in team.gather(own) for each in process):
        found.setdefault(int(arm), []).append(tuple(part))
    waves = tiles.groups.period.max() + 1
    depth = max((len(part[-1]) for parts in found.values() for part in parts), default=1)
    rosters = {}
    for arm, parts in sorted(found.items()):
        cluster = np.unique(np.concatenate([ids for _, ids, *_ in parts]))
        squares = np.zeros((2, len(cluster)))
        moments = np.zeros((max(waves, depth), parts[0][-1].shape[1], len(cluster)))
        for wave, ids, own_squares, own_moments in parts:
            at = np.searchsorted(cluster, ids)
            squares[:, at] += own_squares
            moments[wave : wave + depth, :, at] += own_moments
        if len(cluster):
            rosters[arm] = Roster(
                cluster, moments[:waves, 0].sum(0), squares[0], squares[1], moments
            )
    return rosters


def sum_by_cluster(
    scheduler: Scheduler,
    kernel: Influence,
    lanes: Lanes,
    cells: Cells,
    arms: Arms,
    rosters: dict[int, Roster],
) -> dict[int, Sums]:
    """The kernel's results in the lanes of the arms that have a roster."""
    tiles, team = scheduler.tiles, scheduler.team
    arm, outputs = arms.of_group[lanes.group], kernel.program.outputs
    waves = 1 if kernel.program.setting.panel else 2
    wave = (tiles.groups.period[lanes.group] != cells.time[lanes.item]) * (waves - 1)
    own_cells = {at: np.unique(lanes.item[arm == at]) for at in rosters if (arm == at).any()}
    sums = {
        at: np.zeros((outputs + 1, len(own), waves, len(rosters[at].cluster)))
        for at, own in own_cells.items()
    }

    def reduce(segment: Segment) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cluster = tiles.members[tiles.slab[segment.tiles[0]]].cluster[tiles.position[segment.tiles]]
        ids, parts = zip(*(cluster_sums(cluster, each) for each in segment.outputs), strict=True)
        return segment.lanes, ids[0] + team.rank * PER_PROCESS, np.stack(parts)

    wanted: Bool[np.ndarray, " tiles"] = np.isin(tiles.group, lanes.group[np.isin(arm, list(sums))])
    for lane, ids, parts in scheduler.segments(kernel, lanes, reduce, wanted):
        at = int(arm[lane[0]])
        listed = rosters[at].cluster
        column = np.searchsorted(listed, ids).clip(max=len(listed) - 1)
        kept, row = listed[column] == ids, np.searchsorted(own_cells[at], lanes.item[lane])
        sums[at][:, row[:, None], wave[lane, None], column[kept]] += parts[..., kept]
    return {at: Sums(own_cells[at], each[:-1], each[-1]) for at, each in team.sum(sums).items()}
