"""Overlap and balance: a propensity's range, weights and covariate means in one cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.influence.settings import own_settings
from jidid.nuisance.families import SATURATED
from jidid.passes.gateaux import fitted_indices
from jidid.passes.solution import Solution
from jidid.tiles.rows import gather_by_slab

BINS = 40


class Overlap(NamedTuple):
    """One propensity in one cell. Axis 0 of the pairs is (reweighted group, `of` group)."""

    lowest: float
    highest: float
    effective_size: float
    largest_weight: float
    trimmed: int
    before: Float[np.ndarray, " columns"]  # standardised differences in means
    after: Float[np.ndarray, " columns"]
    histogram: Float[np.ndarray, "2 bins"]


def overlap(solution: Solution, cell: int, j: int) -> Overlap:
    split, trim = solution.splits[0], solution.estimator.method.trim
    encoding = split.scheduler.tiles.encoding
    k = encoding.shape.k
    plan, pairs = split.plan, split.plan.pairs_of(cell)
    groups = plan.group[pairs]
    # Sums under three weightings: the controls, the exposed, and the reweighted controls.
    first, second, histogram = np.zeros((3, k)), np.zeros((3, k)), np.zeros((2, BINS))
    squares, trimmed, extremes = np.zeros(()), np.zeros(()), np.full(3, -np.inf)
    members = groups[plan.roles.in_fit[pairs, j]].tolist()
    for rows in gather_by_slab(split.scheduler.tiles, members, plan.window[pairs][0].tolist()):
        if not len(rows.group):
            continue
        pair = pairs.start + np.searchsorted(groups, rows.group)
        label, index = plan.roles.label[pair, j], fitted_indices(solution, split, rows, pair)[j]
        with own_settings():
            log_odds = np.asarray(solution.program.nuisances[j].family.log_odds(index))
        odds = np.exp(np.minimum(log_odds, SATURATED))
        propensity = odds / (1 + odds)
        kept = ~label & (propensity <= (trim or 1.0))
        weights = rows.weight * np.stack([~label, label, kept * odds])
        x = encoding.original(rows.x)
        first += [x.sums(each, k) for each in weights]
        second += [x.sums(each, k, power=2) for each in weights]
        squares += weights[2] @ weights[2]
        trimmed += np.count_nonzero(~label & ~kept)
        position = np.minimum(propensity * BINS, BINS - 1).astype(int)
        histogram += [np.bincount(position, weight, BINS) for weight in weights[:2]]
        extremes = np.maximum(extremes, [-propensity.min(), propensity.max(), weights[2].max()])
    first, second, histogram, squares, trimmed = solution.team.sum(
        (first, second, histogram, squares, trimmed)
    )
    lowest, highest, largest = np.max(solution.team.gather(extremes), axis=0)

    total = first[:, :1]
    mean, square = (
        np.array(list(map(encoding.by_column, each / total))) for each in (first, second)
    )
    variance = (square[:2] - mean[:2] ** 2).mean(0)
    varies = variance > 1e-12 * square[:2].mean(0)
    before, after = (mean[1] - mean[[0, 2]]) / np.where(varies, np.abs(variance) ** 0.5, np.inf)
    size = float(total[2, 0] ** 2 / squares)
    return Overlap(
        -lowest,
        highest,
        size,
        largest / total[2, 0],
        int(trimmed),
        before,
        after,
        histogram / total[:2],
    )
