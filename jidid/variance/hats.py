"""A block's hat matrix: how each cluster's influence moves with every cluster's outcome.

A cell's estimate is g(T), for totals T = sum_c t_c, and a cluster's influence is psi_c = g'(T) t_c.
If cluster d's noise e_d moves the totals by v_d, then

    d psi_c / d e_d = [c = d] a_c + t_c' g''(T) v_d,    so    H_cd = -t_c' g''(T) v_d / a_c.

For a slope this is worked out from the formula. For a weighted mean it is H_cd = a_d / sum a, which
needs nothing more from the rows. An outcome regression adds its own hat to either.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.nuisance import bordered
from jidid.passes.response import Slope
from jidid.passes.solution import Solution
from jidid.passes.totals import Split, combine
from jidid.runtime.arrays import shares_of
from jidid.variance.blocks import Block
from jidid.variance.leverage import Hat

# The step of the difference that gives g'', as a share of the outcome's range. Any step is exact if
# g is linear in the outcome. This one is small for other formulas, and far above rounding error.
_STEP = 1e-4
# A response under this share of the block's largest is rounding error, and cannot be divided by.
NEGLIGIBLE_RESPONSE = 1e-8


def hat_of_contrast(block: Block, split: Split) -> Hat:
    """Of one side: that of its regression if it has one, and else of its weighted mean."""
    (side,) = block.sides
    if block.has_large_arm(0):
        return Hat.of_mean(np.zeros(block.response.shape))
    if side.fitted_on is None:
        return Hat.of_mean(shares_of(block.response))
    return _regression(block, side.fitted_on, np.ones(len(block.side), bool), split)


def hat_of_slope(
    block: Block, slope: Slope, unit: Float[np.ndarray, " cells"], solution: Solution, split: Split
) -> Hat:
    """Of a whole cell: the formula's, applied to the residuals of its outcome regressions.

    `unit` is what the responses have been divided by.
    """
    terms = block.gather(lambda member: member.sums.terms[:, member.rows])
    moves = block.gather(lambda member: member.sums.term_responses[:, member.rows])
    curvature = _curvature(block, slope, moves * unit[:, None, None], solution, split)
    size = np.abs(block.response)
    responds = size > NEGLIGIBLE_RESPONSE * size.max(-1, keepdims=True)
    divisor = np.where(responds, block.response, np.inf)
    left = -np.einsum("tcwn,crt->cwnr", terms, curvature) / divisor[..., None]
    hat = Hat(left, np.moveaxis(moves, 0, -1))
    for samples, columns in _regressions(block):
        hat = hat.after(_regression(block, samples, columns, split))
    return hat


def _curvature(
    block: Block,
    slope: Slope,
    moves: Float[np.ndarray, "outcome_terms cells waves n"],
    solution: Solution,
    split: Split,
) -> Float[np.ndarray, "cells outcome_terms terms"]:
    """g''(T), by central differences of the gradient, which is compiled already."""
    totals = split.totals[block.cells]
    step = _STEP * np.abs(moves).sum((2, 3)).T
    step[step == 0] = 1.0  # nothing moves this total, so its curvature is never used
    shift = step[..., None] * np.eye(totals.shape[1])[list(slope.outcome_terms)]
    shifted = totals[:, None] + np.stack([shift, -shift])
    stacked, device = shifted.reshape(-1, totals.shape[1]), split.scheduler.hardware.device
    cell = np.broadcast_to(block.cells[:, None], shifted.shape[:-1]).ravel()
    scalars = None if split.scalars is None else split.scalars[cell]
    gradient = combine(solution.program, stacked, scalars, device).influence[:, 0]
    above, below = gradient.reshape(shifted.shape)[..., list(slope.terms)]
    # A step can leave the domain of a logarithm or a root. Those cells keep the plain sandwich.
    return np.nan_to_num((above - below) / (2 * step[..., None]), posinf=0.0, neginf=0.0)


def _regressions(
    block: Block,
) -> Iterator[tuple[Int[np.ndarray, "cells waves"], Bool[np.ndarray, " n"]]]:
    """Each outcome regression's samples and columns. One on a large arm takes next to nothing."""
    sharing: dict[bytes, tuple[np.ndarray, list[int]]] = {}
    for at, side in enumerate(block.sides):
        if side.fitted_on is not None:
            sharing.setdefault(side.fitted_on.tobytes(), (side.fitted_on, []))[1].append(at)
    for samples, sides in sharing.values():
        if not any(map(block.has_large_arm, sides)):
            yield samples, np.isin(block.side, sides)


def _regression(
    block: Block,
    samples: Int[np.ndarray, "cells waves"],
    columns: Bool[np.ndarray, " n"],
    split: Split,
) -> Hat:
    """The hat of a linear regression on some of the columns, and zero in the others."""
    sums = block.gather(lambda member: member.roster.covariate_sums_in(block.windows))
    weight = np.broadcast_to(block.sizes.weight * columns, block.response.shape)
    means = sums / np.where(weight > 0, sums[..., 0, :], np.inf)[..., None, :]
    basis = split.moments.whiten(samples.ravel())[0][:, 0]
    whitened = bordered.to_basis(basis.reshape(*samples.shape, *basis.shape[1:]), means)
    hat = Hat.of_regression(shares_of(weight), whitened[..., whitened.any((0, 1, 3)), :].mT)
    return hat._replace(left=hat.left * (weight > 0)[..., None])
