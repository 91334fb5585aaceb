"""Units' outcomes and treatments over all periods, and their means by cohort."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.runtime.team import Team
from jidid.tiles.tiling import Tiling


class UnitPaths(NamedTuple):
    """Some units of one group, over all periods. In cross-sections, rows over their one period."""

    group: int
    cluster: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, "n periods"]
    seen: Bool[np.ndarray, "n periods"]
    values: Float[np.ndarray, "variables n periods"]  # the outcome, and any treatment


def unit_paths(tiling: Tiling, cell: int) -> Iterator[UnitPaths]:
    """Of a cell's subgroup and outcome, in every cohort."""
    tiles, design = tiling.splits[0], tiling.design
    names, by = design.names, design.cells.by[cell]
    outcome = names.outcome_of(design.cells.component[cell], len(design.positions))
    variables = [names.outcome_positions[outcome]] + [1] * (names.treatment is not None)
    for tile in np.flatnonzero(tiles.groups.by[tiles.group] == by):
        at, size = tiles.position[tile], tiles.size[tile]
        slab, members = tiles.slabs[tiles.slab[tile]], tiles.members[tiles.slab[tile]]
        values = slab.values[at, variables, :, :size].swapaxes(1, 2)
        seen = np.ones(values.shape[1:], bool) if slab.seen is None else slab.seen[at, :, :size].T
        weight = np.broadcast_to(slab.weight[at, :, :size].T, seen.shape)
        yield UnitPaths(tiles.group[tile], members.cluster[at, :size], weight, seen, values)


def cohort_totals(
    tiling: Tiling, cell: int, team: Team
) -> Float[np.ndarray, "1+variables cohorts periods"]:
    """The sums of the weights, and of each variable times them."""
    design, groups = tiling.design, tiling.splits[0].groups
    sums = np.zeros(
        (2 + (tiling.design.names.treatment is not None), len(design.cohorts), len(design.periods))
    )
    for paths in unit_paths(tiling, cell):
        weight, first = paths.weight * paths.seen, groups.period[paths.group]
        own = sums[:, groups.cohort[paths.group], first : first + weight.shape[1]]
        own += np.vstack([weight.sum(0), (weight * paths.values).sum(1)])
    return team.sum(sums)


def means_of(
    totals: Float[np.ndarray, "1+variables *shape"],
) -> Float[np.ndarray, "variables *shape"]:
    return totals[1:] / np.where(totals[0] > 0, totals[0], np.nan)
