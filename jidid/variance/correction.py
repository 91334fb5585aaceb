"""The state's covariance under few clusters.

1. Sum the influence, and the reach, of each cluster in the small arms.
2. Fit how a cluster's noise falls with its size (Ferman and Pinto 2019).
3. Rescale each cluster's influence, so that its square is unbiased under that noise.
4. Borrow, from the other clusters, what the residuals cannot show.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.passes.influence import ArmInfluence, Corrected, influence_lanes, outer_sums
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.variance.borrowing import ByArm, borrow, stand_in_lanes
from jidid.variance.leverage import rescale
from jidid.variance.noise import fit_variance
from jidid.variance.roster import PER_PROCESS, Roster, Sums, sum_by_cluster, take_rosters
from jidid.variance.sides import Linearised, Side, linearise, list_sides, relative_reach

# With this many effective clusters, an arm's correction is a thousandth, and is left out.
_PLENTY = 1_000
_MOST_DONORS = 20_000


@dataclass(frozen=True)
class Contribution:
    """What an arm's clusters add to its cells. Variances are in units of a typical cluster's."""

    sums: Sums
    loading: Float[np.ndarray, "cells waves n"]  # the cell's error per unit of a cluster's noise
    factor: Float[np.ndarray, "cells waves n"]
    own: Float[np.ndarray, "cells waves n"]
    wobble: Float[np.ndarray, "cells waves n"]
    fitted: Float[np.ndarray, "cells waves n"]  # leverage from covariates

    @property
    def borrowed(self) -> Float[np.ndarray, "cells waves n"]:
        return self.loading * np.sqrt(np.where(self.own < 1 - 1e-9, 1 - self.own, 0.0))


class Correction(NamedTuple):
    covariance: Float[np.ndarray, "state state"]
    sides: list[Side]
    rosters: dict[int, Roster]
    contributions: dict[int, Contribution]
    by_size: Float[np.ndarray, "subgroups 3"]  # a cluster's variance is its smallness times this
    donor_df: Float[np.ndarray, " cells"]  # infinite where nothing is borrowed
    corrected: Corrected


def correct(solution: Solution, split: Split) -> Correction:
    arms, cells, tiles = solution.tiling.arms, solution.design.cells, split.scheduler.tiles
    kernel, lanes = influence_lanes(solution, split)
    sides = list_sides(split, solution.program, cells, arms, lanes.item)
    small = np.zeros(len(arms), bool)
    for side in sides:
        few = arms.sides[side.cells, int(not side.exposed)].min() < 50
        for arm in side.arms:
            chosen = solution.tiling.small_subgroups[arms.subgroup(arm)]
            small[arm] |= chosen and (few or arms.effective[arm] < _PLENTY)
    k = split.scheduler.shape.k if any(s.samples is not None for s in sides) else 1
    rosters = take_rosters(tiles, arms, small.astype(int), solution.team, k)
    sums = sum_by_cluster(split.scheduler, kernel, lanes, cells, arms, rosters)

    linear = list(linearise(sides, sums, rosters, arms, cells, split))
    by_size = _noise_by_size(linear, sums, rosters, arms.shape)

    def noise(arm: int) -> Float[np.ndarray, " n"]:
        return rosters[arm].smallness @ by_size[arm // (arms.shape[1] * arms.shape[2])]

    contributions = _rescaled(linear, sums, {arm: noise(arm) for arm in sums}, arms.shape[2])
    corrected = _corrected(solution, split, contributions, rosters)
    covariance = outer_sums(solution, split, corrected)

    needs = {arm: each.borrowed for arm, each in contributions.items() if each.borrowed.any()}
    donor_df = np.full(len(cells), np.inf)
    if needs:
        wanted = np.unique(
            np.concatenate([sums[arm].cells[need.any((1, 2))] for arm, need in needs.items()])
        )
        every = np.ceil(arms.effective.reshape(len(by_size), -1).sum(1) / _MOST_DONORS).astype(int)
        others = np.repeat(every, len(small) // len(every)) * ~small
        rosters = rosters | take_rosters(tiles, arms, others, solution.team, 1)
        stand_ins = stand_in_lanes(
            lanes, tiles.groups, cells, wanted, len(solution.program.nuisances)
        )
        donors = sum_by_cluster(split.scheduler, kernel, stand_ins, cells, arms, rosters)
        fitted = {arm: each.fitted for arm, each in contributions.items()}
        needs, fitted = (_in_cells(by_arm, sums, donors) for by_arm in (needs, fitted))
        found = borrow(needs, donors, rosters, noise, fitted, arms, cells, wanted)
        entries = solution.output_entries(wanted).ravel()
        covariance[np.ix_(entries, entries)] += found.covariance.reshape(len(entries), -1)
        donor_df[wanted] = found.df
    return Correction(covariance, sides, rosters, contributions, by_size, donor_df, corrected)


def _in_cells(by_arm: ByArm, source: dict[int, Sums], target: dict[int, Sums]) -> ByArm:
    """Arrays over the cells of one set of sums, for those of another. New cells get zeros."""
    moved = {}
    for arm in sorted(by_arm.keys() & target.keys()):
        _, old, new = np.intersect1d(source[arm].cells, target[arm].cells, return_indices=True)
        moved[arm] = np.zeros(target[arm].reach.shape)
        moved[arm][new] = by_arm[arm][old]
    return moved


def _noise_by_size(
    linear: list[Linearised],
    sums: dict[int, Sums],
    rosters: dict[int, Roster],
    shape: tuple[int, int, int],
) -> Float[np.ndarray, "subgroups 3"]:
    """From the first output's residuals, each relative to the others in its cell."""
    by_size = np.tile([1.0, 0.0, 0.0], (shape[0], 1))
    for by in range(shape[0]):
        own = [arm for arm in sums if arm // (shape[1] * shape[2]) == by]
        features = np.vstack([np.zeros((0, 3)), *(rosters[arm].smallness for arm in own)])
        varies = np.ptp(features, axis=0) > 1e-9 * features.max(0) if own else np.zeros(3, bool)
        if not varies.any():
            continue
        first = dict(
            zip(own, np.cumsum([0, *(len(rosters[arm].cluster) for arm in own)]), strict=False)
        )
        found = []
        for each in (each for each in linear if each.places[0][0] in first):
            kept = each.hat.kept(np.ones(each.share.shape[-1])).min(1)
            size = np.abs(each.share)
            # Where the reach nearly cancels, the influence says little about the residual.
            usable = size > 0.02 * size.max(-1, keepdims=True) / size.shape[-1]
            for arm, rows, columns in each.places:
                share = np.where(usable, each.share, np.inf)[..., columns]
                residual = (sums[arm].influence[0, rows] / share).sum(1)
                cell, cluster = np.nonzero(usable[..., columns].any(1) & (kept[:, columns] > 0.25))
                square = residual[cell, cluster] ** 2 / kept[:, columns][cell, cluster]
                found.append((each.side.cells[cell], first[arm] + cluster, square))
        cell, cluster, square = map(np.concatenate, zip(*found, strict=True))
        typical = (np.bincount(cell, square) / np.maximum(np.bincount(cell), 1))[cell]
        cluster, square = cluster[typical > 0], square[typical > 0] / typical[typical > 0]
        count = np.bincount(cluster, minlength=len(features))
        mean = np.bincount(cluster, square, len(features)) / np.maximum(count, 1)
        used = varies | [True, False, False]
        by_size[by, used] = fit_variance(mean, features[:, used], np.sqrt(count))
    return by_size


def _rescaled(
    linear: list[Linearised], sums: dict[int, Sums], noise: dict[int, np.ndarray], strata: int
) -> dict[int, Contribution]:
    found = {
        arm: Contribution(each, *np.zeros((5, *each.reach.shape))) for arm, each in sums.items()
    }
    reach_of_exposed = {
        (cell, each.side.arms[0] % strata): total
        for each in linear
        if each.side.exposed
        for cell, total in zip(each.side.cells.tolist(), each.total, strict=True)
    }
    for each in linear:
        variance = np.concatenate([noise[arm] for arm, *_ in each.places])
        scale = np.ones(each.total.shape)
        if not each.side.exposed:
            keys = ((cell, each.side.arms[0] % strata) for cell in each.side.cells.tolist())
            exposed = [reach_of_exposed.get(key, 0 * each.total[0]) for key in keys]
            scale = relative_reach(each.total, np.array(exposed))
        factor, own, wobble = rescale(each.share, each.hat, variance, mixed=each.mixed)
        loading = scale[..., None] * each.share * np.sqrt(variance)
        fitted = np.vecdot(each.hat.fit[..., 1:], each.hat.pull[..., 1:])
        for arm, rows, columns in each.places:
            whole = found[arm]
            whole.loading[rows], whole.factor[rows] = loading[..., columns], factor[..., columns]
            whole.own[rows], whole.fitted[rows] = own[..., columns], fitted[..., columns]
            whole.wobble[rows] = scale[..., None] ** 2 * wobble[..., columns]
    for arm, rows in ((p[0], p[1]) for each in linear if each.side.exposed for p in each.places):
        _borrow_throughout(found[arm], rows)
    return found


def _borrow_throughout(arm: Contribution, exposed: Int[np.ndarray, " some"]) -> None:
    """A cluster that mostly borrows in its own cells does so as a control too, to link the two."""
    most = np.where(arm.loading[exposed] != 0, arm.own[exposed], 0.0).max((0, 1))
    controls = np.setdiff1d(np.arange(len(arm.own)), exposed)
    seen = (arm.loading[exposed] != 0).any((0, 1))
    cut = np.where(
        seen & (most < 0.5), np.minimum(most / np.maximum(arm.own[controls], 1e-9), 1), 1
    )
    for part in (arm.factor, arm.own, arm.wobble):
        part[controls] *= cut


def _corrected(
    solution: Solution,
    split: Split,
    contributions: dict[int, Contribution],
    rosters: dict[int, Roster],
) -> Corrected:
    share_entry = np.full(len(solution.tiling.arms), -1)
    share_entry[solution.tiling.arms.of_group] = solution.size_entries(split.scheduler.tiles.groups)
    corrected = Corrected(np.isin(solution.tiling.arms.of_group, list(contributions)), {})
    for arm, each in contributions.items():
        process, position = np.divmod(rosters[arm].cluster, PER_PROCESS)
        influence = (each.sums.influence * np.sqrt(each.factor)).sum(2).reshape(-1, len(position))
        entries = np.append(solution.output_entries(each.sums.cells).ravel(), share_entry[arm])
        own, influence = (
            process == solution.team.rank,
            np.vstack([influence, rosters[arm].size_weight]),
        )
        corrected.arms[arm] = ArmInfluence(entries, position[own], influence[:, own])
    return corrected
