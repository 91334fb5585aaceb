"""Solutions on different rows, such as those of outcomes that are missing in different places.

Their states stand end to end as one vector. A cluster with the same label in two solutions is one
cluster, and so carries their covariance.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.passes.influence_sums import Corrected, Share, influence_sums
from jidid.passes.solution import Role, Solution
from jidid.runtime.team import Team


class Solutions(tuple[Solution, ...]):
    @property
    def team(self) -> Team:
        return self[0].team

    @property
    def have_learners(self) -> bool:
        return any(solution.splits[0].predictions is not None for solution in self)

    @property
    def independent(self) -> bool:
        """Whether no cluster can be in two solutions, as when two tables have no labels."""
        roles, names = [solution.role for solution in self], self[0].design.names
        unlabelled = names.unit is None and names.cluster is None
        return len(self) == 1 or (unlabelled and roles == [Role.OUTCOMES, Role.TREATMENT])

    @cached_property
    def slices(self) -> list[slice]:
        """Where each solution's state is in the whole."""
        edges = np.cumsum([0, *(solution.size for solution in self)]).tolist()
        return [slice(start, stop) for start, stop in pairwise(edges)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop

    @cached_property
    def clusters(self) -> pd.Index:
        """The labels of this process's clusters, in any of the solutions."""
        return all_labels([solution.tiling.clusters for solution in self])

    @cached_property
    def units(self) -> pd.Index:
        """The labels of this process's units (rows, in cross-sections) that any solution uses."""
        return all_labels([solution.tiling.ids[solution.tiled] for solution in self])

    @cached_property
    def cluster_positions(self) -> list[Any]:
        """For each solution, an index that picks its clusters out of all."""
        if len(self) == 1:
            return [slice(None)]
        return [self.clusters.get_indexer(solution.tiling.clusters) for solution in self]

    def influence_sums(
        self, corrected: Sequence[Corrected | None] | None = None
    ) -> Iterator[tuple[int, Float[Any, "state range"]]]:
        """Each cluster's influence on the whole state, by ranges, each with its first position."""
        corrected = corrected or [None] * len(self)
        positions = [None] if len(self) == 1 else self.cluster_positions
        shares = [
            Share(solution, solution.splits, own, position)
            for solution, own, position in zip(self, corrected, positions, strict=True)
        ]
        return influence_sums(shares, len(self.clusters))


def all_labels(each: list[pd.Index]) -> pd.Index:
    """Sorted, if each index is, so that a range of them is a range of every solution's too."""
    if all(other.equals(each[0]) for other in each[1:]):
        return each[0]
    labels = each[0].append(each[1:]).unique()
    return labels.sort_values() if all(one.is_monotonic_increasing for one in each) else labels
