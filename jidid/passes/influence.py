"""The influence pass. Row i moves an output, per unit of log weight, by

    w_i (sum_terms a_t term_t(i) + sum_fits c_j'x_i residual_j(i)),

with the loadings a and c of the totals pass. These are added by cluster, or into a covariance.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jidid.design.design import Design
from jidid.estimands.cell import PerRow
from jidid.estimands.program import Program
from jidid.nuisance.families import odds
from jidid.passes.lane import Shapes, lane_indices, response, weighted
from jidid.passes.loop import Rows
from jidid.passes.plan import Roles
from jidid.passes.scheduler import Lanes, Segment
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.tiles.cluster_sums import cluster_sums
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Tiles

BLOCK = 1024  # ranges of clusters begin at multiples of this
_RANGE_FLOATS = 2**23
# Where a formula ignores the rise, this leaves the rows a reach in proportion to their weights.
NO_REACH = 1e-200


@dataclass(frozen=True)
class Influence:
    """Each row's effect on each output: its terms and its scores, times their loadings.

    Its parameters are the outputs' influence on the totals; a matrix of coefficients: the
    nuisances' own, then the outputs' influence on the scores, in the order of `scored`; and a low
    and a high value of each variable. With `reach`, a last result says how far the first output
    moves as the row's variables rise from low to high: the row's weight in a linear estimator.
    """

    program: Program
    fits_count: bool
    reach: bool = False
    shared: bool = False  # whether some lanes leave their first stage to others
    by_row = True

    @property
    def scored(self) -> list[tuple[int, int]]:
        """The (output, nuisance) pairs in which a fit has an effect."""
        nuisances = range(len(self.program.nuisances) * self.fits_count)
        return [(output, j) for j in nuisances for output in self.program.outputs_of(j)]

    def shapes(self, x: Shape, rows: int) -> Shapes:
        return ((rows,),) * (self.program.outputs + self.reach)

    def __call__(self, rows: Rows, roles: Roles, params: Any, /) -> tuple[Array, ...]:
        on_totals, coefficients, ends = params
        linear = rows.x.indices(coefficients)
        effects = jax.jit(partial(self._effects, roles, on_totals))  # traced once
        results = effects(rows, linear)
        if self.shared:
            assert rows.needs is not None
            results[1] = lax.cond(
                rows.needs[0], lambda: effects(rows, linear)[1], lambda: jnp.zeros_like(results[0])
            )
        if self.reach:
            low, high = (tuple(jnp.full_like(rows.weight, v) for v in end) for end in ends)
            top, bottom = (effects(rows._replace(now=n, base=low), linear)[0] for n in (high, low))
            moved = jnp.abs(top - bottom) > 0
            results.append(jnp.where(moved, top - bottom, NO_REACH))
        return tuple(weighted(rows, result) for result in results)

    def loaded(
        self, lanes: Lanes, on_totals: np.ndarray, on_scores: np.ndarray, design: Design
    ) -> Lanes:
        output, j = np.array(self.scored, int).reshape(-1, 2).T
        own, ends = (lanes.item, None), _ends(design, self.program)
        coefficients = np.concatenate([lanes.params, on_scores[:, output, j][own]], axis=2)
        return lanes._replace(params=(on_totals[own], coefficients, ends[own]))

    def _effects(
        self, roles: Roles, on_totals: Array, rows: Rows, linear: list[PerRow]
    ) -> list[Any]:
        program = self.program
        indices = lane_indices(program, rows, linear)
        terms = program.terms(rows.now, rows.base, indices)
        terms = [jnp.where(roles.among[at], term, 0.0) for at, term in enumerate(terms)]
        effects = [
            sum((on_totals[output, at] * terms[at] for at in used), jnp.zeros_like(rows.weight))
            for output, used in enumerate(program.output_terms)
        ]
        for at, (output, j) in enumerate(self.scored, len(indices)):
            nuisance = program.nuisances[j]
            y = response(program, nuisance, rows.now, rows.base, roles.label[j])
            score = nuisance.family.residual(y, indices[j])
            if nuisance.weighted_by is not None:
                parent = program.nuisances.index(nuisance.weighted_by)
                score *= odds(indices[parent], program.setting.trim)
            effects[output] += jnp.where(roles.in_fit[j], score, 0.0) * linear[at]
        return effects


def _ends(design: Design, program: Program) -> Float[np.ndarray, "cells 2 variables"]:
    """Each variable's range. Beside regressions, one that has none stays at its far end."""
    extents = [[design.extents[own[v]][:2] for v in program.variables] for own in design.positions]
    low, high = np.moveaxis(np.array(extents, float), -1, 0)
    modelled = {nuisance.variable for nuisance in program.nuisances} - {None}
    still = np.array([bool(modelled) and name not in modelled for name in program.variables])
    far = np.where(np.abs(low) > np.abs(high), low, high)
    return np.where(still, far, [low, high]).swapaxes(0, 1)[design.cells.component]


def influence_lanes(solution: Solution, split: Split) -> tuple[Influence, Lanes]:
    kernel = Influence(
        solution.program, solution.estimator.method.fits_count, solution.tiling.small
    )
    lanes = split.lanes(solution.failures)
    return kernel, kernel.loaded(lanes, split.on_totals, split.on_scores, solution.design)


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
    share_entry: int
    weight: Float[np.ndarray, "tiles rows"]  # a unit's influence on its cohort's size


def _pieces(
    solution: Solution,
    split: Split,
    reduce: Callable[[_Piece], Any],
    only: Bool[np.ndarray, " tiles"] | None = None,
) -> Iterator[Any]:
    kernel, lanes = influence_lanes(solution, split)
    tiles = split.scheduler.tiles
    shares = solution.size_entries(tiles.groups)
    needs = solution.first_stage_sources[lanes.item] == lanes.item
    if not needs.all():
        kernel, lanes = replace(kernel, shared=True), lanes._replace(needs=needs[:, None])

    def piece(segment: Segment) -> Any:
        own, entries = segment.tiles, solution.output_entries(lanes.item[segment.lanes])
        weight = tiles.size_weight(tiles.slab[own[0]])[tiles.position[own]]
        influence, listed = segment.outputs[: len(entries)], list(entries)
        if kernel.shared:
            influence[1], listed[1] = (
                influence[1][:, needs[segment.lanes]],
                entries[1, needs[segment.lanes]],
            )
        return reduce(
            _Piece(own, np.concatenate(listed), influence, shares[tiles.group[own[0]]], weight)
        )

    return split.scheduler.segments(kernel, lanes, piece, only)


def outer_sums(
    solution: Solution, split: Split, corrected: Corrected | None = None
) -> Float[np.ndarray, "state state"]:
    """The sum over clusters of the outer products of their influence."""
    total = np.zeros(
        (solution.size + 1, solution.size + 1)
    )  # entry -1 takes what counts in no share
    if solution.design.names.cluster is not None:
        for _, sums in influence_sums(solution, [split], corrected=corrected):
            total[:-1, :-1] += sums @ sums.T
        return solution.team.sum(total[:-1, :-1])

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

    only = None if corrected is None else ~corrected.groups[split.scheduler.tiles.group]
    for entries, gram in _pieces(solution, split, outer_products, only):
        total[np.ix_(entries, entries)] += gram
    if corrected is not None:
        for entries, _, influence in corrected.arms.values():
            total[np.ix_(entries, entries)] += influence @ influence.T
    copies, sources = solution.copied_entries
    total[copies] = total[sources]
    total[:, copies] = total[:, sources]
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
        for entries, owner, influence in corrected.arms.values() if corrected else ():
            own = (start <= owner) & (owner < stop)
            sums[np.ix_(entries, owner[own] - start)] += influence[:, own]
        copies, sources = solution.copied_entries
        sums[copies] = sums[sources]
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
        np.append(piece.entries, piece.share_entry),
        [*piece.influence, piece.weight[:, None]],
    )
    if by_unit or 8 * np.count_nonzero(np.diff(owner)) > owner.size:
        return owner.ravel(), entries, [row for part in parts for row in part.swapaxes(0, 1)]
    clusters, sums = zip(*(cluster_sums(owner, part) for part in parts), strict=True)
    return clusters[0], entries, list(np.vstack(sums))
