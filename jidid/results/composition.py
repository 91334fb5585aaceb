"""A note on categories that a cross-section's exposed have in only one of a cell's periods."""

from __future__ import annotations

import numpy as np
from jaxtyping import Int

from jidid.errors import listing
from jidid.estimands.groups import EXPOSED, PERIODS
from jidid.inference.cells import CellTable
from jidid.notes import Kind, Note
from jidid.passes.solution import Solution

# A level that should have this many rows in a period has none by chance once in 20,000 times.
_BEYOND_CHANCE = 10


def vanishing_levels(
    solution: Solution, table: CellTable, cells: Int[np.ndarray, " cells"]
) -> list[Note]:
    """The population is taken to be stable, so such a level's mean passes for a trend."""
    design, split = solution.design, solution.splits[0]
    is_level = np.array([level is not None for level in design.indicates], bool)
    samples = [split.plan.sample_of.get(EXPOSED.at(period)) for period in PERIODS]
    if design.names.panel or not is_level.any() or any(each is None for each in samples):
        return []
    encoding = split.scheduler.tiles.encoding
    vanishing = np.zeros((len(cells), len(is_level)), bool)
    for row in np.flatnonzero(~table.failed):
        pair = [each[cells[row]] for each in samples if each is not None]
        shares = np.array([encoding.by_column(split.moments.gram_of(at)[0, :, 0]) for at in pair])
        expected = shares[::-1] * split.moments.count[pair, :1]
        vanishing[row] = is_level & ((shares == 0) & (expected >= _BEYOND_CHANCE)).any(0)
    if not vanishing.any():
        return []
    text = (
        f"In {table.names(np.asarray(vanishing.any(1)))} the exposed have "
        f"{listing(np.array(design.columns)[vanishing.any(0)], 8)} in one of the cell's periods "
        "and not in the other. The population has changed, so the estimate mistakes that "
        "category's own level for an effect."
    )
    return [Note(Kind.BIAS, text, "Leave those rows out, or absorb= the groups that come and go.")]
