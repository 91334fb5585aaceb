"""The state's covariance under few clusters. docs/correction.md derives it.

1. Add up the influence and the response of each cluster in the small arms (`arm_sums`).
2. Find how much of each cluster's noise its residual has lost (`hats`).
3. Fit how a cluster's noise falls with its size (`noise`).
4. Rescale each cluster's influence, so that its square is unbiased under that noise (`leverage`).
5. Borrow, from the other clusters, what the residuals cannot show (`donors`, `borrowing`).

`working_model` then turns the result into degrees of freedom.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.influence import Influence, influence_lanes
from jidid.passes.influence_sums import ArmInfluence, Corrected, outer_sums
from jidid.passes.schedule import Lanes
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.variance.arm_sums import ArmSums, sum_by_cluster
from jidid.variance.blocks import Block, list_blocks
from jidid.variance.borrowing import Borrowed, Donor, borrow
from jidid.variance.contributions import Contribution, list_contributions
from jidid.variance.donors import can_lend, sum_donors
from jidid.variance.hats import hat_of_contrast, hat_of_slope
from jidid.variance.leverage import Hat
from jidid.variance.loans import Loan
from jidid.variance.noise import fit_noise_by_size, noise_of
from jidid.variance.roster import PER_PROCESS, Roster, take_rosters
from jidid.variance.sides import Side, list_sides, small_arms, windows_in_use


class Correction(NamedTuple):
    covariance: Float[np.ndarray, "state state"]
    corrected: Corrected
    sides: list[Side]
    clusters: SmallArms
    donor_df: Float[np.ndarray, " cells"]  # infinite where nothing is borrowed
    loan: Loan | None


class SmallArms(NamedTuple):
    """The clusters that are corrected one by one."""

    rosters: dict[int, Roster]
    contributions: dict[int, Contribution]
    noise_by_size: Float[np.ndarray, "subgroups 3"]  # the coefficients of `noise.size_features`
    response_unit: Float[np.ndarray, " cells"]  # what the kernel's responses are divided by


def correct(solution: Solution, split: Split) -> Correction:
    kernel, lanes = influence_lanes(solution, split, with_response=True)
    sides = list_sides(solution, split)
    small = _rescale_small_arms(solution, split, kernel, lanes, sides)
    corrected = _corrected_influence(solution, split, small)
    covariance = outer_sums(solution, split, corrected)

    in_need = np.zeros(len(solution.design.cells), bool)
    for arm in small.contributions.values():
        in_need[arm.sums.cells] |= arm.borrowed_loading.any((1, 2))
    donor_df, loan = np.full(len(in_need), np.inf), None
    if in_need.any():
        wanted = np.flatnonzero(in_need)
        borrowed = _borrow(solution, split, kernel, lanes, small, wanted)
        entries = solution.output_entries(wanted).ravel()
        covariance[np.ix_(entries, entries)] += borrowed.covariance.reshape(len(entries), -1)
        donor_df[wanted], loan = borrowed.df, borrowed.loan
    return Correction(covariance, corrected, sides, small, donor_df, loan)


def _rescale_small_arms(
    solution: Solution, split: Split, kernel: Influence, lanes: Lanes, sides: list[Side]
) -> SmallArms:
    arms, scheduler, slope = solution.tiling.arms, split.scheduler, kernel.slope
    wanted = windows_in_use(solution, sides) & small_arms(solution, sides)[:, None]
    regressed = any(side.fitted_on is not None for side in sides)
    rosters = take_rosters(scheduler.tiles, arms, solution.team, wanted, with_covariates=regressed)
    sums = sum_by_cluster(scheduler, kernel, lanes, arms, rosters)
    unit = _response_unit(solution, sides, sums, slope=slope is not None)
    sums = {arm: each.in_units_of(unit) for arm, each in sums.items()}

    def hat_of(block: Block) -> Hat:
        if slope is None:
            return hat_of_contrast(block, split)
        return hat_of_slope(block, slope, unit[block.cells], solution, split)

    blocks = list(list_blocks(sides, sums, rosters, arms, whole_cells=slope is not None))
    hats = list(map(hat_of, blocks))
    subgroup = np.array([arms.subgroup(block.members[0].arm) for block in blocks], int)
    by_size = np.zeros((arms.shape[0], 3))
    for by in range(len(by_size)):
        chosen = np.flatnonzero(subgroup == by)
        by_size[by] = fit_noise_by_size([blocks[at] for at in chosen], [hats[at] for at in chosen])
    noises = [noise_of(b.sizes, by_size[by]) for b, by in zip(blocks, subgroup, strict=True)]
    contributions = list_contributions(blocks, hats, noises, sums, slope)
    return SmallArms(rosters, contributions, by_size, unit)


def _response_unit(
    solution: Solution, sides: list[Side], sums: dict[int, ArmSums], *, slope: bool
) -> Float[np.ndarray, " cells"]:
    """What to measure each cell's responses in, since the kernel's are per range of the outcome.

    In a contrast it is a whole side's response, so that a cluster's is its share of that. A slope's
    cells differ in their doses, so they keep their proportions: it is the largest in the subgroup.
    """
    arms, cells = solution.tiling.arms, solution.design.cells
    unit = np.zeros(len(cells))
    if slope:
        for each in sums.values():
            unit[each.cells] = np.maximum(unit[each.cells], np.abs(each.response).max((1, 2)))
        series = cells.by * len(solution.design.positions) + cells.component
        for same in series == np.unique(series)[:, None]:
            unit[same] = unit[same].max()
        return np.where(unit > 0, unit, 1.0)
    for side in sides:
        small = [arm for arm in side.arms if arm in sums]
        if not small:
            continue
        response = sum(
            sums[arm].response.sum(-1)[sums[arm].cells.searchsorted(side.cells)] for arm in small
        )
        weight, window = arms.in_window.weight, arms.windows.of_cell[side.cells]
        of_small, of_all = weight[small].sum(0)[window], weight[list(side.arms)].sum(0)[window]
        whole_side = np.abs(response) * of_all / np.where(of_small > 0, of_small, np.inf)
        unit[side.cells] = np.maximum(unit[side.cells], whole_side.max(1))
    return np.where(unit > 0, unit, 1.0)


def _corrected_influence(solution: Solution, split: Split, small: SmallArms) -> Corrected:
    """Of this process's clusters."""
    arms = solution.tiling.arms
    size_entry = np.full(len(arms), -1)
    size_entry[arms.of_group] = solution.size_entries(split.scheduler.tiles.groups)
    is_corrected: Bool[np.ndarray, " groups"] = np.isin(arms.of_group, list(small.contributions))
    by_arm = {}
    for arm, each in small.contributions.items():
        roster = small.rosters[arm]
        process, position = np.divmod(roster.cluster, PER_PROCESS)
        on_cells = (each.sums.influence * np.sqrt(each.factor)).sum(2).reshape(-1, len(position))
        influence = np.vstack([on_cells, roster.size_weight])
        entries = np.append(solution.output_entries(each.sums.cells).ravel(), size_entry[arm])
        here = process == solution.team.rank
        by_arm[arm] = ArmInfluence(entries, position[here], influence[:, here])
    return Corrected(is_corrected, by_arm)


def _borrow(
    solution: Solution,
    split: Split,
    kernel: Influence,
    lanes: Lanes,
    small: SmallArms,
    wanted: Int[np.ndarray, " wanted"],
) -> Borrowed:
    arms = solution.tiling.arms
    found, rosters = sum_donors(solution, split, kernel, lanes, wanted, small.rosters)
    donors = {}
    for arm, sums in found.items():
        response = sums.in_units_of(small.response_unit).response
        sizes = rosters[arm].sizes_in(arms.windows.of_cell[sums.cells])
        lends = can_lend(response, sizes.weight, slope=kernel.slope is not None)
        leverage, loading = np.zeros((2, *response.shape))
        if (member := small.contributions.get(arm)) is not None:
            _, as_member, here = np.intersect1d(member.sums.cells, sums.cells, return_indices=True)
            leverage[here] = member.extra_leverage[as_member]
            loading[here] = member.borrowed_loading[as_member]
        donors[arm] = Donor(
            rosters[arm].cluster,
            sums.cells,
            residual=sums.influence / np.where(lends, response, np.inf),
            precision=lends / noise_of(sizes, small.noise_by_size[arms.subgroup(arm)]),
            extra_leverage=leverage,
            borrowed_loading=loading,
        )
    return borrow(donors, arms, wanted, solution.design.cells)
