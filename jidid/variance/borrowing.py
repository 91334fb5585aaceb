"""The noise of a cluster that has too little residual, from the others (Conley and Taber 2011).

Each other cluster is put in the place of a cell's exposed, and goes through the influence kernel.
Centred within its own cohort, which removes that cohort's effect, the result is a draw of the
error that one cluster would give the cell.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.timing.cells import Cells
from jidid.passes.scheduler import Lanes
from jidid.tiles.arms import Arms
from jidid.tiles.tiles import Groups
from jidid.variance.roster import Roster, Sums

ByArm = dict[int, Float[np.ndarray, "cells waves n"]]


def stand_in_lanes(
    lanes: Lanes, groups: Groups, cells: Cells, wanted: Int[np.ndarray, " wanted"], nuisances: int
) -> Lanes:
    """For each wanted cell, a lane in every group of its subgroup, in the role of the exposed."""
    place = np.ravel_multi_index(
        (groups.by, groups.strata, groups.period),
        [each.max() + 1 for each in (groups.by, groups.strata, groups.period)],
    )
    exposed = np.flatnonzero(
        np.isin(lanes.item, wanted) & (groups.cohort[lanes.group] == cells.cohort[lanes.item])
    )
    key = lanes.item[exposed] * (place.max() + 1) + place[lanes.group[exposed]]
    exposed = exposed[np.unique(key, return_index=True)[1]]
    row, group = np.nonzero(place[lanes.group[exposed], None] == place)
    role = exposed[row]
    # A group that is in the cell keeps its own predictions, which differ by fold.
    listed, sought = (lanes.item * len(place) + lanes.group), lanes.item[role] * len(place) + group
    found = np.searchsorted(listed, sought).clip(max=len(listed) - 1)
    source = np.where(listed[found] == sought, found, role)
    on_totals, coefficients, ends = (each[source] for each in lanes.params)
    coefficients[:, :, nuisances:] = 0.0  # a stand-in is in no fit
    learned = lanes.learned
    return Lanes(
        lanes.item[role],
        group,
        lanes.window[role],
        jax.tree.map(lambda flags: flags[role], lanes.flags),
        (on_totals, coefficients, ends),
        learned and (lambda tile, some: learned(tile, source[some])),
    )


class Borrowed(NamedTuple):
    covariance: Float[np.ndarray, "outputs wanted outputs wanted"]
    df: Float[np.ndarray, " wanted"]  # of the residuals behind each cell's


def borrow(
    needs: ByArm,
    donors: dict[int, Sums],
    rosters: dict[int, Roster],
    noise: Callable[[int], Float[np.ndarray, " n"]],
    fitted: ByArm,
    arms: Arms,
    cells: Cells,
    wanted: Int[np.ndarray, " wanted"],
) -> Borrowed:
    """The covariance that the clusters in need add to the wanted cells.

    `needs` has their loadings on unit noise, and `fitted` the donors' leverage from covariates.
    A column is one cell, stratum and wave.
    """
    outputs, _, waves, _ = next(iter(donors.values())).influence.shape
    shape = len(wanted), arms.shape[2], waves

    def columns(by_arm: dict[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A row for each cluster of a cohort, whichever subgroups and strata it spans."""
        keys = {at: rosters[at].cluster * arms.shape[1] + _cohort(arms, at) for at in by_arm}
        rows = np.unique(np.concatenate(list(keys.values())))
        table = np.zeros((len(rows), *next(iter(by_arm.values())).shape[:-3], *shape))
        for at, values in by_arm.items():
            cell = np.searchsorted(wanted, donors[at].cells)
            stratum = table[..., at % arms.shape[2], :]
            np.moveaxis(stratum, -2, 1)[np.searchsorted(rows, keys[at])[:, None], cell] = (
                np.moveaxis(values, (-1, -3), (0, 1))
            )
        return rows % arms.shape[1], table.reshape(*table.shape[:-3], -1)

    cohort, table = columns(
        {at: _draws(each, noise(at), fitted.get(at, 0.0)) for at, each in donors.items()}
    )
    draws, reach, precision, leverage = table[:, :-3], *table[:, -3:].swapaxes(0, 1)
    # A stand-in's share of the exposed's reach scales its influence to that of a whole side.
    cell = wanted.repeat(shape[1] * shape[2])
    whole = (reach * (cohort[:, None] == cells.cohort[cell])).sum(0)
    draws = draws * (whole / np.where(reach == 0, np.inf, reach))[:, None]

    pool = _pools(cohort, precision > 0, cells.controls[cell], arms.shape[1])
    residuals, present, df = _standardised(draws, precision, leverage, pool)
    loadings = columns(needs)[1]
    covariance = _pairwise(residuals, present) * (loadings.T @ loadings)[:, None]
    covariance = covariance.reshape(
        outputs, len(wanted), -1, outputs, len(wanted), len(cell) // len(wanted)
    )
    df = np.where(loadings.any(0), df, np.inf).reshape(len(wanted), -1).min(1)
    return Borrowed(covariance.sum((2, 5)), df)


def _cohort(arms: Arms, arm: int) -> int:
    return arm // arms.shape[2] % arms.shape[1]


def _draws(sums: Sums, noise: np.ndarray, leverage: np.ndarray | float) -> np.ndarray:
    more = [sums.reach, (sums.reach != 0) / noise, np.broadcast_to(leverage, sums.reach.shape)]
    return np.concatenate([sums.influence, more])


def _pools(
    cohort: Int[np.ndarray, " donors"],
    present: Bool[np.ndarray, "donors columns"],
    controls: Bool[np.ndarray, "columns cohorts"],
    cohorts: int,
) -> Int[np.ndarray, "donors columns"]:
    """Whom a donor is centred with: its cohort or, if most are alone in theirs, the controls."""
    by_cohort = np.broadcast_to(cohort[:, None], present.shape)
    sizes = (cohort == np.arange(cohorts)[:, None]).astype(float) @ present
    alone, df = (sizes == 1).sum(0), np.maximum(sizes - 1, 0).sum(0)
    return np.where((df < np.minimum(alone, 10)) & controls.T[cohort], cohorts, by_cohort)


def _standardised(
    draws: Float[np.ndarray, "donors outputs columns"],
    precision: Float[np.ndarray, "donors columns"],
    leverage: Float[np.ndarray, "donors columns"],
    pool: Int[np.ndarray, "donors columns"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Residuals with the variance of unit noise, where there are any, and their df."""
    key = (pool + (pool.max() + 1) * np.arange(pool.shape[1])).ravel()

    def pooled(values: np.ndarray) -> np.ndarray:
        return np.bincount(key, values.ravel())[key].reshape(values.shape)

    share = precision / np.maximum(pooled(precision), 1e-300)
    kept = np.where(precision > 0, 1 - share - leverage, 0.0).clip(0)
    present = kept > 0.01
    scale = np.sqrt(present * precision / np.maximum(kept, 0.01))
    centred = [(each - pooled(share * each)) * scale for each in draws.swapaxes(0, 1)]
    return np.stack(centred, axis=1), present, (kept * present).sum(0)


def _pairwise(
    residuals: Float[np.ndarray, "donors outputs columns"],
    present: Bool[np.ndarray, "donors columns"],
) -> Float[np.ndarray, "outputs columns outputs columns"]:
    """Each covariance from the donors that have both columns, made positive semi-definite."""
    flat, both = residuals.reshape(len(residuals), -1), present.T.astype(float) @ present
    covariance = (flat.T @ flat).reshape(2 * residuals.shape[1:]) / np.maximum(both, 1)[:, None]
    if ((both == 0) | (both == np.diag(both))).all():
        return covariance
    square = covariance.reshape(flat.shape[1], -1)
    size = np.sqrt(np.diag(square))
    scale = np.outer(size, size)
    values, vectors = np.linalg.eigh(square / np.where(scale > 0, scale, 1.0))
    correlation = (vectors * values.clip(0)) @ vectors.T
    # Clipping raises the diagonal, which was right.
    size = size / np.sqrt(np.maximum(np.diag(correlation), 1.0))
    return (correlation * np.outer(size, size)).reshape(covariance.shape)
