"""Who an arm's clusters are, with their sizes and their covariates."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.runtime.team import Team
from jidid.runtime.threads import in_threads
from jidid.tiles.arms import Arms
from jidid.tiles.cluster_sums import Runs, stretches
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Slab, Tiles
from jidid.tiles.windows import weights_in_windows

# A cluster's id is its position in its process, plus this for each process before.
PER_PROCESS = 2**40


class Sizes(NamedTuple):
    """The sums of w and of w^2 over a cluster's rows. Both are zero where it has none."""

    weight: Float[np.ndarray, "*samples n"]
    row_squares: Float[np.ndarray, "*samples n"]


@dataclass(frozen=True)
class Roster:
    cluster: Int[np.ndarray, " n"]  # in order
    windows: Int[np.ndarray, " windows"]  # in order
    sizes: Sizes  # in each of those windows
    size_weight: Float[np.ndarray, " n"]  # what the cluster adds to its cohort's size
    covariate_sums: Float[np.ndarray, "lines k n"]  # of w x, where x begins with 1
    line: Int[np.ndarray, " windows"]  # in those sums: windows with the same covariates share one

    def covariate_sums_in(
        self, windows: Int[np.ndarray, "cells waves"]
    ) -> Float[np.ndarray, "cells waves k n"]:
        return self.covariate_sums[self.line[np.searchsorted(self.windows, windows)]]

    def sizes_in(self, windows: Int[np.ndarray, "cells waves"]) -> Sizes:
        """Where all cells have the same windows, one line stands for them all."""
        if (windows == windows[0]).all():
            windows = windows[:1]
        at = np.searchsorted(self.windows, windows)
        return Sizes(self.sizes.weight[at], self.sizes.row_squares[at])


class _Part(NamedTuple):
    """What one stretch of tiles adds to a roster."""

    arm: int
    windows: Int[np.ndarray, " some"]  # among the roster's: in cross-sections, its period's
    lines: Int[np.ndarray, " lines"]  # among those of the roster's covariate sums
    cluster: Int[np.ndarray, " n"]
    sizes: Float[np.ndarray, "2 windows_or_one n"]
    size_weight: Float[np.ndarray, " n"]
    covariate_sums: Float[np.ndarray, "lines k n"]


def take_rosters(
    tiles: Tiles,
    arms: Arms,
    team: Team,
    wanted: Bool[np.ndarray, "arms windows"],
    *,
    one_in: Int[np.ndarray, " arms"] | None = None,
    with_covariates: bool = False,
) -> dict[int, Roster]:
    """Of the arms that are wanted in any window.

    With `one_in`, a roster is a sample, of one cluster in so many.
    """
    if one_in is None:
        one_in = np.ones(len(arms), int)
    panel = arms.windows.of_cell.shape[1] == 1
    windows = [np.flatnonzero(each) if panel else np.arange(len(each)) for each in wanted]
    # Windows have the same covariates if they start together, unless those include a change.
    shape = tiles.encoding.shape
    keys = [each if shape.changes else arms.windows.earlier[each] for each in windows]
    if not panel:
        keys = [arms.windows.period[each] for each in windows]
    elif not any(team.gather(_covariates_move(tiles))):
        keys = [0 * each for each in windows]
    lines = [np.unique(key, return_index=True, return_inverse=True) for key in keys]

    longest = np.zeros(len(arms.of_group), int)  # of each group's tiles; the rest is padding
    np.maximum.at(longest, tiles.group, tiles.size)

    def read(stretch: tuple[int, int, slice]) -> _Part:
        group, at, positions = stretch
        arm, rows = int(arms.of_group[group]), slice(longest[group])
        slab = Slab(*(each if each is None else each[..., rows] for each in tiles.slabs[at]))
        cluster = tiles.members[at].cluster[positions, rows]
        runs = Runs(cluster)
        earlier, later = arms.windows.earlier[windows[arm]], arms.windows.later[windows[arm]]
        here = np.flatnonzero(arms.windows.period[windows[arm]] == tiles.groups.period[group])
        weight = weights_in_windows(slab, positions, earlier[here], later[here])
        ids, sizes = runs.clusters, np.stack([runs.sums(weight), runs.sums(weight**2)])
        size_weight = runs.sums(tiles.size_weight(at)[positions, None, rows])[0]
        own_lines = np.unique(lines[arm][2][here])
        pairs = np.column_stack([earlier, later])[lines[arm][1][own_lines]]
        covariates = np.zeros((len(pairs), shape.k * with_covariates, len(ids)))
        for line, pair in enumerate(pairs if with_covariates else ()):
            covariates[line] = _covariate_sums(slab, positions, pair, cluster, runs, shape)
        kept = ids % one_in[arm] == 0
        return _Part(
            arm,
            here,
            own_lines,
            ids[kept] + team.rank * PER_PROCESS,
            sizes[..., kept],
            size_weight[kept],
            covariates[..., kept],
        )

    in_a_window = np.isin(tiles.groups.period, arms.windows.period)
    to_read = list(stretches(tiles, wanted[arms.of_group].any(1) & in_a_window))
    parts = team.concatenate(list(in_threads(read, to_read, tiles.threads)))
    by_arm = defaultdict(list)
    for part in parts:
        if len(part.cluster):
            by_arm[part.arm].append(part)
    return {arm: _joined(by_arm[arm], windows[arm], lines[arm][2]) for arm in sorted(by_arm)}


def _covariates_move(tiles: Tiles) -> bool:
    arrays = (each for slab in tiles.slabs for each in (slab.numbers, slab.codes, slab.weight))
    return any(each is not None and each.shape[1] > 1 for each in arrays)


def _covariate_sums(
    slab: Slab,
    positions: slice,
    periods: Int[np.ndarray, " 2"],
    cluster: Int[np.ndarray, "tiles rows"],
    runs: Runs,
    shape: Shape,
) -> Float[np.ndarray, "k n"]:
    """In a window. In a panel with gaps, all of a cluster's units stand for those that it has.

    That saves a pass for each window. A change is the exception, as a gap has none.
    """

    def read(array: np.ndarray, period: int) -> np.ndarray:
        return array[positions, period % array.shape[1]]

    (earlier, later), ids = periods, runs.clusters
    weight, x = read(slab.weight, earlier), read(slab.numbers, earlier)
    if shape.changes:
        weight = weights_in_windows(slab, positions, periods[:1], periods[1:])[:, 0]
        x = shape.over_periods(x, read(slab.numbers, later))
    sums = np.zeros((shape.k, len(ids)))
    sums[: shape.numbers] = runs.sums(x * weight[:, None])
    if slab.codes is not None:
        position = np.searchsorted(ids, cluster)
        for level in read(slab.codes, earlier).swapaxes(0, 1):
            entry = level * np.intp(len(ids)) + position
            sums += np.bincount(entry.ravel(), weight.ravel(), sums.size).reshape(sums.shape)
    return sums


def _joined(
    parts: list[_Part],
    windows: Int[np.ndarray, " windows"],
    line: Int[np.ndarray, " windows"],
) -> Roster:
    cluster = np.unique(np.concatenate([part.cluster for part in parts]))
    sizes, size_weight = np.zeros((2, len(windows), len(cluster))), np.zeros(len(cluster))
    covariates = np.zeros((line.max() + 1, parts[0].covariate_sums.shape[1], len(cluster)))
    for part in parts:
        at = np.searchsorted(cluster, part.cluster)
        sizes[:, part.windows[:, None], at] += part.sizes
        for own, sums in zip(part.lines, part.covariate_sums, strict=True):
            covariates[own][:, at] += sums
        size_weight[at] += part.size_weight
    return Roster(cluster, windows, Sizes(*sizes), size_weight, covariates, line)
