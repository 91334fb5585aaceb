"""No later slope of the bias exceeds M times the largest earlier one (Rambachan and Roth 2023).

That is a union, over each earlier slope m and its two signs, of the inequalities +-d_j <= M m on
the later slopes. Each is tested by the hybrid of Andrews, Roth and Pakes (2023). The effects
other than the target are free, so the statistic is the largest of the dual program's vertices:

    (T - M C m) / S+,    (-T - M C m) / S-,    -2 M m / (s+_j + s-_j),

where T = sum c_j d_j is the target, C = sum c_j, s is an inequality's error and S = sum c_j s_j.
All lie in the plane of T and m, so neither a solver nor a simulation is needed.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jidid.inference.path import Noisy, Spacing

_ANGLES = np.linspace(0, 2 * np.pi, 64, endpoint=False)
_DIRECTIONS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def margins(
    path: Noisy, spacing: Spacing, bounds: Float[np.ndarray, " bounds"], level: float
) -> Float[np.ndarray, "bounds 1"]:
    """Positive where the test rejects that the target is zero."""
    earlier = np.tile(np.arange(1, 1 + spacing.leads), 2)
    sign, later = np.repeat([1.0, -1.0], spacing.leads), slice(1 + spacing.leads, None)
    variance, bound = np.diag(path.covariance), bounds[:, None]
    cross = 2 * bound[..., None] * sign[:, None] * path.covariance[earlier, later]
    apart = variance[later] + (bound**2 * variance[earlier])[..., None]
    up, down = (np.sqrt(np.maximum(apart + each, 1e-14 * apart)) for each in (-cross, cross))

    allowance = bound * spacing.loads.sum()
    above, below, pairs = up @ spacing.loads, down @ spacing.loads, up + down
    on_target = np.stack([1 / above, -1 / below, 0 * above, 0 * above], -1)
    on_slope = -np.stack(
        [
            allowance / above,
            allowance / below,
            2 * bound / pairs.min(-1),
            2 * bound / pairs.max(-1),
        ],
        -1,
    )
    observed = on_target * path.mean[0] + on_slope * (sign * path.mean[earlier])[:, None]

    # The vertices in terms of two independent standard normals.
    shared = sign * path.covariance[0, earlier] / np.sqrt(variance[0])
    unshared = np.sqrt(np.maximum(variance[earlier] - shared**2, 0))
    first = on_target * np.sqrt(variance[0]) + on_slope * shared[:, None]
    vertices = np.stack([first, on_slope * unshared[:, None]], -1)

    alpha = 1 - level
    kappa = alpha / 10
    p_value = _conditional_p(observed, vertices, _least_favourable(vertices, kappa))
    return (alpha - kappa) / (1 - kappa) - p_value.max(1, keepdims=True)


def _least_favourable(
    vertices: Float[np.ndarray, "*tests 4 2"], tail: float
) -> Float[np.ndarray, "*tests"]:
    """The statistic's quantile when every inequality binds.

    In a direction in which the largest vertex is h, it exceeds x with probability exp(-x^2 / 2h^2).
    """
    largest = (vertices @ _DIRECTIONS).max(-2)
    farthest = largest.max(-1, keepdims=True)
    rate = np.maximum(largest / farthest, 1e-3) ** -2
    half_square = np.full(farthest.shape, -np.log(tail))
    for _ in range(4):  # Newton's method, on a logarithm that is nearly linear
        beyond = np.exp(-half_square * rate)
        total = beyond.mean(-1, keepdims=True)
        half_square += np.log(total / tail) * total / (beyond * rate).mean(-1, keepdims=True)
    return (farthest * np.sqrt(2 * half_square))[..., 0]


def _conditional_p(
    observed: Float[np.ndarray, "*tests 4"],
    vertices: Float[np.ndarray, "*tests 4 2"],
    ceiling: Float[np.ndarray, "*tests"],
) -> Float[np.ndarray, "*tests"]:
    """Given which vertex is the largest, and under the ceiling, it is a truncated normal."""
    from scipy.special import log_ndtr

    best = observed.argmax(-1)[..., None]
    statistic, vertex = observed.max(-1), np.take_along_axis(vertices, best[..., None], -2)
    with np.errstate(all="ignore"):
        sd = np.linalg.norm(vertex, axis=-1)
        follows = np.vecdot(vertices, vertex) / sd**2
        overtaken = (observed - follows * statistic[..., None]) / (1 - follows)
        low = np.where(follows < 1 - 1e-9, overtaken, -np.inf).max(-1)
        high = np.minimum(np.where(follows > 1 + 1e-9, overtaken, np.inf).min(-1), ceiling)
        from_low, from_here, from_high = (log_ndtr(-x / sd[..., 0]) for x in (low, statistic, high))
        p_value = (np.expm1(from_here - from_low) - np.expm1(from_high - from_low)) / -np.expm1(
            from_high - from_low
        )
    return np.select(
        [statistic <= 0, statistic >= ceiling], [1.0, 0.0], np.nan_to_num(p_value, nan=1.0)
    )
