"""What each pass computes for one tile and one lane."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jidid.estimands.cell import Nuisance, PerRow
from jidid.estimands.groups import Group
from jidid.estimands.program import Program
from jidid.nuisance.families import Family, Logit, odds
from jidid.passes.loop import Rows

Shapes = tuple[tuple[int, ...], ...]

EXTREME_PROPENSITY = 0.99
# Where a formula ignores the rise, this leaves the rows a reach in proportion to their weights.
NO_REACH = 1e-200


@jax.custom_batching.custom_vmap
def _row_sums(design: Float[Array, "k rows"], *values: Float[Array, "*each rows"]) -> Array:
    """sum_i values_i x_i for each of the values, stacked, with all lanes and draws in one product.

    XLA's CPU back end runs this form at twice the speed of the one that vmap would make.
    """
    k, rows = design.shape
    sums = [lax.dot_general(design, v.reshape(-1, rows), (((1,), (1,)), ((), ()))) for v in values]
    # The barrier keeps XLA from folding the transpose back into the products.
    stacked = lax.optimization_barrier(jnp.stack(sums))
    return stacked.transpose(2, 0, 1).reshape(*values[0].shape[:-1], len(values), k)


@_row_sums.def_vmap
def _row_sums_of_many(size: int, batched: list[bool], design: Array, *values: Array) -> Any:
    many = [
        own if has_axis else jnp.broadcast_to(own, (size, *own.shape))
        for own, has_axis in zip(values, batched[1:], strict=True)
    ]
    return (jax.vmap(_row_sums.fun) if batched[0] else _row_sums)(design, *many), True


def _if_seen(rows: Rows, value: PerRow) -> PerRow:
    """A unit that lacks a period may overflow. Padding repeats a real unit, and needs no guard."""
    return value if rows.seen is None else jnp.where(rows.seen, value, 0.0)


def _weighted(rows: Rows, value: Any) -> PerRow:
    return _if_seen(rows, rows.weight * value)


@dataclass(frozen=True)
class Census:
    """X'WX, X'Wy and the number of rows: all that a linear fit needs."""

    def shapes(self, k: int, rows: int) -> Shapes:
        return (k, k), (k,), ()

    def __call__(self, rows: Rows, flags: None, params: None, /) -> tuple[Array, ...]:
        x, weight = rows.design, rows.weight
        count = _row_sums(x, jnp.sign(weight))[0, 0]
        return _row_sums(x, weight * x)[:, 0], _row_sums(x, weight * rows.now[0])[0], count


@dataclass(frozen=True)
class NewtonStep:
    """A GLM's score and Hessian. If odds weight the fit, the score's derivative in them too."""

    family: Family
    weighted: bool
    trim: float | None

    def shapes(self, k: int, rows: int) -> Shapes:
        return (k,), *[(k, k)] * (1 + self.weighted)

    def __call__(self, rows: Rows, mix: Array, params: Array, /) -> tuple[Array, ...]:
        x, weight = rows.design, rows.weight
        # One expression for a level, a change, and a propensity's constant label.
        y = mix[0] * rows.now[0] + mix[2]
        if not self.family.in_levels:
            y += mix[1] * rows.base[0]
        if self.weighted:
            weight = _weighted(rows, odds(params[1] @ x, self.trim))
        index = _if_seen(rows, params[0] @ x)
        score = weight * self.family.residual(y, index)
        matrices = [weight * self.family.curvature(y, index) * x] + [score * x] * self.weighted
        return _row_sums(x, score)[0], *(_row_sums(x, each)[:, 0] for each in matrices)


class Roles(NamedTuple):
    """What a tile's group is to a cell."""

    among: Bool[Any, "*lanes terms"]  # counted in each term
    in_fit: Bool[Any, "*lanes nuisances"]  # in each nuisance's sample
    label: Bool[Any, "*lanes nuisances"]  # in a propensity's `of` group


def _indices(program: Program, rows: Rows, fitted: Float[Array, "nuisances rows"]) -> list[PerRow]:
    learned = iter(() if rows.learned is None else rows.learned)
    return [
        fitted[j] if isinstance(nuisance.model, Family) else next(learned)
        for j, nuisance in enumerate(program.nuisances)
    ]


@dataclass(frozen=True)
class Totals:
    """Each term's weighted total, and its derivatives in the coefficients.

    For each propensity it adds up the odds, their squares, and the rows above `trim` or else above
    the extreme. The sums over one group of the formula are a branch, which other tiles skip.
    """

    program: Program
    derivatives: bool

    @property
    def groups(self) -> list[Group]:
        """Whom each sum is over, in the order of `unpack`."""
        program = self.program
        overlap = [program.nuisances[j].among for j in program.propensities for _ in range(3)]
        derivatives = [program.groups[term] for term, _ in program.depends] * self.derivatives
        return [*program.groups, *overlap, *derivatives]

    @property
    def branches(self) -> dict[Group, list[int]]:
        groups = self.groups
        return {group: [at for at, own in enumerate(groups) if own == group] for group in groups}

    def shapes(self, k: int, rows: int) -> Shapes:
        return tuple((len(sums), k) for sums in self.branches.values())

    def __call__(self, rows: Rows, flags: None, coefficients: Array, /) -> tuple[Array, ...]:
        summands = jax.jit(self._summands)  # traced once; each branch keeps what it uses
        linear = coefficients @ rows.design

        def branch(need: Array, sums: list[int]) -> Array:
            def add_up() -> Array:
                every = summands(rows, linear)
                return _row_sums(rows.design, *(every[at] for at in sums))

            return lax.cond(need, add_up, lambda: jnp.zeros((len(sums), len(rows.design))))

        assert rows.needs is not None
        return tuple(map(branch, rows.needs, self.branches.values()))

    def _summands(self, rows: Rows, linear: Array) -> list[PerRow]:
        program, trim = self.program, self.program.setting.trim
        indices = _indices(program, rows, linear)

        def slopes(j: int) -> list[PerRow]:
            def terms_at(index: PerRow) -> list[Any]:
                return program.terms(rows.now, rows.base, [*indices[:j], index, *indices[j + 1 :]])

            return jax.jvp(terms_at, (indices[j],), (jnp.ones_like(indices[j]),))[1]

        summands = [_weighted(rows, term) for term in program.terms(rows.now, rows.base, indices)]
        for j in program.propensities:
            ratio = _weighted(rows, odds(indices[j], trim))
            high = indices[j] > Logit().link(trim or EXTREME_PROPENSITY)
            summands += [ratio, ratio**2, jnp.where(high, jnp.sign(rows.weight), 0.0)]
        if self.derivatives:
            slope = [slopes(j) for j in range(len(indices))]
            summands += [_weighted(rows, slope[j][term]) for term, j in program.depends]
        return summands

    def needs(self, roles: Roles) -> Bool[np.ndarray, "lanes branches"]:
        member = dict(zip(self.program.groups, roles.among.T, strict=True))
        for j in self.program.propensities:
            member[self.program.nuisances[j].among] = roles.in_fit[:, j] & ~roles.label[:, j]
        return np.column_stack([member[group] for group in self.branches])

    def unpack(self, results: list[Float[np.ndarray, "cells draws sums k"]]) -> list[np.ndarray]:
        """Totals, overlap and derivatives. A total is the sum against the design's intercept."""
        order = np.argsort(np.concatenate(list(self.branches.values())))
        sums, terms = np.concatenate(results, axis=2)[:, :, order], len(self.program.groups)
        overlap_shape = (len(self.program.propensities), 3)
        totals, overlap, slopes = np.split(sums, [terms, terms + np.prod(overlap_shape)], axis=2)
        return [totals[..., 0], overlap[..., 0].reshape(*sums.shape[:2], *overlap_shape), slopes]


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

    @property
    def scored(self) -> list[tuple[int, int]]:
        """The (output, nuisance) pairs in which a fit has an effect."""
        nuisances = range(len(self.program.nuisances) * self.fits_count)
        return [(output, j) for j in nuisances for output in self.program.outputs_of(j)]

    def shapes(self, k: int, rows: int) -> Shapes:
        return ((rows,),) * (self.program.outputs + self.reach)

    def __call__(self, rows: Rows, roles: Roles, params: Any, /) -> tuple[Array, ...]:
        on_totals, coefficients, ends = params
        linear = coefficients @ rows.design
        effects = jax.jit(partial(self._effects, roles, on_totals))  # traced once
        results = effects(rows, linear)
        if self.reach:
            low, high = (tuple(jnp.full_like(rows.weight, v) for v in end) for end in ends)
            top, bottom = (effects(rows._replace(now=n, base=low), linear)[0] for n in (high, low))
            moved = jnp.abs(top - bottom) > 0
            results.append(jnp.where(moved, top - bottom, NO_REACH))
        return tuple(_weighted(rows, result) for result in results)

    def _effects(self, roles: Roles, on_totals: Array, rows: Rows, linear: Array) -> list[Any]:
        program = self.program
        indices = _indices(program, rows, linear)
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


def response(program: Program, nuisance: Nuisance, now: Any, base: Any, label: Any) -> PerRow:
    """What a nuisance is fitted to."""
    if nuisance.variable is None:
        return label.astype(float)
    at = program.variables.index(nuisance.variable)
    if nuisance.period == "change":
        return now[at] - base[at]
    return base[at] if nuisance.period == "base" else now[at]
