"""The bias's slope changes by at most M from one step to the next (Rambachan and Roth 2023).

The set is the fixed-length interval of Armstrong and Kolesár (2018). Its centre continues the last
earlier slope m_P, and takes any multiples u of the earlier changes in slope:

    T - C m_P - sum_s u_s (m_s - m_s+1),    with a bias of at most M (B + sum_s |u_s|).

The least variance for each bias is a lasso's path, and the shortest interval lies on it.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jidid.inference.path import Noisy, Spacing
from jidid.sandwich import delta_method

_PENALTIES = np.geomspace(1e-3, 1, 40)


def margins(
    path: Noisy, spacing: Spacing, bounds: Float[np.ndarray, " bounds"], level: float
) -> Float[np.ndarray, "bounds 2"]:
    """How far the interval lies above zero, and how far below."""
    leads, rows = spacing.leads, np.eye(len(path.mean))
    plain, kinks = rows[0] - spacing.loads.sum() * rows[leads], rows[1:leads] - rows[2 : leads + 1]
    distance = (spacing.gaps[1:] + spacing.gaps[:-1]) / 2
    least_bias = distance[leads - 1 :] @ spacing.loads[::-1].cumsum()[::-1]
    cost = distance[: leads - 1]

    def error(u: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        weights = plain - u @ kinks
        return np.sqrt(np.abs(np.vecdot(weights @ covariance, weights)))

    u = np.zeros((len(bounds), leads - 1))
    if leads > 1:
        penalty, knots = _lasso(plain, kinks, cost, path.guide)
        sd = error(knots, path.guide)
        ratio = bounds[:, None] * (least_bias + np.abs(knots) @ cost) / sd
        u = _shortest(knots, penalty - bounds[:, None] * sd * _exchange_rate(ratio, level))
    centre, sd = (plain - u @ kinks) @ path.mean, error(u, path.covariance)
    bias = bounds * (least_bias + np.abs(u) @ cost)
    half = bias + sd * _beyond_bias(bias / sd, level)
    return np.column_stack([centre - half, -centre - half])


def _beyond_bias(ratio: np.ndarray, level: float) -> np.ndarray:
    """The quantile of |N(ratio, 1)|, less the ratio."""
    from scipy.special import ndtr, ndtri

    excess = np.maximum(ndtri((1 + level) / 2) - ratio, ndtri(level))
    for _ in range(5):
        far = np.minimum(excess + 2 * ratio, 40)
        density = (np.exp(-(excess**2) / 2) + np.exp(-(far**2) / 2)) / np.sqrt(2 * np.pi)
        excess -= (ndtr(excess) - ndtr(-far) - level) / density
    return excess


def _exchange_rate(ratio: np.ndarray, level: float) -> np.ndarray:
    """What bias adds to the interval's length, over what as much standard error adds."""
    excess = _beyond_bias(ratio, level)
    by_bias = np.tanh(ratio * (ratio + excess))
    return by_bias / np.maximum(excess + ratio * (1 - by_bias), 1e-9)


def _shortest(
    knots: Float[np.ndarray, "knots kinks"], slack: Float[np.ndarray, "bounds knots"]
) -> Float[np.ndarray, "bounds kinks"]:
    """The point of the path at which its penalty reaches the exchange rate."""
    position = [np.interp(0.0, np.maximum.accumulate(own), np.arange(len(knots))) for own in slack]
    return np.column_stack([np.interp(position, np.arange(len(knots)), each) for each in knots.T])


def _lasso(
    plain: Float[np.ndarray, " n"],
    kinks: Float[np.ndarray, "kinks n"],
    cost: Float[np.ndarray, " kinks"],
    covariance: Float[np.ndarray, "n n"],
) -> tuple[Float[np.ndarray, " knots"], Float[np.ndarray, "knots kinks"]]:
    """Penalties, and the u that minimises half the variance plus each times cost @ |u|.

    Its dual is a least-distance problem, and so non-negative least squares (Lawson and Hanson).
    """
    from scipy.optimize import nnls

    scale = delta_method(plain, covariance)
    values, vectors = np.linalg.eigh(covariance / scale)
    root = vectors * np.sqrt(values.clip(0))
    design, response = (kinks @ root).T, plain @ root
    pull = response @ design
    penalties = _PENALTIES * np.abs(pull / cost).max()
    knots, wanted = [np.linalg.lstsq(design, response, rcond=1e-6)[0]], np.eye(len(root) + 1)[-1]
    for penalty in penalties:
        limits = np.r_[pull - penalty * cost, -pull - penalty * cost]
        found = nnls(
            np.vstack([np.hstack([-design, design]), limits]), wanted, maxiter=50 * len(limits)
        )[0]
        knots.append(np.subtract(*np.split(found, 2)) / max(1 - limits @ found, 1e-12))
    return scale * np.r_[0, penalties], np.array(knots)
