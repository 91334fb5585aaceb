"""How many clusters each cell rests on.

An arm is the units of one subgroup, cohort and stratum. A cell has two sides, the exposed and the
controls, and a sample is one side's rows in one stratum and wave. Clusters are counted within each
sample, since attrition or a new draw of survey areas can leave it far fewer than its arms have.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.design import Design
from jidid.runtime.team import Team
from jidid.tiles.cluster_sums import Runs, stretches
from jidid.tiles.tiles import Tiles
from jidid.tiles.windows import Windows, list_windows, weights_in_windows

# Units times windows whose weights are held at once, to bound the memory.
_WEIGHTS_AT_ONCE = 2**22

# Some clusters, each once, and their weights.
_ClusterWeights = tuple[Int[np.ndarray, " n"], Float[np.ndarray, " n"]]


class WeightSums(NamedTuple):
    """With w for a row's weight and W for a cluster's, the sums of w, w^2 and W^2."""

    weight: Float[np.ndarray, "*samples"]
    row_squares: Float[np.ndarray, "*samples"]
    cluster_squares: Float[np.ndarray, "*samples"]

    @property
    def effective(self) -> Float[np.ndarray, "*samples"]:
        return effective_clusters(self.weight, self.cluster_squares)


def effective_clusters(
    weight: Float[np.ndarray, "*samples"], cluster_squares: Float[np.ndarray, "*samples"]
) -> Float[np.ndarray, "*samples"]:
    """(sum W)^2 / sum W^2: as many equal clusters give a mean the same variance (Kish 1965)."""
    return weight**2 / np.where(cluster_squares > 0, cluster_squares, 1.0)


@dataclass(frozen=True)
class Arms:
    shape: tuple[int, int, int]  # subgroups, cohorts, strata
    of_group: Int[np.ndarray, " groups"]
    windows: Windows
    in_window: WeightSums  # of shape (arms, windows); complete where a cell uses the pair
    effective: Float[np.ndarray, " arms"]  # clusters, in the whole study
    # The effective clusters of each cell's exposed and controls, in their smallest sample.
    # Infinite for a side that has no rows.
    sides: Float[np.ndarray, "cells 2"]

    def __len__(self) -> int:
        return len(self.effective)

    def subgroup(self, arm: int) -> int:
        return arm // (self.shape[1] * self.shape[2])

    def cohort(self, arm: int) -> int:
        return arm // self.shape[2] % self.shape[1]

    def stratum(self, arm: int) -> int:
        return arm % self.shape[2]


class _Sample(NamedTuple):
    arms: tuple[int, ...]
    window: int


def count_arms(design: Design, tiles: Tiles, team: Team) -> Arms:
    groups = tiles.groups
    shape = len(design.subgroups), len(design.cohorts), len(design.levels.get("strata", [0]))
    of_group = np.ravel_multi_index((groups.by, groups.cohort, groups.strata), shape)
    windows = list_windows(design, balanced=tiles.balanced)
    samples, sample_of = _list_samples(design, shape, windows)
    counter = _Counter(tiles, of_group, int(np.prod(shape)), windows, design.names.panel)

    weight, row_squares = team.sum(counter.row_sums())
    if design.names.cluster is None:
        squares = _Squares(row_squares, _by_sample(row_squares, samples), row_squares.sum(1))
    else:
        # A cluster is whole in one process, so its square is too.
        squares = team.sum(counter.cluster_squares(samples))

    in_window = WeightSums(weight, row_squares, squares.by_window)
    if design.names.panel or not tiles.balanced:
        in_study = in_window.effective.max(1)
    else:
        in_study = effective_clusters(weight.sum(1), squares.over_windows)
    counts = effective_clusters(_by_sample(weight, samples), squares.by_sample)[sample_of]
    # Rounded, so that 200 equal clusters are not 199.99999.
    sides = np.where(counts > 0, counts, np.inf).min((2, 3)).round(6)
    return Arms(shape, of_group, windows, in_window, in_study, sides)


def _list_samples(
    design: Design, shape: tuple[int, int, int], windows: Windows
) -> tuple[list[_Sample], Int[np.ndarray, "cells 2 strata waves"]]:
    """The distinct samples, and which of them each cell has."""
    cells, arm_of = design.cells, np.arange(np.prod(shape)).reshape(shape)
    position: dict[_Sample, int] = {}
    sample_of = []
    for cell, waves in enumerate(windows.of_cell.tolist()):
        for cohorts in ([cells.cohort[cell]], cells.controls[cell]):
            for arms in arm_of[cells.by[cell], cohorts].T.tolist():
                for window in waves:
                    sample = _Sample(tuple(arms), window)
                    sample_of.append(position.setdefault(sample, len(position)))
    return list(position), np.reshape(sample_of, (len(cells), 2, shape[2], -1))


def _by_sample(
    values: Float[np.ndarray, "arms windows"], samples: list[_Sample]
) -> Float[np.ndarray, " samples"]:
    return np.array([values[list(arms), window].sum() for arms, window in samples])


class _Squares(NamedTuple):
    """The sum over clusters of W^2, in three kinds of sets of rows."""

    by_window: Float[np.ndarray, "arms windows"]
    by_sample: Float[np.ndarray, " samples"]
    over_windows: Float[np.ndarray, " arms"]  # of cross-sections, whose windows share no rows


@dataclass(frozen=True)
class _Counter:
    """Reads the weights in this process's tiles."""

    tiles: Tiles
    arm_of_group: Int[np.ndarray, " groups"]
    arms: int
    windows: Windows
    panel: bool

    def row_sums(self) -> Float[np.ndarray, "2 arms windows"]:
        """The sums of w and of w^2."""
        earlier, later, _, period = self.windows
        sums = np.zeros((2, self.arms, len(earlier)))
        for group, at, positions in self._stretches():
            slab, arm = self.tiles.slabs[at], self.arm_of_group[group]
            weight, here = slab.weight[positions], period == self.tiles.groups.period[group]
            if slab.seen is not None:
                # One product gives every pair of periods, far sooner than a pass for each.
                seen = slab.seen[positions].astype(float)
                weighted = weight * seen
                sums[0, arm, here] += (weighted @ seen.mT).sum(0)[earlier, later][here]
                sums[1, arm, here] += ((weighted * weight) @ seen.mT).sum(0)[earlier, later][here]
                continue
            by_period = np.array([weight.sum((0, 2)), np.vecdot(weight, weight).sum(0)])
            sums[:, arm, here] += by_period[:, earlier[here] % weight.shape[1]]
        return sums

    def cluster_squares(self, samples: list[_Sample]) -> _Squares:
        """A cluster's rows are added up first, so one that spans cohorts counts once."""
        count = len(self.windows.earlier)
        squares = _Squares(
            np.zeros((self.arms, count)), np.zeros(len(samples)), np.zeros(self.arms)
        )
        used = np.zeros((self.arms, count), bool)
        for arms, window in samples:
            used[list(arms), window] = True
        step = count
        if self.panel:
            step = max(1, _WEIGHTS_AT_ONCE // max(1, int(self.tiles.size.sum())))
        for first in range(0, count, step):
            in_turn = np.arange(count) // step == first // step
            found = self._cluster_weights(used & in_turn)
            for (arm, window), parts in found.items():
                squares.by_window[arm, window] = _sum_of_squares(parts)
            for at, (arms, window) in enumerate(samples):
                if in_turn[window]:
                    parts = [part for arm in arms for part in found.get((arm, window), [])]
                    squares.by_sample[at] = _sum_of_squares(parts)
        if not self.panel and self.tiles.balanced:
            for arm in range(self.arms):
                parts = [part for window in range(count) for part in found.get((arm, window), [])]
                squares.over_windows[arm] = _sum_of_squares(parts)
        return squares

    def _cluster_weights(
        self, wanted: Bool[np.ndarray, "arms windows"]
    ) -> dict[tuple[int, int], list[_ClusterWeights]]:
        """For each arm and window, its clusters' weights in each stretch of tiles."""
        found = defaultdict(list)
        for group, at, positions in self._stretches():
            arm = int(self.arm_of_group[group])
            here = self.windows.period == self.tiles.groups.period[group]
            every_wave = not self.panel and self.tiles.balanced  # for `over_windows`
            windows = np.flatnonzero(here & (wanted[arm] | every_wave))
            if not len(windows):
                continue
            earlier, later = self.windows.earlier[windows], self.windows.later[windows]
            weight = weights_in_windows(self.tiles.slabs[at], positions, earlier, later)
            runs = Runs(self.tiles.members[at].cluster[positions])
            clusters, sums = runs.clusters, runs.sums(weight)
            for line, window in enumerate(windows.tolist()):
                found[arm, window].append((clusters, sums[line % len(sums)]))
        return found

    def _stretches(self) -> Iterator[tuple[int, int, slice]]:
        return stretches(self.tiles, np.ones(len(self.arm_of_group), bool))


def _sum_of_squares(parts: list[_ClusterWeights]) -> float:
    if not parts:
        return 0.0
    cluster, weight = parts[0]
    if len(parts) > 1:
        cluster, weight = (np.concatenate(each) for each in zip(*parts, strict=True))
        weight = np.bincount(cluster - cluster.min(), weight)
    return float(weight @ weight)
