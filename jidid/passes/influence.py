"""The last pass: row-level influence, added up by cluster or straight into a covariance."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.lane import Influence
from jidid.passes.scheduler import Segment
from jidid.passes.solution import Run
from jidid.passes.totals import Solution
from jidid.tiles.arms import cluster_sums
from jidid.tiles.tiles import Tiles

BLOCK = 1024  # ranges of clusters begin at multiples of this
_RANGE_FLOATS = 2**23


class Corrected(NamedTuple):
    """Clusters' influence on some entries of the state, to use in place of some groups' own."""

    groups: Bool[np.ndarray, " groups"]
    entries: list[Int[np.ndarray, " entries"]]
    clusters: list[Int[np.ndarray, " clusters"]]
    influence: list[Float[np.ndarray, "entries clusters"]]


class _Piece(NamedTuple):
    """Some tiles of one group: their rows' influence on the entries of the state that they move."""

    tiles: Int[np.ndarray, " tiles"]
    entries: Int[np.ndarray, "outputs cells"]
    influence: list[Float[np.ndarray, "tiles cells rows"]]  # for each output
    share_entry: int
    weight: Float[np.ndarray, "tiles rows"]  # a unit's influence on its cohort's size


def _pieces(
    run: Run,
    solution: Solution,
    reduce: Callable[[_Piece], Any],
    only: Bool[np.ndarray, " tiles"] | None = None,
) -> Iterator[Any]:
    kernel = Influence(run.program, run.options.fits_count, run.small)
    tiles, lanes = solution.runner.tiles, solution.influence_lanes(kernel, run.failures)
    shares, offsets = run.share_positions(tiles), run.cells * np.arange(run.program.outputs)

    def piece(segment: Segment) -> Any:
        own, entries = segment.tiles, lanes.item[segment.lanes] + offsets[:, None]
        weight = tiles.slabs[tiles.slab[own[0]]].weight[tiles.position[own], 0]
        influence = segment.outputs[: len(entries)]
        return reduce(_Piece(own, entries, influence, shares[tiles.group[own[0]]], weight))

    return solution.runner.segments(kernel, lanes, piece, only)


def covariance(
    run: Run, solution: Solution, corrected: Corrected | None = None
) -> Float[np.ndarray, "state state"]:
    """The sum over clusters of the outer products of their influence."""
    total = np.zeros((run.size + 1, run.size + 1))  # entry -1 takes what counts in no share
    if run.options.cluster_column is not None:
        for _, sums in influence_sums(run, [solution], corrected=corrected):
            total[:-1, :-1] += sums @ sums.T
        return run.team.sum(total[:-1, :-1])

    def outer_products(piece: _Piece) -> tuple[np.ndarray, np.ndarray]:
        factors = [*piece.influence, piece.weight[:, None]]
        upper = {
            (i, j): (factors[i] @ factors[j].mT).sum(0)
            for i, j in combinations_with_replacement(range(len(factors)), 2)
        }
        sides = range(len(factors))
        rows = ([upper[i, j] if i <= j else upper[j, i].T for j in sides] for i in sides)
        gram = np.concatenate([np.concatenate(row, axis=1) for row in rows])
        return np.append(piece.entries, piece.share_entry), gram

    only = None if corrected is None else ~corrected.groups[solution.runner.tiles.group]
    for entries, gram in _pieces(run, solution, outer_products, only):
        total[np.ix_(entries, entries)] += gram
    if corrected is not None:
        for entries, influence in zip(corrected.entries, corrected.influence, strict=True):
            total[np.ix_(entries, entries)] += influence @ influence.T
    return run.team.sum(total[:-1, :-1])


def influence_sums(
    run: Run,
    solutions: list[Solution],
    *,
    by_unit: bool = False,
    corrected: Corrected | None = None,
) -> Iterator[tuple[int, Float[np.ndarray, "state range"]]]:
    """The influence of each cluster (or unit), averaged over splits, one range at a time.

    Each range comes with its first position, and is overwritten by the next.
    """
    count = len(run.study.ids if by_unit else run.study.clusters)
    step = BLOCK * max(1, _RANGE_FLOATS // run.size // BLOCK)
    in_order = not by_unit or run.options.cluster_column is None
    sums = np.empty((run.size + 1, min(step, count) + 1))
    for start in range(0, count, step):
        stop = min(start + step, count)
        sums[:] = 0.0
        for solution in solutions:
            tiles = solution.runner.tiles
            low, high = tiles.cluster_range.T
            only = ((low < stop) & (high >= start)) | (not in_order)
            if corrected is not None:
                only &= ~corrected.groups[tiles.group]
            reduce = partial(_by_owner, tiles, by_unit)
            for owner, entries, rows in _pieces(run, solution, reduce, only):
                # Rows of other ranges go to a spare last column.
                owner = np.where((start <= owner) & (owner < stop), owner - start, -1)
                for entry, influence in zip(entries, rows, strict=True):
                    np.add.at(sums[entry], owner, influence.ravel())
        for entries, owner, influence in zip(*(corrected or ())[1:], strict=True):
            own = (start <= owner) & (owner < stop)
            sums[np.ix_(entries, owner[own] - start)] += influence[:, own]
        if len(solutions) > 1:
            sums /= len(solutions)
        yield start, sums[:-1, : stop - start]


def _by_owner(
    tiles: Tiles, by_unit: bool, piece: _Piece
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """A piece's units or clusters, its entries of the state, and their influence on each entry."""
    members = tiles.members[tiles.slab[piece.tiles[0]]]
    owner = (members.unit if by_unit else members.cluster)[tiles.position[piece.tiles]]
    entries, parts = (
        np.append(piece.entries, piece.share_entry),
        [*piece.influence, piece.weight[:, None]],
    )
    if by_unit or 8 * np.count_nonzero(np.diff(owner)) > owner.size:
        return owner.ravel(), entries, [row for part in parts for row in part.swapaxes(0, 1)]
    clusters, sums = zip(*(cluster_sums(owner, part) for part in parts), strict=True)
    return clusters[0], entries, list(np.vstack(sums))
