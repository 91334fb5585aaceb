"""Sums over the rows of each cluster, straight from the tiles."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.tiles.tiles import Tiles


def stretches(
    tiles: Tiles, wanted: Bool[np.ndarray, " groups"]
) -> Iterator[tuple[int, int, slice]]:
    """The wanted groups' tiles, as (group, slab, positions in the slab)."""
    key = tiles.slab * len(wanted) + tiles.group
    edges = np.flatnonzero(np.diff(key, prepend=-1, append=-1))
    for first, count in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True):
        if wanted[tiles.group[first]]:
            start = tiles.position[first]
            yield tiles.group[first], tiles.slab[first], slice(start, start + count)


def cluster_sums(
    cluster: Int[np.ndarray, "tiles rows"],
    values: Float[np.ndarray, "tiles columns rows"],
    weight: Float[np.ndarray, "tiles rows"] | None = None,
) -> tuple[Int[np.ndarray, " clusters"], Float[np.ndarray, "columns clusters"]]:
    """Sums by cluster, over tiles in which the clusters are in order."""
    mixed = cluster[:, 0] != cluster[:, -1]
    if mixed.all():
        values = values if weight is None else values * weight[:, None]
        return _run_sums(cluster.ravel(), values.swapaxes(0, 1).reshape(-1, cluster.size))
    # Most tiles of a large cluster hold nothing else, and take one product.
    factor = np.ones(cluster.shape[1]) if weight is None else weight[..., None]
    ids, sums = cluster[~mixed, 0], (values @ factor).reshape(values.shape[:2])[~mixed].T
    if mixed.any():
        more = cluster_sums(
            cluster[mixed], values[mixed], None if weight is None else weight[mixed]
        )
        order = np.argsort(ids := np.append(ids, more[0]), kind="stable")
        ids, sums = ids[order], np.hstack([sums, more[1]])[:, order]
    return _run_sums(ids, sums)


def _run_sums(ids: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.r_[True, ids[1:] != ids[:-1]])
    longer = np.flatnonzero(np.diff(starts, append=len(ids)) > 1)
    if 32 * len(longer) > len(starts):
        return ids[starts], np.add.reduceat(values, starts, axis=1)
    # Where each unit is a cluster, only the one that the padding repeats has several rows.
    sums, stops = values[:, starts], np.append(starts[1:], len(ids))
    for run in longer.tolist():
        sums[:, run] = values[:, starts[run] : stops[run]].sum(1)
    return ids[starts], sums
