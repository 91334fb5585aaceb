"""Donors: the clusters whose residuals show how noisy one with too little residual may be.

In a contrast, every cluster of the subgroup goes through the influence kernel as if it were among
the cell's exposed. Its influence over its response is then its residual from the cell's own models.
In a slope only the cell's own clusters lend, since another's dose does not belong in this cell.
"""

from __future__ import annotations

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.influence import Influence
from jidid.passes.schedule import Lanes
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.tiles.tiles import Groups
from jidid.variance.arm_sums import ArmSums, sum_by_cluster
from jidid.variance.contributions import IGNORED
from jidid.variance.hats import NEGLIGIBLE_RESPONSE
from jidid.variance.roster import Roster, take_rosters

# Large arms are sampled, to about this many clusters in a subgroup. A variance from so many is
# within a percent.
_MOST_DONORS = 20_000
# In a slope, a response under this share of the arm's mean, for its weight, has nearly cancelled.
# Dividing the influence by it would blow up whatever in the influence is not a residual.
_LEAST_RESPONSE = 0.25


def sum_donors(
    solution: Solution,
    split: Split,
    kernel: Influence,
    lanes: Lanes,
    wanted: Int[np.ndarray, " wanted"],
    rosters: dict[int, Roster],
) -> tuple[dict[int, ArmSums], dict[int, Roster]]:
    """The donors to the wanted cells, by arm, and their rosters. `rosters` has the small arms'."""
    arms, tiles = solution.tiling.arms, split.scheduler.tiles
    donors = _donor_lanes(solution, kernel, lanes, tiles.groups, wanted)
    needed = np.zeros(arms.in_window.weight.shape, bool)
    needed[arms.of_group[donors.group, None], arms.windows.of_cell[donors.item]] = True

    in_subgroup = arms.effective.reshape(arms.shape[0], -1).sum(1)
    one_in = np.ceil(in_subgroup / _MOST_DONORS).astype(int).repeat(len(arms) // arms.shape[0])
    for arm, roster in rosters.items():
        one_in[arm] = 1
        if needed[arm, roster.windows].sum() == needed[arm].sum():
            needed[arm] = False  # its roster will do
    if needed.any():
        rosters = rosters | take_rosters(tiles, arms, solution.team, needed, one_in=one_in)
    return sum_by_cluster(split.scheduler, kernel, donors, arms, rosters), rosters


def can_lend(
    response: Float[np.ndarray, "cells waves n"],
    weight: Float[np.ndarray, "#cells waves n"],
    *,
    slope: bool,
) -> Bool[np.ndarray, "cells waves n"]:
    """Where a donor's influence can be divided by its response, which is in the cell's unit."""
    size = np.abs(response)
    if not slope:
        return size > IGNORED
    total_size, total_weight = size.sum(-1, keepdims=True), weight.sum(-1, keepdims=True)
    uncancelled = size * total_weight > _LEAST_RESPONSE * weight * total_size
    return uncancelled & (size > NEGLIGIBLE_RESPONSE)


def _donor_lanes(
    solution: Solution,
    kernel: Influence,
    lanes: Lanes,
    groups: Groups,
    wanted: Int[np.ndarray, " wanted"],
) -> Lanes:
    group, role = _stand_ins(lanes, groups, solution.design.cells.cohort, wanted)
    # Lanes are listed by cell and group.
    listed, sought = lanes.item * len(groups.by) + lanes.group, lanes.item[role] * len(groups.by)
    found = np.searchsorted(listed, sought + group).clip(max=len(listed) - 1)
    in_cell = listed[found] == sought + group
    as_itself = np.zeros(len(role), bool)
    if kernel.slope is not None:
        group, role, found, in_cell = (each[in_cell] for each in (group, role, found, in_cell))
        # Only a group whose outcomes the formula ignores needs another's role.
        as_itself = lanes.flags.among[found][:, list(kernel.slope.outcome_terms)].any(1)
        role = np.where(as_itself, found, role)

    # A group that is in the cell keeps its own predictions, which differ by fold.
    source = np.where(in_cell, found, role)
    params = jax.tree.map(lambda each: each[source], lanes.params)
    coefficients = params[1]
    coefficients[~as_itself, :, len(kernel.program.nuisances) :] = 0.0  # a stand-in is in no fit
    learned = lanes.learned
    return Lanes(
        lanes.item[role],
        group,
        lanes.window[role],
        jax.tree.map(lambda flags: flags[role], lanes.flags),
        params,
        learned and (lambda tile, some: learned(tile, source[some])),
    )


def _stand_ins(
    lanes: Lanes,
    groups: Groups,
    cohort_of_cell: Int[np.ndarray, " cells"],
    wanted: Int[np.ndarray, " wanted"],
) -> tuple[Int[np.ndarray, " stand_ins"], Int[np.ndarray, " stand_ins"]]:
    """Groups, each with a lane of a wanted cell's exposed in its subgroup, stratum and period."""
    labels = groups.by, groups.strata, groups.period
    place = np.ravel_multi_index(labels, [each.max() + 1 for each in labels])
    is_exposed = groups.cohort[lanes.group] == cohort_of_cell[lanes.item]
    exposed = np.flatnonzero(is_exposed & np.isin(lanes.item, wanted))
    # Of several folds in one place, any will do.
    cell_and_place = lanes.item[exposed] * (place.max() + 1) + place[lanes.group[exposed]]
    exposed = exposed[np.unique(cell_and_place, return_index=True)[1]]
    lane, group = np.nonzero(place[lanes.group[exposed], None] == place)
    return group, exposed[lane]
