"""Variances that are linear in features: a cluster's in its size, a change's in its length."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jidid.variance.blocks import Block
from jidid.variance.leverage import LEAST_RESIDUAL, ROUNDING, Hat
from jidid.variance.roster import Sizes

Coefficients = Float[np.ndarray, " 3"]

EQUAL_NOISE = np.array([1.0, 0.0, 0.0])
# The fit only guides a correction, so a fixed number of steps is near enough.
_STEPS = 60
# Where a cluster's response nearly cancels, its influence says little about its residual. It is
# left out below this share of the block's largest, divided by the number of clusters.
_LEAST_RESPONSE = 0.02


def size_features(sizes: Sizes) -> Float[np.ndarray, "*samples n 3"]:
    """What a cluster's variance may be linear in: 1, 1 / its effective rows, and 1 / its weight."""
    present = sizes.weight > 0
    weight = np.where(present, sizes.weight, 1.0)
    inverse_rows = np.where(present, sizes.row_squares, 1.0) / weight**2
    return np.stack([np.ones(weight.shape), inverse_rows, 1 / weight], axis=-1)


def noise_of(sizes: Sizes, coefficients: Coefficients) -> Float[np.ndarray, "cells waves n"]:
    """s_c, up to a factor that all clusters share.

    A cluster that is in both waves of a cell has their mean in each. Its level is in both of its
    residuals, and cancels between them only if they are scaled alike.
    """
    noise, present = size_features(sizes) @ coefficients, sizes.weight > 0
    if noise.shape[1] == 1:
        return noise
    return np.where(present.all(1, keepdims=True), noise.mean(1, keepdims=True), noise)


def fit_noise_by_size(blocks: Sequence[Block], hats: Sequence[Hat]) -> Coefficients:
    """s_c = b_0 + b_1 / rows_c + b_2 / weight_c (after Ferman and Pinto 2019), in one subgroup.

    It is fitted to the first output's squared residuals, each over the mean of those in its cell,
    and averaged by cluster.
    """
    varies = _features_that_vary(blocks)
    if not varies.any():
        return EQUAL_NOISE
    counts = {member.arm: len(member.roster.cluster) for b in blocks for member in b.members}
    first_of_arm = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
    found = [_squared_residuals(*each, first_of_arm) for each in zip(blocks, hats, strict=True)]
    cell, cluster, square, features = map(np.concatenate, zip(*found, strict=True))

    typical = (np.bincount(cell, square) / np.maximum(np.bincount(cell), 1))[cell]
    noisy = typical > 0
    cluster, square, features = cluster[noisy], square[noisy] / typical[noisy], features[noisy]
    count = np.bincount(cluster)
    used = varies | [True, False, False]
    means = [np.bincount(cluster, x) / np.maximum(count, 1) for x in (square, *features.T[used])]
    coefficients = np.zeros(3)
    # A cluster's cells share periods, so its weight grows more slowly than their number.
    coefficients[used] = fit_variance(means[0], np.column_stack(means[1:]), np.sqrt(count))
    return coefficients


def _features_that_vary(blocks: Sequence[Block]) -> np.ndarray:
    low, high = np.full(3, np.inf), np.zeros(3)
    for block in blocks:
        # With the clusters last, as NumPy is slow to reduce many short rows.
        features = np.moveaxis(size_features(block.sizes), -1, 0)[:, block.sizes.weight > 0].copy()
        low = np.minimum(low, features.min(1, initial=np.inf))
        high = np.maximum(high, features.max(1, initial=0.0))
    return high - low > ROUNDING * high


def _squared_residuals(
    block: Block, hat: Hat, first_of_arm: dict[int, int]
) -> tuple[np.ndarray, ...]:
    """Cells, clusters, their squared residuals with the leverage undone, and their features."""
    size = np.abs(block.response)
    usable = size > _LEAST_RESPONSE * size.max(-1, keepdims=True) / size.shape[-1]
    influence = block.gather(lambda member: member.sums.influence[0, member.rows])
    by_wave = influence / np.where(usable, block.response, np.inf)
    residual = by_wave[:, 0] - by_wave[:, 1:].sum(1)  # in cross-sections, now less base
    share = np.where(usable, hat.residual_share(np.ones(size.shape[-1])), np.inf).min(1)
    cell, column = np.nonzero(usable.any(1) & (share > LEAST_RESIDUAL))

    features = np.broadcast_to(size_features(block.sizes), (*size.shape, 3))[cell, :, column]
    waves = usable[cell, :, column, None]
    cluster = np.zeros(size.shape[-1], int)
    for member in block.members:
        cluster[member.columns] = first_of_arm[member.arm] + np.arange(len(member.roster.cluster))
    return (
        block.cells[cell],
        cluster[column],
        residual[cell, column] ** 2 / share[cell, column],
        (features * waves).sum(1) / waves.sum(1),
    )


def fit_variance(
    squares: Float[np.ndarray, " n"],
    features: Float[np.ndarray, "n k"],
    weight: Float[np.ndarray, " n"],
) -> Float[np.ndarray, " k"]:
    """Coefficients b >= 0 of E[squares] = m = features @ b, by the gamma likelihood.

    Each step multiplies b_j by sum(w f_j squares / m^2) / sum(w f_j / m), which is 1 at the
    maximum. That keeps them positive, and splits the variance evenly between features that the data
    cannot tell apart.
    """
    if not weight @ squares > 0:
        return np.eye(features.shape[1])[0]
    squares, features, weight = (each[weight > 0] for each in (squares, features, weight))
    coefficients = (weight @ squares) / (weight @ features) / features.shape[1]
    for _ in range(_STEPS):
        precision = 1 / (features @ coefficients)
        observed = (weight * precision**2 * squares) @ features
        coefficients = coefficients * observed / ((weight * precision) @ features)
    return coefficients
