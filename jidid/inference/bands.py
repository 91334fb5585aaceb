"""Simultaneous bands: the quantile of the largest t-statistic over a result's rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
from jaxtyping import Float

from jidid.inference.state import Estimates, critical_value
from jidid.inference.working import modelled_share

DEFAULT_DRAWS = 9999
_CHUNK = 2048
_KEPT_NORMALS = 2**18

# From gradients (rows, entries) to draws of the rows' errors (rows, draws).
Multiplier = Callable[[Float[np.ndarray, "rows entries"]], Float[np.ndarray, "rows draws"]]


def simultaneous_critical_value(
    estimates: Estimates, level: float, draws: int, seed: int, multiplier: Multiplier | None
) -> float:
    """On the normal scale: from a bootstrap's draws, a row-level multiplier, or Gaussian ones."""
    random = estimates[estimates.se > 0]
    if len(random.value) < 2:
        return critical_value(level)
    if random.draws is not None:
        largest = [(np.abs(random.draws - random.value[:, None]) / random.se[:, None]).max(0)]
    elif multiplier is not None:
        largest = [np.abs(multiplier(random.gradient / random.se[:, None])).max(0)]
        # Two-point multipliers on few clusters have short tails.
        largest += [gaussian_maxima(random, draws, seed)] if random.state.working else []
    else:
        largest = [gaussian_maxima(random, draws, seed)]
    return max(float(np.quantile(largest, level, axis=1).max()), critical_value(level))


def _correlation(estimates: Estimates) -> Float[np.ndarray, "rows rows"]:
    """Few clusters overstate correlations, so rows with few df take the working model's."""
    observed = estimates.covariance / np.outer(estimates.se, estimates.se)
    if estimates.state.working is None:
        return observed
    working = estimates.state.working.covariance(estimates.gradient)
    modelled = np.where(np.diag(working) > 0, modelled_share(estimates.df), 0.0)
    scale = np.sqrt(modelled / np.where(modelled > 0, np.diag(working), 1.0))
    return observed * np.sqrt(np.outer(1 - modelled, 1 - modelled)) + working * np.outer(
        scale, scale
    )


def gaussian_maxima(estimates: Estimates, draws: int, seed: int) -> Float[np.ndarray, " draws"]:
    """Given the data, sums of influence times Gaussian multipliers are exactly N(0, covariance)."""
    values, vectors = np.linalg.eigh(_correlation(estimates))
    # The symmetric root is continuous in the matrix, so rounding cannot reshuffle the draws.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    small = draws * len(root) <= _KEPT_NORMALS
    chunks = (_kept_normals if small else _normals)(seed, draws, len(root))
    return np.concatenate([np.abs(root @ chunk.T).max(0) for chunk in chunks])


def _normals(seed: int, draws: int, rows: int) -> Iterator[Float[np.ndarray, "chunk rows"]]:
    rng = np.random.default_rng(seed)
    return (rng.standard_normal((n, rows)) for n in np.diff(np.r_[0:draws:_CHUNK, draws]))


@lru_cache(maxsize=8)
def _kept_normals(seed: int, draws: int, rows: int) -> list[Float[np.ndarray, "chunk rows"]]:
    """A Monte Carlo asks for the same ones in every replication."""
    return list(_normals(seed, draws, rows))
