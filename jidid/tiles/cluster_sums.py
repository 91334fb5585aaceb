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


class Runs:
    """The runs of one cluster's rows, in some tiles in which the clusters are in order."""

    def __init__(self, cluster: Int[np.ndarray, "tiles rows"]) -> None:
        mixed = cluster[cluster[:, 0] != cluster[:, -1]]
        changes = mixed[:, 1:] != mixed[:, :-1]
        self.are_long = 8 * np.count_nonzero(changes) < cluster.size
        # Cut every tile wherever any changes its cluster. Each piece then has one.
        cuts = np.append(0, 1 + np.flatnonzero(changes.any(0)))
        self._cuts = cuts if 8 * len(cuts) < cluster.shape[1] else None
        owner = (cluster if self._cuts is None else cluster[:, cuts]).ravel()
        self._starts = np.append(0, 1 + np.flatnonzero(owner[1:] != owner[:-1]))
        self.clusters: Int[np.ndarray, " clusters"] = owner[self._starts]

    def sums(
        self, values: Float[np.ndarray, "tiles columns rows"]
    ) -> Float[np.ndarray, "columns clusters"]:
        if self._cuts is not None:
            values = np.add.reduceat(values, self._cuts, axis=2)
        return _run_sums(values.swapaxes(0, 1).reshape(values.shape[1], -1), self._starts)


def _run_sums(
    values: Float[np.ndarray, "columns n"], starts: Int[np.ndarray, " runs"]
) -> Float[np.ndarray, "columns runs"]:
    stops = np.append(starts[1:], values.shape[1])
    longer = np.flatnonzero(stops - starts > 1)
    if 32 * len(longer) > len(starts):
        return np.add.reduceat(values, starts, axis=1)
    # Where each unit is a cluster, only the one that the padding repeats has several rows.
    sums = values[:, starts]
    for run in longer.tolist():
        sums[:, run] = values[:, starts[run] : stops[run]].sum(1)
    return sums
