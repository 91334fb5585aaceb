"""The sandwich: the covariance of estimates, from their influence by cluster.

Every covariance that rests on the rows ends here: the cells', that of two-way fixed effects, and
that of the Bloom weights. Influence already has the bread in it, so only the meat is left to add
up. The small-sample correction changes the clusters' influence before it gets here.

Another kind of covariance is another function of this module. Survey strata would centre the
clusters' influence within each stratum before `outer_products`. Two-way clusters would add the
sandwiches of the two kinds of cluster, and subtract that of their intersections.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations, combinations_with_replacement, pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jidid.runtime.compiled import fetch, where_it_lies
from jidid.runtime.team import Team

ByCluster = Float[np.ndarray, "entries clusters"]

_MANY_ENTRIES = 512  # from which it pays to skip zeros, and to work on a part of V at a time


def outer_products(influence: ByCluster) -> Float[np.ndarray, "entries entries"]:
    """sum_c psi_c psi_c', where psi_c is the sum of the influence of cluster c's rows."""
    return influence @ influence.T


def outer_products_of_tiles(
    parts: Sequence[Float[np.ndarray, "tiles some_entries clusters"]],
) -> Float[np.ndarray, "entries entries"]:
    """`outer_products` of influence that lies in tiles, with its entries in several arrays.

    Copying those into one matrix would take as long as the products do.
    """
    ends = np.cumsum([0, *(part.shape[1] for part in parts)])
    total = np.empty((ends[-1], ends[-1]))
    for i, j in combinations_with_replacement(range(len(parts)), 2):
        rows, columns = slice(*ends[i : i + 2]), slice(*ends[j : j + 2])
        total[rows, columns] = (parts[i] @ parts[j].mT).sum(0)
        total[columns, rows] = total[rows, columns].T
    return total


def add_outer_products(
    total: Float[np.ndarray, "state state"],
    entries: Int[np.ndarray, " entries"],
    influence: ByCluster,
) -> None:
    """Add to the upper triangle, a band of rows at a time. `mirror` then fills in the lower one."""
    order = np.argsort(entries)
    entries, influence = entries[order], influence[order]
    for first in range(0, len(entries), _MANY_ENTRIES):
        band, later = slice(first, first + _MANY_ENTRIES), entries[first:]
        products = influence[band] @ influence[first:].T
        # A run of entries is a slice, which is many times faster to add to.
        runs = np.flatnonzero(np.diff(later, prepend=-2, append=-2) != 1)
        if len(runs) > len(later) // 16:
            total[np.ix_(entries[band], later)] += products
            continue
        for start, stop in pairwise(runs):
            total[entries[band], later[start] : later[stop - 1] + 1] += products[:, start:stop]


def mirror(matrix: Float[np.ndarray, "state state"]) -> None:
    """Copy the upper triangle into the lower, in blocks that stay in the cache."""
    blocks = [slice(at, at + 128) for at in range(0, len(matrix), 128)]
    for rows, columns in combinations(blocks, 2):
        matrix[columns, rows] = matrix[rows, columns].T
    for own in blocks:
        matrix[own, own] = np.triu(matrix[own, own]) + np.triu(matrix[own, own], 1).T


def sandwich(
    ranges: Iterable[ByCluster], entries: int, team: Team
) -> Float[np.ndarray, "entries entries"]:
    """V = sum_c psi_c psi_c' over independent clusters (Liang and Zeger 1986).

    The clusters come a range at a time, so that they need not all be in memory, and each process
    brings its own. No cluster may be in two ranges. Ranges on a device are added up there.
    """
    total = None
    for influence in ranges:
        total = _with_products(total, influence)
    return team.sum(np.zeros((entries, entries)) if total is None else fetch(total))


@where_it_lies(static=0)
def _with_products(total: Any, influence: Any) -> Any:
    products = outer_products(influence)
    if total is not None:
        products += total
    return products


def delta_method(
    gradient: Float[np.ndarray, "*rows entries"], covariance: Float[np.ndarray, "entries entries"]
) -> Float[np.ndarray, "*rows_by_rows"]:
    """G V G': the covariance of functions with gradient G, of estimates with covariance V."""
    if gradient.ndim == 1 or (used := _few_used(gradient)) is None:
        return gradient @ covariance @ gradient.T
    left = np.array([row[own] @ covariance[own] for row, own in zip(gradient, used, strict=True)])
    return np.array([left[:, own] @ row[own] for row, own in zip(gradient, used, strict=True)])


def delta_variances(
    gradient: Float[np.ndarray, "rows entries"], covariance: Float[np.ndarray, "entries entries"]
) -> Float[np.ndarray, " rows"]:
    """The diagonal of `delta_method`."""
    if (used := _few_used(gradient)) is None:
        return np.vecdot(gradient @ covariance, gradient)
    pairs = zip(gradient, used, strict=True)
    return np.array([row[own] @ covariance[own[:, None], own] @ row[own] for row, own in pairs])


def _few_used(gradient: Float[np.ndarray, "rows entries"]) -> list[np.ndarray] | None:
    """The entries that each row rests on, if they are few of many."""
    if not len(gradient) or gradient.shape[1] < _MANY_ENTRIES:
        return None
    used = [np.flatnonzero(row != 0) for row in gradient]
    return used if 16 * sum(map(len, used)) < gradient.size else None
