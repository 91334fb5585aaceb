"""The sandwich: the covariance of estimates, from their influence by cluster.

Every covariance that rests on the rows ends here: the cells', that of two-way fixed effects, and
that of the Bloom weights. Influence already has the bread in it, so only the meat is left to add
up. The small-sample correction changes the clusters' influence before it gets here.

Another kind of covariance is another function of this module. Survey strata would centre the
clusters' influence within each stratum before `outer_products`. Two-way clusters would add the
sandwiches of the two kinds of cluster, and subtract that of their intersections.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jidid.runtime.team import Team

ByCluster = Float[np.ndarray, "entries clusters"]


def outer_products(influence: ByCluster) -> Float[np.ndarray, "entries entries"]:
    """sum_c psi_c psi_c', where psi_c is the sum of the influence of cluster c's rows."""
    return influence @ influence.T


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
