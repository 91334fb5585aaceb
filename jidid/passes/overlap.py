"""Descriptions that need the rows: overlap and balance in each cell, and the cohorts' means."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.gateaux import fitted_indices
from jidid.passes.solution import Run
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


def overlap(run: Run, cell: int, j: int) -> Overlap:
    solution, trim, k = run.solutions[0], run.options.trim, 1 + len(run.study.design.columns)
    plan, pairs = solution.plan, solution.plan.pairs_of(cell)
    groups = plan.group[pairs]
    # Sums under three weightings: the controls, the exposed, and the reweighted controls.
    first, second, histogram = np.zeros((3, k)), np.zeros((3, k)), np.zeros((2, BINS))
    squares, trimmed, extremes = np.zeros(()), np.zeros(()), np.full(3, -np.inf)
    members = groups[plan.roles.in_fit[pairs, j]].tolist()
    for rows in gather_by_slab(solution.runner.tiles, members, plan.window[pairs][0].tolist()):
        if not len(rows.group):
            continue
        pair = pairs.start + np.searchsorted(groups, rows.group)
        label, index = plan.roles.label[pair, j], fitted_indices(run, solution, rows, pair)[j]
        odds = np.exp(np.minimum(index, 300.0))
        propensity = odds / (1 + odds)
        kept = ~label & (propensity <= (trim or 1.0))
        weights = rows.weight * np.stack([~label, label, kept * odds])
        first += weights @ rows.design
        second += weights @ rows.design**2
        squares += weights[2] @ weights[2]
        trimmed += np.count_nonzero(~label & ~kept)
        position = np.minimum(propensity * BINS, BINS - 1).astype(int)
        histogram += [np.bincount(position, weight, BINS) for weight in weights[:2]]
        extremes = np.maximum(extremes, [-propensity.min(), propensity.max(), weights[2].max()])
    first, second, histogram, squares, trimmed = run.team.sum(
        (first, second, histogram, squares, trimmed)
    )
    lowest, highest, largest = np.max(run.team.gather(extremes), axis=0)

    total = first[:, :1]
    mean = first[:, 1:] / total
    variance = (second[:2, 1:] / total[:2] - mean[:2] ** 2).mean(0)
    varies = variance > 1e-12 * (second[:2, 1:] / total[:2]).mean(0)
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


class UnitPaths(NamedTuple):
    """Some units of one group, over all periods. In cross-sections, rows over their one period."""

    group: int
    cluster: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, "n periods"]
    seen: Bool[np.ndarray, "n periods"]
    values: Float[np.ndarray, "variables n periods"]  # the outcome, and any treatment


def unit_paths(run: Run, by: int) -> Iterator[UnitPaths]:
    tiles, variables = run.study.splits[0], 1 + (run.options.treatment is not None)
    for tile in np.flatnonzero(tiles.groups.by[tiles.group] == by):
        at, size = tiles.position[tile], tiles.size[tile]
        slab, members = tiles.slabs[tiles.slab[tile]], tiles.members[tiles.slab[tile]]
        values = slab.values[at, :variables, :, :size].swapaxes(1, 2)
        seen = np.ones(values.shape[1:], bool) if slab.seen is None else slab.seen[at, :, :size].T
        weight = np.broadcast_to(slab.weight[at, :, :size].T, seen.shape)
        yield UnitPaths(tiles.group[tile], members.cluster[at, :size], weight, seen, values)


def cohort_means(run: Run, by: int) -> Float[np.ndarray, "variables cohorts periods"]:
    design, groups = run.study.design, run.study.splits[0].groups
    sums = np.zeros(
        (2 + (run.options.treatment is not None), len(design.cohorts), len(design.periods))
    )
    for paths in unit_paths(run, by):
        weight, first = paths.weight * paths.seen, groups.period[paths.group]
        own = sums[:, groups.cohort[paths.group], first : first + weight.shape[1]]
        own += np.vstack([weight.sum(0), (weight * paths.values).sum(1)])
    sums = run.team.sum(sums)
    return sums[1:] / np.where(sums[0] > 0, sums[0], np.nan)
