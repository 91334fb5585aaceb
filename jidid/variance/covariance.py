"""The covariance stage: the state, with the sum over clusters of their influence's products."""

from __future__ import annotations

import numpy as np

from jidid.inference.state import State, StateParts
from jidid.passes.influence import Corrected, outer_sums
from jidid.passes.solution import Solution
from jidid.variance.correction import correct
from jidid.variance.summary import working_model


def estimate_state(solution: Solution) -> State:
    return state_with_influence(solution)[0]


def state_with_influence(solution: Solution) -> tuple[State, Corrected | None]:
    """The state and, for a single split, the influence of its small arms.

    Several splits are averaged, and the spread between them is added to the covariance.
    """
    design, arms, entries = solution.design, solution.tiling.arms, solution.entries
    splits, names, working = solution.splits, design.names, None
    values, corrected = solution.states(), None
    value, covariance = values.mean(1), np.zeros((solution.size, solution.size))
    for split in splits:
        if solution.tiling.small:
            correction = correct(solution, split)
            covariance += correction.covariance
            corrected = correction.corrected if len(splits) == 1 else None
            working = working or working_model(
                correction,
                arms,
                design.cells,
                outputs=solution.program.outputs,
                small=solution.tiling.small_subgroups,
                shared_waves=names.panel or names.cluster is not None,
            )
        else:
            covariance += outer_sums(solution, split)
    if len(splits) > 1:
        covariance += (values - value[:, None]) @ (values - value[:, None]).T
        covariance /= len(splits)

    # A contrast of a variable that does not move is rounding error, and must not pass for a value.
    size = np.array([max(abs(extent.low), abs(extent.high)) for extent in design.extents])
    outcome = np.array([own["outcome"] for own in design.positions])[design.cells.component]
    noise = np.zeros(solution.size)
    if solution.estimator.method.preset:
        noise[entries.reduced_form] = 1e-14 * size[outcome]
    if solution.program.outputs == 2 and names.treatment is not None:
        noise[entries.first_stage] = 1e-13 * size[1]
    exact = np.sqrt(np.diag(covariance)) <= noise
    covariance[exact] = covariance[:, exact] = 0.0
    value = np.where(exact & (np.abs(value) <= noise), 0.0, value)
    effective = None
    if solution.tiling.inference != "asymptotic":
        fewest = arms.sides.min(1)
        effective = StateParts(fewest, fewest, np.full(len(entries.size), np.inf)).joined()
    return State(value, covariance, None, working, effective), corrected
