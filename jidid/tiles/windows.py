"""Windows: the periods that decide which rows are in a cell's sample, and at what weight.

A panel's cell takes the units that are seen in both of its periods, at their weight in the earlier
one. A cross-section's cell has two waves, now and base, and each is one period's rows: under
`absorb`, those whose group is seen in both.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.design import Design
from jidid.tiles.tiles import Slab


class Windows(NamedTuple):
    """Cells that take the same rows share a window. In a balanced panel that may be all of them."""

    earlier: Int[np.ndarray, " windows"]
    later: Int[np.ndarray, " windows"]
    of_cell: Int[np.ndarray, "cells waves"]
    period: Int[np.ndarray, " windows"]  # of a cross-section's rows; 0 in a panel, as its groups'


def list_windows(design: Design, *, balanced: bool) -> Windows:
    cells = design.cells
    count, waves = len(design.periods), np.column_stack([cells.time, cells.base])
    earlier, later = waves.min(1), waves.max(1)
    if not design.names.panel and balanced:
        periods = np.arange(count)
        return Windows(periods, periods, waves, periods)
    if not design.names.panel:
        keys, of_cell = np.unique(
            (earlier * count + later)[:, None] * count + waves, return_inverse=True
        )
        first, second, period = np.unravel_index(keys, (count,) * 3)
        return Windows(first, second, of_cell.reshape(-1, 2), period)
    if balanced and not design.changes:  # a covariate's change needs both periods
        earlier = later = earlier if design.varying else np.zeros(len(cells), int)
    pairs, of_cell = np.unique(earlier * count + later, return_inverse=True)
    return Windows(pairs // count, pairs % count, of_cell[:, None], np.zeros(len(pairs), int))


def weights_in_windows(
    slab: Slab,
    positions: Any,
    earlier: Int[np.ndarray, " windows"],
    later: Int[np.ndarray, " windows"],
) -> Float[np.ndarray, "tiles windows_or_one rows"]:
    """Some tiles' weights, and zero for the units that a window lacks.

    Where the windows cannot differ, there is one line for them all.
    """
    weight = slab.weight[positions]
    if weight.shape[1] > 1:
        weight = weight[:, earlier]
    if slab.seen is None:
        return weight
    seen = slab.seen[positions]
    return weight * (seen[:, earlier] & seen[:, later])
