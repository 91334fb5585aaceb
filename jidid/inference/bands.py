"""Simultaneous bands and adjusted p-values, from draws of the largest t-statistic of some rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.inference.state import Estimates, critical_value, two_sided_p
from jidid.inference.working import modelled_share

DEFAULT_DRAWS = 9999
_CHUNK = 2048
_KEPT_NORMALS = 2**18

# From gradients (rows, entries) to draws of the rows' errors (rows, draws).
Multiplier = Callable[[Float[np.ndarray, "rows entries"]], Float[np.ndarray, "rows draws"]]
# Draws of the rows' errors over their standard errors, a few at a time to bound the memory.
Errors = Iterable[Float[np.ndarray, "rows chunk"]]


class Band(NamedTuple):
    critical: float  # on the normal scale
    p_adjusted: Float[np.ndarray, " rows"]


def simultaneous_band(
    estimates: Estimates, level: float, draws: int, seed: int, multiplier: Multiplier | None
) -> Band:
    """The band's critical value, and the step-down p-values of Romano and Wolf (2005, 2016).

    Order the rows from the most significant to the least, z_1 >= ... >= z_m, and let Z be a draw of
    their errors. The critical value is the `level` quantile of max_j |Z_j|, and

        p_k = max over i <= k of P(max over j >= i of |Z_j| >= z_i).

    So the first step is the band, and each later one is the band of the rows that are left.
    """
    is_random = estimates.se > 0
    p_adjusted = two_sided_p(estimates.value, estimates.se, estimates.df)
    if is_random.sum() < 2:
        return Band(critical_value(level), p_adjusted)
    random, p_value = estimates[is_random], p_adjusted[is_random]
    z = _on_normal_scale(random, p_value)
    order = np.argsort(-z, kind="stable")

    # A band is never narrower than the intervals, and no p-value is adjusted downwards.
    critical, steps = critical_value(level), p_value[order]
    for errors in _kinds_of_draw(random, draws, seed, multiplier):
        maxima, tails = _step_down((chunk[order] for chunk in errors), z[order])
        # Far in the tail the draws run out, and Holm's bound stands in for them. Where they are
        # too few even for the level, it still leaves a row outside the band significant.
        holm = p_value[order] * np.arange(len(z), 0, -1)
        out_of_reach = min(1 / len(maxima), (1 - level) / 2)
        steps = np.max([steps, tails, np.minimum(holm, out_of_reach)], axis=0)
        critical = max(critical, float(np.quantile(maxima, level)))
    p_adjusted[np.flatnonzero(is_random)[order]] = np.maximum.accumulate(steps)
    return Band(critical, p_adjusted)


def _on_normal_scale(
    rows: Estimates, p_value: Float[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """The |z| that has the same tail as each row's |t| has in its own t distribution."""
    size, finite = np.abs(rows.value / rows.se), np.isfinite(rows.df)
    if not finite.any():
        return size
    from scipy.special import ndtri

    return np.where(finite, np.minimum(-ndtri(p_value / 2), size), size)


def _kinds_of_draw(
    rows: Estimates, draws: int, seed: int, multiplier: Multiplier | None
) -> list[Errors]:
    """A bootstrap's own, a row-level multiplier's, or Gaussian ones. Of two, the wider counts."""
    if rows.draws is not None:
        return [_in_chunks((rows.draws - rows.value[:, None]) / rows.se[:, None])]
    if multiplier is None:
        return [gaussian_errors(rows, draws, seed)]
    kinds = [_in_chunks(multiplier(rows.gradient / rows.se[:, None]))]
    if rows.state.working:  # two-point multipliers on few clusters have short tails
        kinds.append(gaussian_errors(rows, draws, seed))
    return kinds


def _in_chunks(errors: Float[np.ndarray, "rows draws"]) -> Errors:
    return np.split(errors, range(_CHUNK, errors.shape[1], _CHUNK), axis=1)


def _step_down(
    errors: Errors, z: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " draws"], Float[np.ndarray, " rows"]]:
    """Each draw's largest error, and the chance that the largest from each row on reaches its z.

    That chance is interpolated between the draws on either side of z, just as `np.quantile` does
    for the critical value. The band and the p-values then agree exactly, however few the draws.
    """
    maxima, short = [], np.zeros(len(z), int)
    below, above = np.zeros(len(z)), np.full(len(z), np.inf)
    for chunk in errors:
        largest = np.maximum.accumulate(np.abs(chunk)[::-1])[::-1]
        falls_short = largest < z[:, None]
        short += np.count_nonzero(falls_short, axis=1)
        below = np.maximum(below, largest.max(1, initial=0.0, where=falls_short))
        above = np.minimum(above, largest.min(1, initial=np.inf, where=~falls_short))
        maxima.append(largest[0].copy())
    count = sum(map(len, maxima))
    between = np.divide(z - below, above - below, out=np.zeros(len(z)), where=above > below)
    rank = np.clip(short - 1 + between, 0, count - 1)
    return np.concatenate(maxima), 1 - rank / (count - 1)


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
    chunks = gaussian_errors(estimates, draws, seed)
    return np.concatenate([np.abs(chunk).max(0) for chunk in chunks])


def gaussian_errors(estimates: Estimates, draws: int, seed: int) -> Errors:
    """Given the data, sums of influence times Gaussian multipliers are exactly N(0, covariance)."""
    values, vectors = np.linalg.eigh(_correlation(estimates))
    # The symmetric root is continuous in the matrix, so rounding cannot reshuffle the draws.
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    small = draws * len(root) <= _KEPT_NORMALS
    chunks = (_kept_normals if small else _normals)(seed, draws, len(root))
    return (root @ chunk.T for chunk in chunks)


def _normals(seed: int, draws: int, rows: int) -> Iterator[Float[np.ndarray, "chunk rows"]]:
    rng = np.random.default_rng(seed)
    return (rng.standard_normal((n, rows)) for n in np.diff(np.r_[0:draws:_CHUNK, draws]))


@lru_cache(maxsize=8)
def _kept_normals(seed: int, draws: int, rows: int) -> list[Float[np.ndarray, "chunk rows"]]:
    """A Monte Carlo asks for the same ones in every replication."""
    return list(_normals(seed, draws, rows))
