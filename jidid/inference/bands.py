"""Simultaneous bands: the quantile of the largest t-statistic over a result's rows."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jidid.inference.state import Estimates, critical_value

_CHUNK = 2048

# From gradients (rows, entries) to draws of the rows' errors (rows, draws).
Multiplier = Callable[[Float[np.ndarray, "rows entries"]], Float[np.ndarray, "rows draws"]]


def simultaneous_critical_value(
    estimates: Estimates, level: float, draws: int, seed: int, multiplier: Multiplier | None
) -> float:
    """From a bootstrap's own draws, a row-level multiplier, or else Gaussian multipliers."""
    random = estimates[estimates.se > 0]
    if len(random.value) < 2:
        return critical_value(level)
    if random.draws is not None:
        largest = (np.abs(random.draws - random.value[:, None]) / random.se[:, None]).max(0)
    elif multiplier is not None:
        largest = np.abs(multiplier(random.gradient / random.se[:, None])).max(0)
    else:
        largest = _gaussian_maxima(random.covariance / np.outer(random.se, random.se), draws, seed)
    return max(float(np.quantile(largest, level)), critical_value(level))


def _gaussian_maxima(correlation: np.ndarray, draws: int, seed: int) -> Float[np.ndarray, " draws"]:
    """Given the data, sums of influence times Gaussian multipliers are exactly N(0, covariance)."""
    values, vectors = np.linalg.eigh(correlation)
    # The symmetric root is continuous in the matrix, so rounding cannot reshuffle the draws.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    rng = np.random.default_rng(seed)
    sizes = np.diff(np.r_[0:draws:_CHUNK, draws])
    return np.concatenate(
        [np.abs(rng.standard_normal((n, len(root))) @ root).max(1) for n in sizes]
    )
