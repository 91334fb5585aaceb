"""The rows' influence, added up by cluster or into a covariance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.passes.by_owner import Places, add_by_owner, flat_places, zeros
from jidid.passes.influence import Influence, influence_lanes
from jidid.passes.response import as_slope
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Segment
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.runtime.compiled import where_it_lies
from jidid.runtime.sums import add_at
from jidid.runtime.team import Team
from jidid.sandwich import add_outer_products, mirror, outer_products_of_tiles, sandwich

BLOCK = 1024  # ranges of clusters begin at multiples of this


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


class Share(NamedTuple):
    """One solution's part in the influence on a state that may hold several."""

    solution: Solution
    splits: list[Split]
    corrected: Corrected | None = None
    position: Int[np.ndarray, " clusters"] | None = None  # among all clusters; None: the same


def _shares_a_kernel(solution: Solution) -> bool:
    """Whether to run the correction's kernel, which is compiled already and costs little more."""
    return solution.tiling.small and as_slope(solution.program) is None


def _pass_of(
    solution: Solution, split: Split
) -> tuple[Influence, Lanes, Int[np.ndarray, "outputs lanes"]]:
    """The kernel, its lanes, and the entry of the state that each output moves; -1 if none."""
    kernel, lanes = influence_lanes(solution, split, with_response=_shares_a_kernel(solution))
    entries = solution.output_entries(lanes.item)
    needs = solution.first_stage_sources[lanes.item] == lanes.item
    if not needs.all():
        kernel, lanes = replace(kernel, shared=True), lanes._replace(needs=needs[:, None])
        entries[1, ~needs] = -1
    return kernel, lanes, entries


def outer_sums(
    solution: Solution, split: Split, corrected: Corrected | None = None
) -> Float[np.ndarray, "state state"]:
    """The sandwich of the whole state, with `corrected` in place of some groups' influence."""
    if solution.design.clustered:
        ranges = influence_sums([Share(solution, [split], corrected)])
        return sandwich((sums for _, sums in ranges), solution.size, solution.team)

    # Each unit is a cluster, so each corrected arm adds products of its own.
    skipped = None if corrected is None else corrected._replace(arms={})
    if skipped is not None and skipped.groups.all():
        total = np.zeros((solution.size, solution.size))
    elif split.scheduler.hardware.on_cpu:
        total = _products_by_tile(solution, split, skipped)
    else:
        ranges = influence_sums([Share(solution, [split], skipped)])
        total = sandwich((sums for _, sums in ranges), solution.size, Team())
    if corrected is not None and corrected.arms:
        for entries, _, influence in corrected.arms.values():
            add_outer_products(total, entries[entries >= 0], influence[entries >= 0])
        mirror(total)
    return solution.team.sum(total)


def _products_by_tile(
    solution: Solution, split: Split, skipped: Corrected | None
) -> Float[np.ndarray, "state state"]:
    """A unit lies in one tile and moves few entries. Leaving out the zeros saves a CPU its time."""
    kernel, lanes, entries = _pass_of(solution, split)
    tiles, total = split.scheduler.tiles, np.zeros((solution.size, solution.size))
    size_entries = solution.size_entries(tiles.groups)

    def products(segment: Segment) -> tuple[np.ndarray, np.ndarray, bool]:
        """The entries, and their products or, if those would be larger, their influence."""
        chosen, rows = segment.tiles, tiles.size[segment.tiles].max()
        weight = tiles.size_weight(tiles.slab[chosen[0]])[tiles.position[chosen], None]
        listed = [*entries[:, segment.lanes], size_entries[tiles.group[chosen[:1]]]]
        parts = [
            part[..., :rows] if (own >= 0).all() else part[:, own >= 0, :rows]
            for own, part in zip(listed, [*segment.outputs[: len(entries)], weight], strict=True)
        ]
        moved = np.concatenate([own[own >= 0] for own in listed])
        if len(moved) > len(chosen) * rows:
            return moved, np.hstack(list(np.concatenate(parts, axis=1))), False
        return moved, outer_products_of_tiles(parts), True

    only = None if skipped is None else ~skipped.groups[tiles.group]
    pieces = split.scheduler.segments(kernel, lanes, products, only)
    for _, alike in groupby(pieces, lambda piece: piece[0].tobytes()):
        waiting = []
        for moved, found, multiplied in alike:
            if multiplied:
                total[np.ix_(moved, moved)] += found
                continue
            waiting.append(found)
            if sum(each.size for each in waiting) > split.scheduler.hardware.held_floats:
                add_outer_products(total, moved, np.hstack(waiting))
                waiting = []
        if waiting:
            add_outer_products(total, moved, np.hstack(waiting))
    mirror(total)
    copies, sources = solution.copied_entries
    total[copies] = total[sources]
    total[:, copies] = total[:, sources]
    return total


def influence_sums(
    shares: Sequence[Share], count: int | None = None, *, by_unit: bool = False
) -> Iterator[tuple[int, Float[Any, "state range"]]]:
    """The influence of each cluster (or unit), averaged over splits, one range at a time.

    The shares' states stand end to end, and have `count` clusters in all. Each range comes with
    its first position, and lies where the rows' influence does: in NumPy's array only on a CPU.
    """
    tiling, hardware = shares[0].solution.tiling, shares[0].splits[0].scheduler.hardware
    count = len(tiling.ids if by_unit else tiling.clusters) if count is None else count
    firsts = np.cumsum([0, *(share.solution.size for share in shares)]).tolist()
    size = firsts.pop()
    source = np.arange(size)
    splits = np.concatenate([np.full(each.solution.size, len(each.splits)) for each in shares])
    for share, first in zip(shares, firsts, strict=True):
        copies, sources = share.solution.copied_entries
        source[first + copies] = first + sources

    step = BLOCK * max(1, hardware.held_floats // size // BLOCK)
    for start in range(0, count, step):
        span = range(start, min(start + step, count))
        sums = zeros((size, len(span)), hardware)
        for share, first in zip(shares, firsts, strict=True):
            for split in share.splits:
                sums = _add_split(sums, share, split, first, span, by_unit)
        if (source != np.arange(size)).any():
            sums = _rows_of(sums, source)
        # Each outcome corrects its own copy of a first stage, so these come after the copying.
        for share, first in zip(shares, firsts, strict=True):
            if share.corrected is not None and share.corrected.arms:
                sums = _added_at(sums, *_corrections(share, first, span))
        yield start, sums if (splits == 1).all() else _divided(sums, splits)


@where_it_lies(static=0)
def projected(
    gradient: Float[np.ndarray, "rows state"], sums: Float[Any, "state range"]
) -> Float[Any, "rows range"]:
    """The influence on some functions of the state."""
    return gradient @ sums


def _column(share: Share, span: range, owners: np.ndarray) -> np.ndarray:
    position = owners if share.position is None else share.position[owners]
    return np.where((span.start <= position) & (position < span.stop), position - span.start, -1)


def _starts(entries: np.ndarray, first: int, span: range) -> np.ndarray:
    return np.where(entries < 0, -1, (first + entries) * len(span))


def _add_split(
    sums: Any, share: Share, split: Split, first: int, span: range, by_unit: bool
) -> Float[Any, "state range"]:
    solution, tiles = share.solution, split.scheduler.tiles
    only = np.ones(len(tiles.group), bool)
    if not by_unit or solution.design.names.cluster is None:  # a tile's owners are in order
        own: Any = span
        if share.position is not None:
            own = np.flatnonzero((span.start <= share.position) & (share.position < span.stop))
        if not len(own):
            return sums
        only = (tiles.cluster_range[:, 0] <= own[-1]) & (tiles.cluster_range[:, 1] >= own[0])
    if share.corrected is not None:
        only &= ~share.corrected.groups[tiles.group]
    kernel, lanes, entries = _pass_of(solution, split)
    places = Places(
        _starts(entries, first, span),
        lambda _, owners: _column(share, span, owners),
        _starts(solution.size_entries(tiles.groups), first, span),
        by_unit,
        distinct=not solution.design.clustered,
    )
    return add_by_owner(sums, split.scheduler, kernel, lanes, places, only)


def _corrections(share: Share, first: int, span: range) -> tuple[np.ndarray, np.ndarray]:
    """The places and the values of the corrected arms' influence."""
    assert share.corrected is not None
    places, values = [], []
    for entries, clusters, influence in share.corrected.arms.values():
        column = _column(share, span, clusters)
        places.append(flat_places(_starts(entries, first, span)[None], column[None, column >= 0]))
        values.append(influence[:, column >= 0].ravel())
    return np.concatenate(places), np.concatenate(values)


@where_it_lies(static=0)
def _rows_of(sums: Any, rows: Any) -> Any:
    return sums[rows]


@where_it_lies(static=0)
def _added_at(sums: Any, places: Any, values: Any) -> Any:
    return add_at(sums.reshape(-1), places, values).reshape(sums.shape)


@where_it_lies(static=0)
def _divided(sums: Any, by_row: Any) -> Any:
    return sums / by_row[:, None]
