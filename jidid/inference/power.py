"""How far the truth must be from a hypothesis for its test to be likely to reject.

Each function takes the `direction` in which the tested values move, and returns the multiple of it
that the test detects with probability `POWER`. That is infinite if the test cannot see the
direction, and NaN if there is no test. The estimated covariance is taken for the true one.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jidid.inference.bands import DEFAULT_DRAWS, gaussian_errors
from jidid.inference.hypotheses import Whitened, largest_t_df, wald
from jidid.inference.state import Estimates, critical_value, t_quantile
from jidid.notes import collecting

POWER = 0.8
# Of the root, in standard errors. The draws leave an error some twenty times as large.
_TOLERANCE = 5e-4
_AS_GOOD_AS_NORMAL = 1e7  # degrees of freedom


def wald_detects(
    direction: Float[np.ndarray, " q"],
    covariance: Float[np.ndarray, "q q"] | Whitened,
    draws: int | None,
    level: float,
) -> float:
    """At delta x d, Wald's statistic is noncentral chi-squared with lambda = delta^2 d' V^+ d.

    If V is from bootstrap draws, the statistic is Hotelling's, and so a noncentral F.
    """
    from scipy.special import chdtri, chndtrinc, fdtri, ncfdtrinc

    with collecting():  # the test itself has said if V is singular
        per_unit, df, _ = wald(direction, covariance, draws)
    if not df:
        return np.nan
    if draws is None:
        needed = chndtrinc(chdtri(df, 1 - level), df, 1 - POWER)
    else:
        needed = ncfdtrinc(df, draws - df, 1 - POWER, fdtri(df, draws - df, level))
    if 1 - level >= POWER:
        return 0.0
    return float(np.sqrt(needed / per_unit)) if per_unit else np.inf


def largest_t_detects(
    direction: Float[np.ndarray, " rows"], rows: Estimates, restrictions: int, level: float
) -> float:
    """At delta x d, row j's statistic is noncentral t, with lambda_j = delta d_j / se_j.

    The test joins its rows' t distributions by correlated normal draws Z, and so does this. With
    F_j that noncentral distribution and c_j the row's critical value, the test passes if every

        F_j(-c_j) < Phi(Z_j) < F_j(c_j).
    """
    from scipy.optimize import brentq
    from scipy.special import nctdtr, ndtri

    random = rows.se > 0
    if np.isnan(rows.se).any() or not random.any():
        return np.nan
    rows, shift = rows[random], direction[random] / rows.se[random]
    if not shift.any():
        return np.inf
    errors = np.hstack(list(gaussian_errors(rows, DEFAULT_DRAWS, 0)))
    df = np.minimum(largest_t_df(rows), _AS_GOOD_AS_NORMAL)
    critical = t_quantile(_critical_value(errors, restrictions, level), df)
    if np.isnan(critical).any():
        return np.nan
    # Each row is turned so that it moves upwards, and the one that moves most moves by 1.
    errors *= np.where(shift < 0, -1.0, 1.0)[:, None]
    largest = np.abs(shift).max()
    shift = np.abs(shift) / largest

    def lacking_power(size: float) -> float:
        # SciPy gives NaN for a probability that is too small to compute.
        below = np.nan_to_num(nctdtr(df, size * shift, [-critical, critical]))
        low, high = ndtri(below)[:, :, None]
        return POWER - ((errors < low) | (errors > high)).any(0).mean()

    if lacking_power(0.0) <= 0:
        return 0.0
    enough = critical[shift.argmax()] + 1
    while lacking_power(enough) > 0:
        enough *= 2
    return brentq(lacking_power, 0.0, enough, xtol=_TOLERANCE) / largest


def _critical_value(
    errors: Float[np.ndarray, "rows draws"], restrictions: int, level: float
) -> float:
    """The sup-t test's, on the normal scale. It lies between one row's and Bonferroni's."""
    if restrictions == 1:
        return critical_value(level)
    bonferroni = critical_value(1 - (1 - level) / len(errors))
    drawn = np.quantile(np.abs(errors).max(0), level)
    return float(np.clip(drawn, critical_value(level), bonferroni))
