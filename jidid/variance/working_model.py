"""From a correction, which knows every small cluster, to the working model, which knows none."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.timing.cells import Cells
from jidid.inference.state import StateParts
from jidid.inference.working import WorkingModel
from jidid.passes.influence import influence_lanes
from jidid.passes.response import as_slope
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.sandwich import outer_products
from jidid.variance.arm_sums import sum_by_cluster
from jidid.variance.correction import Correction, SmallArms
from jidid.variance.noise import fit_variance, noise_of
from jidid.variance.roster import take_rosters
from jidid.variance.sides import PLENTY, windows_in_use

# An arm with less than this share of a cell's variance has only rounding error in its influence.
_NO_VARIANCE = 1e-20


class _ArmVariance(NamedTuple):
    """What an arm adds to some cells' variance, in the units of the noise model."""

    arm: int
    cells: Int[np.ndarray, " cells"]
    estimated: Float[np.ndarray, "*outputs cells"]  # from its own residuals
    dispersion: Float[np.ndarray, "*outputs cells"]  # the root of half the variance of that
    borrowed: Float[np.ndarray, " cells"] | float = 0.0


def working_model(solution: Solution, split: Split, correction: Correction) -> WorkingModel:
    arms, cells, outputs = solution.tiling.arms, solution.design.cells, solution.program.outputs
    diagonal = StateParts.of(np.diag(correction.covariance), len(cells))
    variance = diagonal.of_cells(slice(None))

    per_subgroup = arms.shape[1] * arms.shape[2]
    parts = np.zeros((3, per_subgroup, 2, len(cells)))
    large = _large_arms_of_contrast(solution, correction)
    if as_slope(solution.program) is not None:
        large = _large_arms_of_slope(solution, split, correction)
    for each in (*_small_arms(correction.clusters, variance[:outputs]), *large):
        for part, values in zip(parts[:, each.arm % per_subgroup], each[2:], strict=True):
            part[:outputs, each.cells] = values
    # An asymptotic subgroup takes its variance as known, and so has infinite degrees of freedom.
    parts[1][..., ~solution.tiling.small_subgroups[cells.by]] = 0.0
    sign = np.ones((per_subgroup, 1, len(cells)))
    for side in correction.sides:
        if not side.exposed:
            sign[np.array(side.arms)[:, None] % per_subgroup, 0, side.cells] = -1

    def entries(by_cell: np.ndarray) -> np.ndarray:
        """Reduced forms and first stages, and then zeros for the cohort sizes."""
        both = np.broadcast_to(by_cell, (*by_cell.shape[:-2], 2, len(cells)))
        sizes = np.zeros((*both.shape[:-2], len(diagonal.size)), both.dtype)
        return np.concatenate([both[..., 0, :], both[..., 1, :], sizes], axis=-1)

    part = cells.by * (cells.component.max() + 1) + cells.component
    series = 2 * np.unique(part, return_inverse=True)[1] + np.arange(2)[:, None]
    no_donors = correction.donor_df == 0
    return WorkingModel(
        subgroup=entries(cells.by),
        series=entries(series),
        periods=entries(np.stack([cells.time, cells.base])[:, None]),
        shocks=entries(_fit_shocks(cells, series, variance, (parts[0] + parts[2]).sum(0))),
        loadings=entries(sign * np.sqrt(parts)),
        inverse_donor_df=entries(1 / np.where(no_donors, np.inf, correction.donor_df)),
        no_variance=entries(no_donors & (np.arange(2)[:, None] < outputs)),
        arm_overlap=_arm_overlap(correction.clusters, len(arms)),
    )


def _small_arms(
    small: SmallArms, variance: Float[np.ndarray, "outputs cells"]
) -> Iterator[_ArmVariance]:
    for arm, each in small.contributions.items():
        cells = each.sums.cells
        # Controls that are never treated add nothing to a first stage, and no df either.
        varies = (each.sums.influence**2).sum((2, 3)) > _NO_VARIANCE * variance[:, cells]
        yield _ArmVariance(
            arm,
            cells,
            estimated=varies * (each.estimated * each.loading**2).sum((1, 2)),
            dispersion=varies * np.linalg.norm(each.dispersion.sum(1), axis=-1),
            borrowed=(each.borrowed_loading**2).sum((1, 2)),
        )


def _large_arms_of_contrast(solution: Solution, correction: Correction) -> Iterator[_ArmVariance]:
    """sum_c a_c^2 s_c, where a_c is a cluster's share of its side's weight."""
    arms, small = solution.tiling.arms, correction.clusters
    for side in correction.sides:
        window = arms.windows.of_cell[side.cells]
        side_weight = arms.in_window.weight[list(side.arms)].sum(0)[window]
        for arm in set(side.arms) - small.contributions.keys():
            weight, row_squares, cluster_squares = (each[arm, window] for each in arms.in_window)
            # The sums of W_c^2 times each of `size_features`.
            sums = np.stack([cluster_squares, row_squares, weight], axis=-1)
            variance = sums @ small.noise_by_size[arms.subgroup(arm)]
            variance /= np.where(side_weight > 0, side_weight, np.inf) ** 2
            yield _large_arm(solution, arm, side.cells, variance)


def _large_arms_of_slope(
    solution: Solution, split: Split, correction: Correction
) -> Iterator[_ArmVariance]:
    """sum_c a_c^2 s_c, from a sample of the clusters, as their weights do not tell a_c."""
    arms, small = solution.tiling.arms, correction.clusters
    wanted = windows_in_use(solution, correction.sides)
    wanted[list(small.contributions)] = False
    if not wanted.any():
        return
    one_in = np.ceil(arms.effective / PLENTY).astype(int)
    rosters = take_rosters(split.scheduler.tiles, arms, solution.team, wanted, one_in=one_in)
    kernel, lanes = influence_lanes(solution, split, with_response=True)
    for arm, sums in sum_by_cluster(split.scheduler, kernel, lanes, arms, rosters).items():
        sizes = rosters[arm].sizes_in(arms.windows.of_cell[sums.cells])
        noise = noise_of(sizes, small.noise_by_size[arms.subgroup(arm)])
        response = sums.in_units_of(small.response_unit).response
        yield _large_arm(solution, arm, sums.cells, one_in[arm] * (response**2 * noise).sum(-1))


def _large_arm(
    solution: Solution,
    arm: int,
    cells: Int[np.ndarray, " cells"],
    variance: Float[np.ndarray, "cells waves"],
) -> _ArmVariance:
    """With as many degrees of freedom as it has effective clusters in the cell."""
    arms = solution.tiling.arms
    weight, _, squares = (each[arm, arms.windows.of_cell[cells]] for each in arms.in_window)
    by_wave = variance * np.sqrt(squares) / np.where(weight > 0, weight, np.inf)
    if solution.design.names.cluster is None:
        dispersion = np.linalg.norm(by_wave, axis=1)
    else:
        dispersion = by_wave.sum(1)  # the waves may have the same clusters
    return _ArmVariance(arm, cells, variance.sum(1), dispersion)


def _fit_shocks(
    cells: Cells,
    series: Int[np.ndarray, "2 cells"],
    variance: Float[np.ndarray, "2 cells"],
    modelled: Float[np.ndarray, "2 cells"],
) -> Float[np.ndarray, "2 2 cells"]:
    """The variances of white noise and of a random walk's step, for each series of cells.

    A change over h periods has the variance 2 white + h step. This is fitted to the cells'
    variances, each over what it would be under unit noise.
    """
    shocks = np.zeros((2, 2, len(cells)))
    features = np.column_stack([np.full(len(cells), 2), np.abs(cells.time - cells.base)])
    for each in np.unique(series):
        output = each % 2
        known = (series[output] == each) & (modelled[output] > 0) & (variance[output] > 0)
        if known.any():
            squares = variance[output, known] / modelled[output, known]
            fitted = fit_variance(squares, features[known], np.ones(known.sum()))
            shocks[:, output, known] = fitted[:, None]
    return shocks


def _arm_overlap(small: SmallArms, arms: int) -> Float[np.ndarray, "arms arms"] | None:
    """The cosine between arms' dispersions by cluster. None if no cluster is in two small arms."""
    listed = {arm: small.rosters[arm].cluster for arm in small.contributions}
    clusters = np.unique(np.concatenate([np.zeros(0, int), *listed.values()]))
    if len(clusters) == sum(map(len, listed.values())):
        return None
    dispersion = np.zeros((len(listed), len(clusters)))
    for row, (arm, cluster) in zip(dispersion, listed.items(), strict=True):
        row[clusters.searchsorted(cluster)] = small.contributions[arm].dispersion.sum((0, 1))
    length = np.linalg.norm(dispersion, axis=1, keepdims=True)
    cosines = outer_products(dispersion / np.where(length > 0, length, 1.0))
    overlap = np.eye(arms)
    overlap[np.ix_(list(listed), list(listed))] = cosines
    return overlap
