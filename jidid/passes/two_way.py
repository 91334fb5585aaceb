"""The two-way fixed effects passes. With ~ for the residual on unit and period effects, they add up

    sum_i w_i z~_i (y~_i, d~_i, z~_i)

by cluster. The first pass finds the period effects. In cross-sections, cohorts stand for units.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.runtime.arrays import shares_of
from jidid.runtime.team import Team
from jidid.tiles.paths import UnitPaths, cohort_totals, means_of, unit_paths
from jidid.tiles.tiling import Tiling

Paths = Float[np.ndarray, "3 n periods"]  # the outcome, the treatment and exposure
Weights = Float[np.ndarray, "n periods"]


class TwoWaySums(NamedTuple):
    totals: Float[np.ndarray, " 3"]
    products: Float[np.ndarray, "3 3"]  # of the clusters' sums
    weight: Float[np.ndarray, "cohorts periods"]
    means: Float[np.ndarray, "3 cohorts periods"]
    loadings: Float[np.ndarray, "cohorts periods"]  # of a coefficient on those means
    balanced: bool


def two_way_sums(tiling: Tiling, cell: int, team: Team) -> TwoWaySums:
    """Of a cell's subgroup and outcome."""
    design, groups = tiling.design, tiling.splits[0].groups
    exposure = (design.periods >= design.cohorts[:, None]).astype(float)
    by_cohort = cohort_totals(tiling, cell, team)
    weight, means = by_cohort[0], _with_exposure(np.nan_to_num(means_of(by_cohort)), exposure)

    def rows() -> Iterator[tuple[UnitPaths, tuple[int, slice], Paths, Weights]]:
        for paths in unit_paths(tiling, cell):
            first = groups.period[paths.group]
            at = groups.cohort[paths.group], slice(first, first + paths.seen.shape[1])
            yield paths, at, _with_exposure(paths.values, exposure[at]), paths.weight * paths.seen

    panel, count = design.names.panel, len(design.periods)
    gram, cross, uneven = np.zeros((count, count)), np.zeros((3, count)), 0
    for values, w in (each[2:] for each in rows()) if panel else [(means, weight)]:
        gram += np.diag(w.sum(0)) - w.T @ shares_of(w)
        cross += (w * _within(values, w)).sum(1)
        shape = 1 / count if panel else w.sum(0) / w.sum()
        uneven += not np.allclose(shares_of(w[w.any(1)]), shape, 1e-9, 0)
    gram, cross, uneven = team.sum((gram, cross, uneven)) if panel else (gram, cross, uneven)
    by_period = (cross @ np.linalg.pinv(gram, 1e-12, True))[:, None]
    both = means - _within(means - by_period, weight)

    sums, loadings = np.zeros((3, len(tiling.clusters))), np.zeros(weight.shape)
    for paths, at, values, w in rows():
        residual = _within(values - by_period, w) if panel else values - both[:, None, *at]
        loadings[at] += (w * residual[2]).sum(0)
        for total, scores in zip(sums, (w * residual[2] * residual).sum(2), strict=True):
            np.add.at(total, paths.cluster, scores)
    totals, products, loadings = team.sum((sums.sum(1), sums @ sums.T, loadings))
    return TwoWaySums(totals, products, weight, means, loadings / totals[2], not uneven)


def _with_exposure(values: Float[np.ndarray, "variables n periods"], exposure: np.ndarray) -> Paths:
    """Without a treatment, exposure is its own."""
    exposure = np.broadcast_to(exposure, values.shape[1:])
    return np.stack([*values, exposure, exposure][:3])


def _within(values: Paths, weight: Weights) -> Paths:
    return values - np.vecdot(values, shares_of(weight))[..., None]
