"""One state from those of several outcomes, each of which keeps its own inference."""

from __future__ import annotations

from itertools import pairwise, starmap

import numpy as np
from jaxtyping import Float

from jidid.inference.state import State
from jidid.inference.working import WorkingModel
from jidid.passes.influence import Corrected, influence_sums, outer_sums, range_length
from jidid.passes.solution import Solution


def shared_outer_sums(
    solutions: list[Solution], corrected: list[Corrected | None]
) -> Float[np.ndarray, "states states"]:
    """The sandwich of several solutions' states, end to end. Clusters are matched by label."""
    if len(solutions) == 1 and len(solutions[0].splits) == 1:
        return outer_sums(solutions[0], solutions[0].splits[0], corrected[0])
    labels = [each.tiling.clusters for each in solutions]
    every = labels[0].append(labels[1:]).unique()
    every = every.sort_values() if all(own.is_monotonic_increasing for own in labels) else every
    edges = np.cumsum([0, *(each.size for each in solutions)])
    positions, step = [own.get_indexer(every) for own in labels], range_length(edges[-1])
    total = np.zeros((edges[-1], edges[-1]))
    for first in range(0, len(every), step):
        sums = np.zeros((edges[-1], min(step, len(every) - first)))
        for at, (solution, position) in enumerate(zip(solutions, positions, strict=True)):
            own, rows = position[first : first + step], sums[edges[at] : edges[at + 1]]
            span = own[own >= 0].min(initial=len(every)), own.max() + 1
            ranges = influence_sums(solution, solution.splits, corrected=corrected[at], span=span)
            for start, found in ranges if span[1] else ():
                here = (start <= own) & (own < start + found.shape[1])
                rows[:, here] = found[:, own[here] - start]
        total += sums @ sums.T
    return solutions[0].team.sum(total)


def joined_state(states: list[State], sandwich: Float[np.ndarray, "entries entries"]) -> State:
    """The states end to end, with the canonical correlations that the sandwich has between them."""
    edges = np.cumsum([0, *(len(each.value) for each in states)])
    covariance = sandwich.copy()
    for at, each in zip(starmap(slice, pairwise(edges)), states, strict=True):
        if not np.allclose(sandwich[at, at], each.covariance, 1e-10, 0):
            carrier = _carrier(sandwich[at, at], each.covariance)
            covariance[at] = carrier @ covariance[at]
            covariance[:, at] = covariance[:, at] @ carrier.T
        covariance[at, at] = each.covariance
    counts = [each.effective for each in states if each.effective is not None]
    return State(
        np.concatenate([each.value for each in states]),
        covariance,
        None,
        WorkingModel.joined([each.working for each in states], np.diff(edges)),
        np.concatenate(counts) if counts else None,
    )


def _carrier(
    source: Float[np.ndarray, "n n"], target: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, "n n"]:
    """The map that gives errors with one covariance the other, as far as its rank allows."""
    size = np.sqrt(np.diag(target))
    inverse = np.divide(1, size, out=np.zeros(len(size)), where=size > 0)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix * np.outer(inverse, inverse))
        kept = values > 1e-10 * values[-1]
        return (vectors[:, kept] * values[kept] ** exponent) @ vectors[:, kept].T

    return size[:, None] * (power(target, 0.5) @ power(source, -0.5)) * inverse
