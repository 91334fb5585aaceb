"""The covariance stage: the state, with the sum over clusters of their influence's products."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jidid.inference.state import State, StateParts
from jidid.inference.working import WorkingModel
from jidid.passes.influence_sums import outer_sums
from jidid.passes.solution import Solution
from jidid.sandwich import outer_products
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
    rounding = _rounding_error(solution)
    exact = np.sqrt(np.diag(covariance)) <= rounding
    covariance[exact] = covariance[:, exact] = 0.0
    value = np.where(exact & (np.abs(value) <= rounding), 0.0, value)
    effective = None
    if solution.tiling.inference != "asymptotic":
        fewest, sizes = solution.tiling.arms.sides.min(1), solution.entries.size
        effective = StateParts(fewest, fewest, np.full(len(sizes), np.inf)).joined()
    return State(value, covariance, None, working, effective)


def _rounding_error(solution: Solution) -> Float[np.ndarray, " state"]:
    design, entries = solution.design, solution.entries
    largest = np.array([max(abs(extent.low), abs(extent.high)) for extent in design.extents])
    outcome = np.array([each["outcome"] for each in design.positions])[design.cells.component]
    rounding = np.zeros(solution.size)
    if solution.estimator.method.preset:
        rounding[entries.reduced_form] = _OUTCOME_ROUNDING * largest[outcome]
    if solution.program.outputs == 2 and design.names.treatment is not None:
        rounding[entries.first_stage] = _TREATMENT_ROUNDING * largest[1]
    return rounding
