"""What each small arm's clusters add to its cells' variance, once their influence is rescaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from jidid.passes.response import NO_RESPONSE, Slope
from jidid.runtime.arrays import shares_of
from jidid.variance.arm_sums import ArmSums
from jidid.variance.blocks import Block
from jidid.variance.leverage import (
    LEAST_RESIDUAL,
    ROUNDING,
    Hat,
    Rescaling,
    rescale_contrast,
    rescale_slope,
)

ByCluster = Float[np.ndarray, "cells waves n"]

# A cluster "mostly borrows" if its residual gives less than this share of its variance.
_MOSTLY_BORROWED = 0.5
# Far above the stand-in for no response at all, whatever the weights, and far below any real one.
IGNORED = NO_RESPONSE**0.75


@dataclass(frozen=True)
class Contribution:
    """Of one arm. Variances are in the units of the noise model."""

    sums: ArmSums
    loading: ByCluster  # a_c sqrt(s_c): the standard deviation that the cluster adds, with a sign
    factor: ByCluster  # as in `Rescaling`, like the next two
    estimated: ByCluster
    dispersion: ByCluster
    extra_leverage: ByCluster  # beyond that of a mean: from covariates, or from a dose

    @property
    def borrowed_loading(self) -> ByCluster:
        """The part of the loading whose variance has to come from other clusters."""
        borrowed = np.where(self.estimated < 1 - ROUNDING, 1 - self.estimated, 0.0)
        return self.loading * np.sqrt(borrowed)


def list_contributions(
    blocks: Sequence[Block],
    hats: Sequence[Hat],
    noises: Sequence[ByCluster],
    sums: dict[int, ArmSums],
    slope: Slope | None,
) -> dict[int, Contribution]:
    found = {
        arm: Contribution(each, *np.zeros((5, *each.response.shape))) for arm, each in sums.items()
    }
    for block, hat, noise in zip(blocks, hats, noises, strict=True):
        response = np.where(np.abs(block.response) > IGNORED, block.response, 0.0)
        if slope is not None:
            rescaling = rescale_slope(
                response,
                hat,
                noise,
                block.sizes.weight,
                block.side,
                exact_hat=slope.shows_all_leverage,
            )
        elif block.has_large_arm(0):
            rescaling = Rescaling.none(response, noise)
        else:
            rescaling = rescale_contrast(response, hat, noise)
        loading, extra = response * np.sqrt(noise), _extra_leverage(block, hat, slope)
        for member in block.members:
            arm, rows, columns = found[member.arm], member.rows, member.columns
            # A cluster that spans cohorts divides its variance among them by weight.
            weight = block.sizes.weight[..., columns]
            share = member.roster.sizes_in(block.windows).weight / np.where(weight > 0, weight, 1)
            arm.loading[rows] = np.sqrt(share) * loading[..., columns]
            arm.dispersion[rows] = share * rescaling.dispersion[..., columns]
            arm.factor[rows] = rescaling.factor[..., columns]
            arm.estimated[rows] = rescaling.estimated[..., columns]
            arm.extra_leverage[rows] = extra[..., columns]

    as_exposed: dict[int, list[np.ndarray]] = {}
    for block in blocks:
        for member in block.members:
            if block.sides[member.side].exposed:
                as_exposed.setdefault(member.arm, []).append(member.rows)
    for at, batches in as_exposed.items():
        _borrow_throughout(found[at], np.concatenate(batches))
    return found


def _extra_leverage(block: Block, hat: Hat, slope: Slope | None) -> ByCluster:
    """H_cc, less the cluster's share in its side's mean."""
    if slope is None:
        return hat.leverage - hat.right[..., 0]
    share = sum(shares_of(block.sizes.weight * (block.side == at)) for at in set(block.side))
    # A cluster that the slope all but passes through has no residual to lend.
    return np.where(1 - hat.leverage < LEAST_RESIDUAL, 1.0, np.maximum(hat.leverage - share, 0.0))


def _borrow_throughout(arm: Contribution, exposed: Int[np.ndarray, " some"]) -> None:
    """A cluster that mostly borrows in its own cells does so as a not-yet control too.

    Its noise is in both kinds of cell, so they covary. The sandwich cannot show that, as the
    cluster has no residual in its own cells. Borrowing in both does.
    """
    present = arm.loading[exposed] != 0
    most = np.where(present, arm.estimated[exposed], 0.0).max((0, 1))
    mostly_borrows = present.any((0, 1)) & (most < _MOSTLY_BORROWED)
    if not mostly_borrows.any():
        return
    as_control = np.setdiff1d(np.arange(len(arm.estimated)), exposed)
    to_match = np.minimum(most / np.maximum(arm.estimated[as_control], ROUNDING), 1.0)
    for part in (arm.factor, arm.estimated, arm.dispersion):
        part[as_control] *= np.where(mostly_borrows, to_match, 1.0)
