"""The variance of clusters that have too little residual, from others (Conley and Taber 2011).

A donor's residual is centred within its cohort, which removes that cohort's effect, and scaled to
the variance of unit noise. If R is the covariance of those residuals between two cells, and l_c is
a cluster's borrowed loading in each, then the cells' covariance gains R sum_c l_c l_c'.

Here a row is one cluster of one cohort, and a column is one cell, stratum and wave.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.timing.cells import Cells
from jidid.sandwich import outer_products
from jidid.tiles.arms import Arms
from jidid.variance.loans import Loan
from jidid.variance.pairwise import pairwise_covariance

# A donor with less than this share of its noise left, such as one alone in its cohort, lends none.
_LEAST_RESIDUAL = 0.01
# With this many degrees of freedom from within cohorts, the controls need not be pooled for more.
_ENOUGH_DF = 10


class Donor(NamedTuple):
    """An arm's clusters in some of the wanted cells. The loading is zero unless they borrow too."""

    cluster: Int[np.ndarray, " n"]
    cells: Int[np.ndarray, " cells"]
    residual: Float[np.ndarray, "outputs cells waves n"]
    precision: Float[np.ndarray, "cells waves n"]  # 1 / s_c, or zero where it has no residual
    extra_leverage: Float[np.ndarray, "cells waves n"]
    borrowed_loading: Float[np.ndarray, "cells waves n"]


class Borrowed(NamedTuple):
    covariance: Float[np.ndarray, "outputs wanted outputs wanted"]
    df: Float[np.ndarray, " wanted"]  # of the residuals behind each cell's
    loan: Loan


def borrow(
    donors: dict[int, Donor],
    arms: Arms,
    wanted: Int[np.ndarray, " wanted"],
    cells: Cells,
) -> Borrowed:
    """The covariance that the clusters in need add to the wanted cells."""
    cluster, cohort, table = _tabulate(donors, arms, wanted)
    residual, (precision, leverage, loading) = table[:, :-3], table[:, -3:].swapaxes(0, 1)
    outputs, per_cell = residual.shape[1], residual.shape[2] // len(wanted)

    cell = wanted.repeat(per_cell)
    pool = _pools(cohort, precision > 0, cells.controls[cell])
    standardised, present, df = _standardised(residual, precision, leverage, pool)
    scaled = standardised / np.sqrt(np.maximum(present.sum(0), 1))
    loan = Loan(cluster, cohort, scaled, loading, cell)
    loading = loading[loading.any(1)]
    of_unit_noise = pairwise_covariance(standardised, present, cell, cells.by[cell])
    by_column = of_unit_noise * outer_products(loading.T)[:, None]
    covariance = by_column.reshape((outputs, len(wanted), per_cell) * 2).sum((2, 5))
    df = np.where(loading.any(0), df, np.inf).reshape(len(wanted), per_cell).min(1)
    return Borrowed(covariance, df, loan)


def _tabulate(
    donors: dict[int, Donor], arms: Arms, wanted: Int[np.ndarray, " wanted"]
) -> tuple[
    Int[np.ndarray, " rows"], Int[np.ndarray, " rows"], Float[np.ndarray, "rows outputs+3 columns"]
]:
    """Each row's cluster and cohort, and its residuals, precision, extra leverage and loading."""
    _, cohorts, strata = arms.shape
    keys = {arm: donor.cluster * cohorts + arms.cohort(arm) for arm, donor in donors.items()}
    rows = np.unique(np.concatenate(list(keys.values())))
    outputs, _, waves, _ = next(iter(donors.values())).residual.shape
    table = np.zeros((len(rows), outputs + 3, len(wanted), strata, waves))
    for arm, donor in donors.items():
        values = [*donor.residual, donor.precision, donor.extra_leverage, donor.borrowed_loading]
        row, cell = rows.searchsorted(keys[arm]), wanted.searchsorted(donor.cells)
        table[row[:, None], :, cell, arms.stratum(arm)] = np.transpose(values, (3, 1, 0, 2))
    return rows // cohorts, rows % cohorts, table.reshape(len(rows), outputs + 3, -1)


def _pools(
    cohort: Int[np.ndarray, " rows"],
    present: Bool[np.ndarray, "rows columns"],
    controls: Bool[np.ndarray, "columns cohorts"],
) -> Int[np.ndarray, "rows columns"]:
    """Whom a donor is centred with: its cohort or, if most are alone in theirs, the controls.

    A cell's controls have no effect yet, so they may share one mean.
    """
    cohorts = controls.shape[1]
    sizes = (cohort == np.arange(cohorts)[:, None]).astype(float) @ present
    alone, df = (sizes == 1).sum(0), np.maximum(sizes - 1, 0).sum(0)
    pooled = (df < np.minimum(alone, _ENOUGH_DF)) & controls.T[cohort]
    return np.where(pooled, cohorts, cohort[:, None])


def _standardised(
    residual: Float[np.ndarray, "rows outputs columns"],
    precision: Float[np.ndarray, "rows columns"],
    leverage: Float[np.ndarray, "rows columns"],
    pool: Int[np.ndarray, "rows columns"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Residuals with the variance of unit noise, where there are any, and each column's df.

    Less its pool's precision-weighted mean, in which it has the share p, a residual has the
    variance s_c (1 - p - leverage).
    """
    key = (pool + (pool.max() + 1) * np.arange(pool.shape[1])).ravel()

    def pool_total(values: np.ndarray) -> np.ndarray:
        return np.bincount(key, values.ravel())[key].reshape(values.shape)

    lends = precision > 0
    share = precision / np.where(lends, pool_total(precision), 1.0)
    left = np.where(lends, 1 - share - leverage, 0.0)
    present = left > _LEAST_RESIDUAL
    scale = np.sqrt(precision / np.where(present, left, np.inf))
    centred = [(each - pool_total(share * each)) * scale for each in residual.swapaxes(0, 1)]
    return np.stack(centred, axis=1), present, (left * present).sum(0)
