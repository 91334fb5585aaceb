"""One state for all outcomes, in which each has the inference that its own fit would have.

The small-sample correction learns from an outcome's residuals, so each outcome is corrected on its
own. The sandwich of them all, with what they borrowed, then supplies their correlations.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.inference.state import State, StateParts
from jidid.inference.working import WorkingModel
from jidid.passes.influence_sums import Corrected, outer_sums
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.sandwich import sandwich
from jidid.variance.covariance import estimate_state, state_from_sandwich, state_with_correction
from jidid.variance.loans import Loan, add_borrowed

Square = Float[np.ndarray, "n n"]
_ROUNDING = 1e-10  # relative: of two equal covariances, and of an eigenvalue that is zero


class JointState(NamedTuple):
    state: State
    # For each solution and each of its outcomes, where the solution's entries are in `state`.
    positions: list[Int[np.ndarray, "outcomes entries"]]


def joint_state(solutions: Solutions) -> JointState:
    first = solutions[0]
    outcomes = len(first.design.names.outcomes)
    if len(solutions) == 1 and (outcomes == 1 or not first.tiling.small):
        return JointState(estimate_state(first), [np.tile(np.arange(first.size), (outcomes, 1))])

    # The small solutions come first, as the sandwich needs their corrected influence. The others
    # then find their own covariance in it.
    small = [_correct_by_outcome(each) if each.tiling.small else None for each in solutions]
    shared = _shared_sandwich(solutions, [each and each.influence for each in small])
    loans = [(at, loan) for at, each in enumerate(small) if each for loan in each.loans]
    add_borrowed(shared, solutions, loans)
    states, blocks, taken, positions = [], [], list[int](), []
    spanning = any(each.role is not Role.OUTCOMES for each in solutions)
    for solution, place, own in zip(solutions, solutions.slices, small, strict=True):
        entries_by_outcome = [_entries_of(solution, cells) for cells in _outcome_cells(solution)]
        if own is not None:
            by_outcome = own.states
        elif len(solution.splits) == 1:
            by_outcome = [state_from_sandwich(solution, shared[place, place])] * len(
                entries_by_outcome
            )
        else:
            by_outcome = [estimate_state(solution)] * len(entries_by_outcome)
        positions.append(np.full((len(by_outcome), solution.size), -1))
        for position, state, entries in zip(
            positions[-1], by_outcome, entries_by_outcome, strict=True
        ):
            position[entries] = len(taken) + np.arange(len(entries))
            # A part that spans solutions reads the covariance between them, which must then not
            # depend on the other subgroups.
            subgroup = _subgroups(solution)[entries] if spanning else np.zeros(len(entries))
            blocks += [position[entries[subgroup == each]] for each in np.unique(subgroup)]
            taken += (place.start + entries).tolist()
            states.append(state.take(entries))
    return JointState(_joined(states, blocks, shared[np.ix_(taken, taken)]), positions)


class _Small(NamedTuple):
    states: Sequence[State]  # one for each outcome
    influence: Corrected | None
    loans: list[Loan]


def _correct_by_outcome(solution: Solution) -> _Small:
    alone = map(solution.only, _outcome_cells(solution))
    states, found = zip(*map(state_with_correction, alone), strict=True)
    corrections = [each for each in found if each is not None]
    if not corrections:
        return _Small(states, None, [])
    influence = reduce(Corrected.beside, (each.corrected for each in corrections))
    return _Small(states, influence, [each.loan for each in corrections if each.loan])


def _outcome_cells(solution: Solution) -> list[Bool[np.ndarray, " cells"]]:
    design = solution.design
    outcome = design.names.outcome_of(design.cells.component, len(design.positions))
    return [outcome == each for each in range(len(design.names.outcomes))]


def _entries_of(solution: Solution, cells: Bool[np.ndarray, " cells"]) -> Int[np.ndarray, " some"]:
    at = solution.entries
    return StateParts(at.reduced_form[cells], at.first_stage[cells], at.size).joined()


def _subgroups(solution: Solution) -> Int[np.ndarray, " state"]:
    design = solution.design
    of_sizes = np.arange(len(design.subgroups)).repeat(len(design.cohorts))
    return StateParts(design.cells.by, design.cells.by, of_sizes).joined()


def _shared_sandwich(solutions: Solutions, corrected: list[Corrected | None]) -> Square:
    if solutions.independent and all(len(each.splits) == 1 for each in solutions):
        total = np.zeros((solutions.size, solutions.size))
        for solution, place, own in zip(solutions, solutions.slices, corrected, strict=True):
            total[place, place] = outer_sums(solution, solution.splits[0], own)
        return total
    ranges = (sums for _, sums in solutions.influence_sums(corrected))
    return sandwich(ranges, solutions.size, solutions.team)


def _joined(states: list[State], blocks: list[Int[np.ndarray, " some"]], shared: Square) -> State:
    """The states end to end, with the canonical correlations that `shared` has between blocks.

    A block is a state, or part of one. If S is the shared sandwich and V_a the covariance of block
    a, the covariance between a and b is T_a S_ab T_b', with T_a = V_a^(1/2) S_aa^(-1/2). So the
    whole is positive semi-definite.
    """
    sizes = [len(state.value) for state in states]
    starts, covariance = np.cumsum([0, *sizes]), shared.copy()
    for block in blocks:
        at, square = np.searchsorted(starts, block[0], "right") - 1, np.ix_(block, block)
        own = states[at].covariance[np.ix_(block - starts[at], block - starts[at])]
        if not np.allclose(shared[square], own, _ROUNDING, 0):
            transport = _transport(shared[square], own)
            covariance[block] = transport @ covariance[block]
            covariance[:, block] = covariance[:, block] @ transport.T
        covariance[square] = own
    counted = any(state.effective is not None for state in states)
    counts = [
        np.full(n, np.inf) if each.effective is None else each.effective
        for each, n in zip(states, sizes, strict=True)
    ]
    return State(
        np.concatenate([state.value for state in states]),
        covariance,
        working=WorkingModel.joined([state.working for state in states], np.array(sizes)),
        effective=np.concatenate(counts) if counted else None,
    )


def _transport(source: Square, target: Square) -> Square:
    """target^(1/2) source^(-1/2), in standard errors so that the entries' units do not matter."""
    se = np.sqrt(np.diag(target))
    inverse = np.divide(1, se, out=np.zeros(len(se)), where=se > 0)

    def power(matrix: Square, exponent: float) -> Square:
        values, vectors = np.linalg.eigh(matrix * np.outer(inverse, inverse))
        kept = values > _ROUNDING * values[-1]
        return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T

    return se[:, None] * (power(target, 0.5) @ power(source, -0.5)) * inverse
