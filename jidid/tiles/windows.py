"""Windows: the periods that decide which rows are in a cell's sample, and at what weight.

A panel's cell takes the units that are seen in both of its periods, at their weight in the earlier
one. A cross-section's cell has two waves, now and base, and each is one period's rows.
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


def list_windows(design: Design, *, balanced: bool) -> Windows:
    cells = design.cells
    if not design.names.panel:
        periods = np.arange(len(design.periods))
        return Windows(periods, periods, np.column_stack([cells.time, cells.base]))
    earlier, later = np.minimum(cells.time, cells.base), np.maximum(cells.time, cells.base)
    if balanced and not design.changes:  # a covariate's change needs both periods
        earlier = later = earlier if design.varying else np.zeros(len(cells), int)
    count = len(design.periods)
    pairs, of_cell = np.unique(earlier * count + later, return_inverse=True)
    return Windows(pairs // count, pairs % count, of_cell[:, None])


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
