"""A cluster's mean of change(x), which belongs to a pair of periods and not to one."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from jidid.tiles.cluster_sums import cluster_sums
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Slab


def with_change_sums(
    moments: Float[np.ndarray, "_ k n"],
    slab: Slab,
    tiles: slice,
    cluster: Int[np.ndarray, "tiles rows"],
    shape: Shape,
) -> Float[np.ndarray, "periods k+pairs n"]:
    """Each period's moments, and after them the sums of w and w change(x) to each later period."""
    periods, (k, count) = slab.values.shape[2], moments.shape[1:]
    weight, levels = slab.weight[tiles], slab.numbers[tiles, :, : shape.differenced.stop]
    sums = np.zeros((periods, periods, 1 + shape.changes, count))
    for s, t in combinations(range(periods), 2):
        w = weight[:, s % weight.shape[1]]
        if slab.seen is not None:
            w = w * (slab.seen[tiles, s] & slab.seen[tiles, t])
        x = shape.over_periods(levels[:, s % levels.shape[1]], levels[:, t % levels.shape[1]])
        sums[s, t] = cluster_sums(cluster, x, w)[1]
    every_period = np.broadcast_to(moments, (periods, k, count))
    return np.concatenate([every_period, sums.reshape(periods, -1, count)], axis=1)


def with_mean_changes(
    means: Float[np.ndarray, "cells 1 n k+pairs"], later: Int[np.ndarray, " cells"], shape: Shape
) -> Float[np.ndarray, "cells 1 n k"]:
    """The clusters' mean covariates in some cells, from those moments of the earlier periods."""
    own, pairs = np.split(means, [shape.k], axis=-1)
    pairs = pairs.reshape(*own.shape[:-1], -1, 1 + shape.changes)
    weight, sums = np.split(pairs[np.arange(len(later)), :, :, later], [1], axis=-1)
    own = own.copy()
    own[..., shape.differenced] = sums / np.where(weight > 0, weight, np.inf)
    return own
