"""Rows of some groups as plain arrays, for the few jobs that cannot be a sum over tiles."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jidid.tiles.encoding import Regressors
from jidid.tiles.tiles import Tiles


class Gathered(NamedTuple):
    group: Int[np.ndarray, " n"]
    tile: Int[np.ndarray, " n"]
    row: Int[np.ndarray, " n"]  # within the tile
    unit: Int[np.ndarray, " n"]
    cluster: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"]
    x: Regressors
    now: Float[np.ndarray, "n variables"]
    base: Float[np.ndarray, "n variables"]


def gather_by_slab(
    tiles: Tiles, groups: Sequence[int], window: Sequence[int]
) -> Iterator[Gathered]:
    """The groups' units that are seen in both periods of a window (now, base, *variables)."""
    now, base, *variables = window
    wanted = np.flatnonzero(np.isin(tiles.group, groups))
    for at in np.unique(tiles.slab[wanted]):
        own = wanted[tiles.slab[wanted] == at]
        slab, members, position = tiles.slabs[at], tiles.members[at], tiles.position[own]
        codes = slab.numbers[:, :, :0].astype(np.uint16) if slab.codes is None else slab.codes
        weight, *x = (
            array[position, min(now, base, array.shape[1] - 1)]
            for array in (slab.weight, slab.numbers, codes)
        )
        if tiles.encoding.shape.changes:
            later = slab.numbers[position, min(max(now, base), slab.numbers.shape[1] - 1)]
            x[0] = tiles.encoding.shape.over_periods(x[0], later)
        real = weight != 0
        if slab.seen is not None:
            real &= slab.seen[position, now] & slab.seen[position, base]
        tile, row = np.nonzero(real)
        values = (
            slab.values[position[:, None], variables, min(t, slab.values.shape[2] - 1)].swapaxes(
                1, 2
            )[real]
            for t in (now, base)
        )
        who = members.unit[position][real], members.cluster[position][real]
        numbers, levels = (each.swapaxes(1, 2)[real] for each in x)
        yield Gathered(
            tiles.group[own][tile],
            own[tile],
            row,
            *who,
            weight[real],
            Regressors(numbers, levels, tiles.groups.by[tiles.group[own]][tile]),
            *values,
        )


def gather(tiles: Tiles, groups: Sequence[int], window: Sequence[int]) -> Gathered:
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), *gather_by_slab(tiles, groups, window)
    )
