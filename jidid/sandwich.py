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
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float

from jidid.runtime.team import Team

ByCluster = Float[np.ndarray, "entries clusters"]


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


def sandwich(
    ranges: Iterable[ByCluster], entries: int, team: Team
) -> Float[np.ndarray, "entries entries"]:
    """V = sum_c psi_c psi_c' over independent clusters (Liang and Zeger 1986).

    The clusters come a range at a time, so that they need not all be in memory, and each process
    brings its own. No cluster may be in two ranges.
    """
    total = np.zeros((entries, entries))
    for influence in ranges:
        total += outer_products(influence)
    return team.sum(total)


def delta_method(
    gradient: Float[np.ndarray, "*rows entries"], covariance: Float[np.ndarray, "entries entries"]
) -> Float[np.ndarray, "*rows_by_rows"]:
    """G V G': the covariance of functions with gradient G, of estimates with covariance V."""
    return gradient @ covariance @ gradient.T
