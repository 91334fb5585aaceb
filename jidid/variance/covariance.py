"""The covariance stage: the state, with the sum over clusters of their influence's products."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from jidid.inference.state import State, StateParts
from jidid.inference.working import WorkingModel
from jidid.passes.influence_sums import outer_sums
from jidid.passes.solution import Solution
from jidid.sandwich import outer_products
from jidid.tiles.cluster_sums import stretches
from jidid.variance.correction import Correction, correct
from jidid.variance.working_model import working_model

# A preset's contrast is rounding error below these shares of its variable's largest value. A
# treatment gets more room, since a first stage that is wrongly taken for real is divided by.
_OUTCOME_ROUNDING = 1e-14
_TREATMENT_ROUNDING = 1e-13


def estimate_state(solution: Solution) -> State:
    return state_with_correction(solution)[0]


def state_from_sandwich(solution: Solution, sandwich: Float[np.ndarray, "state state"]) -> State:
    """Of a single split that needs no correction, whose sandwich is known already."""
    return _finished(solution, solution.states()[:, 0], sandwich.copy(), None)


def state_with_correction(solution: Solution) -> tuple[State, Correction | None]:
    """The state and, for a single split, the correction of its small arms.

    Several splits into folds are averaged: V = mean_s [V_s + (v_s - v)(v_s - v)'], which allows for
    the spread between them (Chernozhukov and others 2018).
    """
    splits, values = solution.splits, solution.states()
    value = values.mean(1)
    working, only, total = None, None, None
    for split in splits:
        if solution.tiling.small:
            correction = correct(solution, split)
            covariance = correction.covariance
            if working is None:
                working = working_model(solution, split, correction)
            if len(splits) == 1:
                only = correction
        else:
            covariance = outer_sums(solution, split)
        total = covariance if total is None else total + covariance
    assert total is not None
    if len(splits) > 1:
        total = (total + outer_products(values - value[:, None])) / len(splits)
    return _finished(solution, value, total, working), only


def _finished(
    solution: Solution,
    value: Float[np.ndarray, " state"],
    covariance: Float[np.ndarray, "state state"],
    working: WorkingModel | None,
) -> State:
    # A contrast of a variable that does not move is rounding error, and must not pass for a value.
    errors = np.sqrt(np.diag(covariance))
    rounding = _rounding_error(solution, np.where(errors > 0, errors, np.abs(value)))
    exact = errors <= rounding
    covariance[exact] = covariance[:, exact] = 0.0
    value = np.where(exact & (np.abs(value) <= rounding), 0.0, value)
    effective = None
    if solution.tiling.inference != "asymptotic":
        fewest, sizes = solution.tiling.arms.sides.min(1), solution.entries.size
        effective = StateParts(fewest, fewest, np.full(len(sizes), np.inf)).joined()
    return State(value, covariance, None, working, effective)


def _rounding_error(
    solution: Solution, sizes: Float[np.ndarray, " state"]
) -> Float[np.ndarray, " state"]:
    """Of each entry. `sizes` are those that it will be compared with."""
    design, entries = solution.design, solution.entries
    largest = np.array([max(abs(extent.low), abs(extent.high)) for extent in design.extents])
    outcome = np.array([each["outcome"] for each in design.positions])[design.cells.component]
    contrasts = []
    if solution.estimator.method.preset:
        contrasts.append((entries.reduced_form, outcome, _OUTCOME_ROUNDING))
    if solution.program.outputs == 2 and design.names.treatment is not None:
        contrasts.append((entries.first_stage, np.ones_like(outcome), _TREATMENT_ROUNDING))
    rounding = np.zeros(solution.size)
    for entry, variable, share in contrasts:
        rounding[entry] = share * largest[variable]
        # One huge value must not pass for the scale of the cells that never read it. Under
        # `absorb` it is in its group's mean, and so in all of them.
        doubtful = (sizes[entry] > 0) & (sizes[entry] <= rounding[entry])
        if doubtful.any() and design.names.absorb is None:
            rounding[entry] = share * _largest_in_cells(solution, variable)
    return rounding


def _largest_in_cells(
    solution: Solution, variable: Int[np.ndarray, " cells"]
) -> Float[np.ndarray, " cells"]:
    """The largest size of a variable, in each cell's groups and periods."""
    split, cells = solution.splits[0], solution.design.cells
    tiles, plan = split.scheduler.tiles, split.plan
    largest = np.zeros(len(cells))
    for group, at, positions in stretches(tiles, np.ones(len(tiles.groups.by), bool)):
        slab, own = tiles.slabs[at], plan.cell[plan.group == group]
        values = np.abs(slab.values[positions])
        if solution.design.names.panel and slab.seen is not None:  # a gap repeats another period
            values *= slab.seen[positions][:, None]
        by_period = values.max((0, 3))
        for period in (cells.time[own], cells.base[own]):
            found = by_period[variable[own], np.minimum(period, by_period.shape[1] - 1)]
            largest[own] = np.maximum(largest[own], found)
    return np.max(solution.team.gather(largest), axis=0)
