"""The influence kernel's results, added up over the rows of each cluster of an arm."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.passes.by_owner import Places, add_by_owner, zeros
from jidid.passes.influence import Influence
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.runtime.compiled import fetch
from jidid.tiles.arms import Arms
from jidid.variance.roster import PER_PROCESS, Roster


class ArmSums(NamedTuple):
    """An arm's clusters in some cells. A cross-section's cell has two waves, and a panel's one."""

    cells: Int[np.ndarray, " cells"]  # in order
    influence: Float[np.ndarray, "outputs cells waves n"]  # psi_c
    response: Float[np.ndarray, "cells waves n"]  # a_c
    # For a slope only: what the cluster adds to each total, and those totals' response to it.
    terms: Float[np.ndarray, "terms cells waves n"]
    term_responses: Float[np.ndarray, "outcome_terms cells waves n"]

    def in_units_of(self, unit: Float[np.ndarray, " all_cells"]) -> ArmSums:
        divisor = unit[self.cells, None, None]
        return self._replace(
            response=self.response / divisor, term_responses=self.term_responses / divisor
        )


def sum_by_cluster(
    scheduler: Scheduler, kernel: Influence, lanes: Lanes, arms: Arms, rosters: dict[int, Roster]
) -> dict[int, ArmSums]:
    """In the lanes of the arms that have a roster, and for the clusters that are on it."""
    tiles, team = scheduler.tiles, scheduler.team
    arm_of_lane, waves = arms.of_group[lanes.group], arms.windows.of_cell.shape[1]
    wave = np.zeros(len(lanes.item), int)
    if waves == 2:
        wave[
            tiles.groups.period[lanes.group]
            != arms.windows.period[arms.windows.of_cell[lanes.item, 0]]
        ] = 1
    present = [arm for arm in rosters if (arm_of_lane == arm).any()]
    cells = {arm: np.unique(lanes.item[arm_of_lane == arm]) for arm in present}
    results = len(kernel.shapes(scheduler.shape, 0))
    shapes = [(results, len(cells[arm]), waves, len(rosters[arm].cluster)) for arm in present]
    # The arms' arrays stand end to end in one.
    ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    start = np.full((results, len(lanes.item)), -1)
    for arm, shape, first in zip(present, shapes, ends, strict=False):
        own = np.flatnonzero(arm_of_lane == arm)
        row = np.searchsorted(cells[arm], lanes.item[own])
        index = np.arange(results)[:, None], row, wave[own], 0
        start[:, own] = first + np.ravel_multi_index(index, shape)

    def on_roster(group: int, clusters: np.ndarray) -> np.ndarray:
        if (roster := rosters.get(arms.of_group[group])) is None:
            return np.full(clusters.shape, -1)
        ids = clusters + team.rank * PER_PROCESS
        column = np.searchsorted(roster.cluster, ids).clip(max=len(roster.cluster) - 1)
        return np.where(roster.cluster[column] == ids, column, -1)

    if not present:
        return {}
    wanted = np.isin(tiles.group, lanes.group[np.isin(arm_of_lane, present)])
    total = zeros((ends[-1],), scheduler.hardware)
    total = add_by_owner(total, scheduler, kernel, lanes, Places(start, on_roster), wanted)
    sums = np.split(team.sum(fetch(total)), ends[1:-1])
    return {
        arm: _unpacked(kernel, cells[arm], each.reshape(shape))
        for arm, each, shape in zip(present, sums, shapes, strict=True)
    }


def _unpacked(
    kernel: Influence, cells: Int[np.ndarray, " cells"], results: Float[np.ndarray, "results ..."]
) -> ArmSums:
    outputs, slope = kernel.program.outputs, kernel.slope
    influence, response, rest = results[:outputs], results[outputs], results[outputs + 1 :]
    if slope is None:
        return ArmSums(cells, influence, response, rest, rest)
    # The kernel moved each row's outcome the way that raises the estimate. Turn a cluster round if
    # that was mostly downwards, so that one whose rows all agree has its plain response.
    sign = np.where(response < 0, -1.0, 1.0)
    absolute, terms, term_responses = rest[0], *np.split(rest[1:], [len(slope.terms)])
    return ArmSums(cells, influence, sign * absolute, terms, sign * term_responses)
