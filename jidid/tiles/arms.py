"""Arms: the units of one subgroup, cohort and stratum, and how many clusters they amount to."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.design import Design
from jidid.runtime.team import Team
from jidid.tiles.tiles import Tiles


@dataclass(frozen=True)
class Arms:
    """With w for a row's weight and W for a cluster's, each arm has the sums of w, w^2 and W^2."""

    shape: tuple[int, int, int]  # subgroups, cohorts, strata
    of_group: Int[np.ndarray, " groups"]
    weight: Float[np.ndarray, " arms"]
    row_squares: Float[np.ndarray, " arms"]
    cluster_squares: Float[np.ndarray, " arms"]

    @property
    def effective(self) -> Float[np.ndarray, " arms"]:
        """Kish's count: as many equal clusters would give a mean the same variance."""
        return _kish(self.weight, self.cluster_squares)

    def sides(self, design: Design) -> Float[np.ndarray, "cells 2"]:
        """The effective clusters of each cell's cohort and controls, in their smallest stratum."""
        cells = design.cells
        sums = [each.reshape(self.shape)[cells.by] for each in (self.weight, self.cluster_squares)]
        exposed = _kish(*(each[np.arange(len(cells)), cells.cohort] for each in sums))
        controls = _kish(*((each * cells.controls[..., None]).sum(1) for each in sums))
        counts = np.stack([exposed, controls], axis=1)
        return np.where(counts > 0, counts, np.inf).min(2).round(6)


def _kish(weight: np.ndarray, squares: np.ndarray) -> np.ndarray:
    return weight**2 / np.where(weight > 0, squares, 1.0)


def count_arms(design: Design, tiles: Tiles, team: Team, *, clustered: bool) -> Arms:
    groups = tiles.groups
    shape = len(design.subgroups), len(design.cohorts), len(design.levels.get("strata", [0]))
    of_group = np.ravel_multi_index((groups.by, groups.cohort, groups.strata), shape)
    arm, sums = of_group[tiles.group], np.zeros((3, int(np.prod(shape))))
    weights = [slab.weight[:, 0] for slab in tiles.slabs]
    if weights:
        sums[0] = np.bincount(arm, np.concatenate([w.sum(1) for w in weights]), len(sums[0]))
        sums[1:] = np.bincount(
            arm, np.concatenate([np.vecdot(w, w) for w in weights]), len(sums[0])
        )
    found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for group, slab, own in stretches(tiles, np.full(len(of_group), clustered)):
        cluster, weight = tiles.members[slab].cluster[own], tiles.slabs[slab].weight[own, :1]
        found.setdefault(of_group[group], []).append(cluster_sums(cluster, weight))
    for at, parts in found.items():
        cluster, weight = map(np.hstack, zip(*parts, strict=True))
        sums[2, at] = (np.bincount(cluster - cluster.min(), weight[0]) ** 2).sum()
    return Arms(shape, of_group, *team.sum(sums))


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
    return ids[starts], np.add.reduceat(values, starts, axis=1)
