"""A cell's sides, the exposed and the controls in each stratum, and which of them are corrected."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.passes.plan import stratum_code
from jidid.passes.response import as_slope
from jidid.passes.solution import Solution
from jidid.passes.totals import Split

# With this many effective clusters, an arm's correction is a thousandth, and is left out.
PLENTY = 1_000
# Such an arm is corrected after all if a cell has only so few clusters on its side. Above this the
# side gets its degrees of freedom alone: its standard error is at most 1% short, and holding every
# cluster of the arm in every cell would cost more than the fit.
FEW_IN_A_CELL = 50

_NOT_FITTED = -1


class Side(NamedTuple):
    """Cells whose exposed, or whose controls, are the same arms of one stratum."""

    exposed: bool
    arms: tuple[int, ...]
    cells: Int[np.ndarray, " cells"]  # in order
    # The sample of the outcome regression that is fitted on these arms, if there is one.
    fitted_on: Int[np.ndarray, "cells waves"] | None


def list_sides(solution: Solution, split: Split) -> list[Side]:
    """Of the cells that have an estimate."""
    plan, groups, arms = split.plan, split.scheduler.tiles.groups, solution.tiling.arms
    waves = arms.windows.of_cell.shape[1]
    wave = (groups.period[plan.group] != solution.design.cells.time[plan.cell]) * (waves - 1)
    pairs = np.column_stack(
        [
            plan.cell,
            plan.exposed,
            groups.strata[plan.group],
            arms.of_group[plan.group],
            wave,
            _regression_samples(solution, split),
        ]
    )[~np.isin(plan.cell, list(solution.failures))]

    arms_of: dict[tuple[int, int, int], set[int]] = defaultdict(set)
    samples_of: dict[tuple[int, int, int], list[int]] = defaultdict(lambda: [_NOT_FITTED] * waves)
    for cell, exposed, stratum, arm, at, sample in pairs.tolist():
        arms_of[cell, exposed, stratum].add(arm)
        samples_of[cell, exposed, stratum][at] = sample

    alike = defaultdict(list)
    for (cell, exposed, stratum), members in arms_of.items():
        samples = samples_of[cell, exposed, stratum]
        key = bool(exposed), tuple(sorted(members)), _NOT_FITTED not in samples
        alike[key].append([cell, *samples])
    return [
        Side(exposed, members, np.array(rows)[:, 0], np.array(rows)[:, 1:] if fitted else None)
        for (exposed, members, fitted), rows in alike.items()
    ]


def _regression_samples(solution: Solution, split: Split) -> Int[np.ndarray, " pairs"]:
    """For each cell and group, the sample of the first regression whose fit includes the group."""
    plan, nuisances, slope = split.plan, solution.program.nuisances, as_slope(solution.program)
    sample = np.full(len(plan.cell), _NOT_FITTED)
    # A cross-fitted residual comes from other clusters' regression, and loses nothing to it.
    if split.predictions is not None or split.scheduler.tiles.groups.folds.any():
        return sample
    # In a contrast, a regression on a constant is the mean that each side has anyway.
    if slope is None and split.scheduler.shape.k == 1:
        return sample
    for j, nuisance in reversed(list(enumerate(nuisances))):
        if nuisance.variable is not None and (slope is None or nuisance.variable == slope.outcome):
            fitted_on = np.array(plan.sample_of[nuisance.among])[plan.cell]
            sample = np.where(plan.roles.in_fit[:, j], fitted_on, sample)
    if slope is None:
        # A contrast averages its predictions over the target. What a regression on the target takes
        # from a cluster's residual, the cluster's own prediction then gives back.
        sample[_in_target(solution, split)] = _NOT_FITTED
    return sample


def _in_target(solution: Solution, split: Split) -> Bool[np.ndarray, " pairs"]:
    """For each cell and group, whether it is of the exposed whose effect is estimated."""
    plan, target = split.plan, solution.estimator.method.estimand.target
    found = plan.exposed & (target.role == "exposed")
    if target.stratum is not None:
        strata = split.scheduler.tiles.groups.strata[plan.group]
        found &= strata == stratum_code(solution.design, target)
    return found


def small_arms(solution: Solution, sides: list[Side]) -> Bool[np.ndarray, " arms"]:
    """The arms whose clusters are corrected one by one. The others are large."""
    arms, small_subgroups = solution.tiling.arms, solution.tiling.small_subgroups
    small = np.zeros(len(arms), bool)
    for side in sides:
        members = list(side.arms)
        if small_subgroups[arms.subgroup(members[0])]:
            fewest = arms.sides[side.cells, 0 if side.exposed else 1].min()
            small[members] |= (arms.effective[members] < PLENTY) | (fewest < FEW_IN_A_CELL)
    return small


def windows_in_use(solution: Solution, sides: list[Side]) -> Bool[np.ndarray, "arms windows"]:
    arms = solution.tiling.arms
    used = np.zeros(arms.in_window.weight.shape, bool)
    for side in sides:
        used[np.ix_(side.arms, arms.windows.of_cell[side.cells].ravel())] = True
    return used
