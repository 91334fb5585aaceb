"""The rows' influence, added up by cluster or into a covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.influence import influence_lanes
from jidid.passes.response import as_slope
from jidid.passes.scheduler import Segment
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.sandwich import outer_products, outer_products_of_tiles, sandwich
from jidid.tiles.cluster_sums import cluster_sums
from jidid.tiles.tiles import Tiles

BLOCK = 1024  # ranges of clusters begin at multiples of this
_RANGE_FLOATS = 2**23


class ArmInfluence(NamedTuple):
    entries: Int[np.ndarray, " entries"]  # of the state; the last is the arm's cohort size
    clusters: Int[np.ndarray, " clusters"]
    influence: Float[np.ndarray, "entries clusters"]


class Corrected(NamedTuple):
    """Some arms' influence by cluster, to use in place of their groups' own."""

    groups: Bool[np.ndarray, " groups"]
    arms: dict[int, ArmInfluence]

    def beside(self, other: Corrected) -> Corrected:
        """With the influence on other cells."""
        arms = self.arms | other.arms
        for arm in self.arms.keys() & other.arms.keys():
            (entries, _, influence), more = self.arms[arm], other.arms[arm]
            arms[arm] = ArmInfluence(
                np.append(entries[:-1], more.entries),
                more.clusters,
                np.vstack([influence[:-1], more.influence]),
            )
        return Corrected(self.groups | other.groups, arms)


class _Piece(NamedTuple):
    """Some tiles of one group: their rows' influence on the entries of the state that they move."""

    tiles: Int[np.ndarray, " tiles"]
    entries: Int[np.ndarray, " entries"]  # output by output
    influence: list[Float[np.ndarray, "tiles cells rows"]]  # for each output
    size_entry: int
    size_weight: Float[np.ndarray, "tiles rows"]  # a unit's influence on its cohort's size


def _shares_a_kernel(solution: Solution) -> bool:
    """Whether to run the correction's kernel, which is compiled already and costs little more."""
    return solution.tiling.small and as_slope(solution.program) is None


def _pieces(
    solution: Solution,
    split: Split,
    reduce: Callable[[_Piece], Any],
    only: Bool[np.ndarray, " tiles"] | None = None,
) -> Iterator[Any]:
    kernel, lanes = influence_lanes(solution, split, with_response=_shares_a_kernel(solution))
    tiles = split.scheduler.tiles
    size_entries = solution.size_entries(tiles.groups)
    needs = solution.first_stage_sources[lanes.item] == lanes.item
    if not needs.all():
        kernel, lanes = replace(kernel, shared=True), lanes._replace(needs=needs[:, None])

    def piece(segment: Segment) -> Any:
        chosen, entries = segment.tiles, solution.output_entries(lanes.item[segment.lanes])
        weight = tiles.size_weight(tiles.slab[chosen[0]])[tiles.position[chosen]]
        influence, listed = segment.outputs[: len(entries)], list(entries)
        if kernel.shared:
            influence[1], listed[1] = (
                influence[1][:, needs[segment.lanes]],
                entries[1, needs[segment.lanes]],
            )
        return reduce(
            _Piece(
                chosen,
                np.concatenate(listed),
                influence,
                size_entries[tiles.group[chosen[0]]],
                weight,
            )
        )

    return split.scheduler.segments(kernel, lanes, piece, only)


def outer_sums(
    solution: Solution, split: Split, corrected: Corrected | None = None
) -> Float[np.ndarray, "state state"]:
    """The sandwich of the whole state, with `corrected` in place of some groups' influence."""
    if solution.design.clustered:
        ranges = (sums for _, sums in influence_sums(solution, [split], corrected=corrected))
        return sandwich(ranges, solution.size, solution.team)

    # Each unit is a cluster and lies in one tile, so each piece adds its products where they go.
    # The spare last entry takes the weight of groups that count in no cohort's size.
    total = np.zeros((solution.size + 1, solution.size + 1))

    def products(piece: _Piece) -> tuple[np.ndarray, np.ndarray]:
        entries = np.append(piece.entries, piece.size_entry)
        return entries, outer_products_of_tiles([*piece.influence, piece.size_weight[:, None]])

    only = None if corrected is None else ~corrected.groups[split.scheduler.tiles.group]
    for entries, found in _pieces(solution, split, products, only):
        total[np.ix_(entries, entries)] += found
    copies, sources = solution.copied_entries
    total[copies] = total[sources]
    total[:, copies] = total[:, sources]
    # Each outcome corrects its own copy of a first stage, so these come after the copying.
    if corrected is not None:
        for entries, _, influence in corrected.arms.values():
            total[np.ix_(entries, entries)] += outer_products(influence)
    return solution.team.sum(total[:-1, :-1])


def range_length(entries: int) -> int:
    return BLOCK * max(1, _RANGE_FLOATS // entries // BLOCK)


def influence_sums(
    solution: Solution,
    splits: list[Split],
    *,
    by_unit: bool = False,
    corrected: Corrected | None = None,
    span: tuple[int, int] | None = None,
) -> Iterator[tuple[int, Float[np.ndarray, "state range"]]]:
    """The influence of each cluster (or unit), averaged over splits, one range at a time.

    Each range comes with its first position, and is overwritten by the next.
    """
    first, last = span or (0, len(solution.tiling.ids if by_unit else solution.tiling.clusters))
    step = range_length(solution.size)
    in_order = not by_unit or solution.design.names.cluster is None
    sums = np.empty((solution.size + 1, min(step, last - first) + 1))
    for start in range(first, last, step):
        stop = min(start + step, last)
        sums[:] = 0.0
        for split in splits:
            tiles = split.scheduler.tiles
            low, high = tiles.cluster_range.T
            only = ((low < stop) & (high >= start)) | (not in_order)
            if corrected is not None:
                only &= ~corrected.groups[tiles.group]
            reduce = partial(_by_owner, tiles, by_unit)
            for owner, entries, rows in _pieces(solution, split, reduce, only):
                # Rows of other ranges go to a spare last column.
                owner = np.where((start <= owner) & (owner < stop), owner - start, -1)
                for entry, influence in zip(entries, rows, strict=True):
                    np.add.at(sums[entry], owner, influence.ravel())
        copies, sources = solution.copied_entries
        sums[copies] = sums[sources]
        for entries, owner, influence in corrected.arms.values() if corrected else ():
            here = (start <= owner) & (owner < stop)
            sums[np.ix_(entries, owner[here] - start)] += influence[:, here]
        if len(splits) > 1:
            sums /= len(splits)
        yield start, sums[:-1, : stop - start]


def _by_owner(
    tiles: Tiles, by_unit: bool, piece: _Piece
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """A piece's units or clusters, its entries of the state, and their influence on each entry."""
    members = tiles.members[tiles.slab[piece.tiles[0]]]
    owner = (members.unit if by_unit else members.cluster)[tiles.position[piece.tiles]]
    entries, parts = (
        np.append(piece.entries, piece.size_entry),
        [*piece.influence, piece.size_weight[:, None]],
    )
    if by_unit or 8 * np.count_nonzero(np.diff(owner)) > owner.size:
        return owner.ravel(), entries, [row for part in parts for row in part.swapaxes(0, 1)]
    clusters, sums = zip(*(cluster_sums(owner, part) for part in parts), strict=True)
    return clusters[0], entries, list(np.vstack(sums))
