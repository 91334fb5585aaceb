"""Blocks: the clusters of a cell whose residuals depend on one another.

In a contrast each side is a block, as it has a mean of its own. In a slope the whole cell is one.
A block has a column for each cluster of each side, however many cohorts the cluster spans.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.tiles.arms import Arms
from jidid.variance.arm_sums import ArmSums
from jidid.variance.roster import Roster, Sizes
from jidid.variance.sides import Side

# The most numbers in a hat's factor. A block with more is cut into batches of cells.
_BATCH_FLOATS = 2**21


class Member(NamedTuple):
    """A small arm in a block."""

    arm: int
    side: int  # among the block's
    roster: Roster
    sums: ArmSums
    rows: Int[np.ndarray, " cells"]  # of the block's cells, in `sums`
    columns: Any  # of the roster's clusters, in the block: a slice or positions


@dataclass(frozen=True)
class Block:
    cells: Int[np.ndarray, " cells"]
    windows: Int[np.ndarray, "cells waves"]
    sides: list[Side]  # in these cells, also those that have no small arm
    members: list[Member]
    side: Int[np.ndarray, " n"]  # of each column

    def gather(self, of: Callable[[Member], np.ndarray]) -> Float[np.ndarray, "... n"]:
        """Something that each member has for its clusters, added up by column."""
        parts = [of(member) for member in self.members]
        if len(parts) == 1:
            return parts[0]
        total = np.zeros((*parts[0].shape[:-1], len(self.side)))
        for member, part in zip(self.members, parts, strict=True):
            total[..., member.columns] += part
        return total

    @cached_property
    def response(self) -> Float[np.ndarray, "cells waves n"]:
        return self.gather(lambda member: member.sums.response[member.rows])

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(*self.gather(lambda member: np.stack(member.roster.sizes_in(self.windows))))

    def has_large_arm(self, side: int) -> bool:
        return sum(member.side == side for member in self.members) < len(self.sides[side].arms)


def list_blocks(
    sides: list[Side],
    sums: dict[int, ArmSums],
    rosters: dict[int, Roster],
    arms: Arms,
    *,
    whole_cells: bool,
) -> Iterator[Block]:
    for together in _by_cell(sides) if whole_cells else ([side] for side in sides):
        placed, side_of_column = _columns(together, rosters)
        if not placed:
            continue
        any_arm = placed[0][0]
        rank = 1 + rosters[any_arm].covariate_sums.shape[1] + len(sums[any_arm].terms)
        step = max(1, _BATCH_FLOATS // (rank * len(side_of_column)))
        for start in range(0, len(together[0].cells), step):
            batch = [_in_cells(side, slice(start, start + step)) for side in together]
            cells = batch[0].cells
            members = [
                Member(arm, at, rosters[arm], sums[arm], sums[arm].cells.searchsorted(cells), where)
                for arm, at, where in placed
            ]
            yield Block(cells, arms.windows.of_cell[cells], batch, members, side_of_column)


def _by_cell(sides: list[Side]) -> Iterator[list[Side]]:
    """The sets of sides that make up a cell, each in the cells that have just those."""
    sides_of = defaultdict(list)
    for at, side in enumerate(sides):
        for cell in side.cells.tolist():
            sides_of[cell].append(at)
    cells_of = defaultdict(list)
    for cell, together in sorted(sides_of.items()):
        cells_of[tuple(together)].append(cell)
    for chosen, cells in cells_of.items():
        yield [_in_cells(sides[at], sides[at].cells.searchsorted(cells)) for at in chosen]


def _in_cells(side: Side, positions: Any) -> Side:
    fitted_on = None if side.fitted_on is None else side.fitted_on[positions]
    return side._replace(cells=side.cells[positions], fitted_on=fitted_on)


def _columns(
    sides: list[Side], rosters: dict[int, Roster]
) -> tuple[list[tuple[int, int, Any]], Int[np.ndarray, " n"]]:
    """Each small arm with its side and its columns, and the side of each column."""
    placed: list[tuple[int, int, Any]] = []
    counts: list[int] = []
    for at, side in enumerate(sides):
        listed = {arm: rosters[arm].cluster for arm in side.arms if arm in rosters}
        distinct = np.unique(np.concatenate([np.zeros(0, int), *listed.values()]))
        spanning = len(distinct) < sum(map(len, listed.values()))
        start = sum(counts)
        for arm, cluster in listed.items():
            if spanning:
                placed.append((arm, at, start + distinct.searchsorted(cluster)))
            else:  # end to end, which is quicker to index
                placed.append((arm, at, slice(start, start + len(cluster))))
                start += len(cluster)
        counts.append(len(distinct))
    return placed, np.repeat(np.arange(len(sides)), counts)
