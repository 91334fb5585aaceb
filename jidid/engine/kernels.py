"""What each pass computes for one tile and one lane."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jidid.engine.loop import Rows
from jidid.estimands.cell import Nuisance, PerRow
from jidid.estimands.program import Program
from jidid.nuisance.families import Family, Logit, odds
from jidid.nuisance.glm import score_and_hessian

Shapes = tuple[tuple[int, ...], ...]

EXTREME_PROPENSITY = 0.99


@dataclass(frozen=True)
class Census:
    """X'WX, X'Wy and the number of rows: all that a linear fit needs."""

    def shapes(self, k: int, rows: int) -> Shapes:
        return (k, k), (k,), ()

    def __call__(self, rows: Rows, flags: None, params: None) -> tuple[Array, ...]:
        x, weight = rows.design, rows.weight
        return x @ (weight * x).T, x @ (weight * rows.now[0]), (weight != 0).sum(dtype=float)


@dataclass(frozen=True)
class NewtonStep:
    """A GLM's score and Hessian. If odds weight the fit, the score's derivative in them too."""

    family: Family
    weighted: bool
    trim: float | None

    def shapes(self, k: int, rows: int) -> Shapes:
        return (k,), *[(k, k)] * (1 + self.weighted)

    def __call__(self, rows: Rows, mix: Array, params: Array) -> tuple[Array, ...]:
        x, weight, coefficients = rows.design, rows.weight, params[0]
        # One expression for a level, a change, and a propensity's constant label.
        y = mix[0] * rows.now[0] + mix[2]
        if not self.family.in_levels:
            y += mix[1] * rows.base[0]
        if not self.weighted:
            return score_and_hessian(self.family, x, y, weight, coefficients)
        weight = jnp.where(weight != 0, weight * odds(params[1] @ x, self.trim), 0.0)
        scores = jnp.where(weight != 0, weight * self.family.residual(y, coefficients @ x), 0.0)
        return *score_and_hessian(self.family, x, y, weight, coefficients), x @ (scores * x).T


class Roles(NamedTuple):
    """What a tile's group is to a cell."""

    among: Bool[Any, "*lanes terms"]  # counted in each term
    in_fit: Bool[Any, "*lanes nuisances"]  # in each nuisance's sample
    label: Bool[Any, "*lanes nuisances"]  # in a propensity's `of` group


def _indices(program: Program, rows: Rows, coefficients: Float[Array, "j k"]) -> list[PerRow]:
    learned = iter(() if rows.learned is None else rows.learned)
    return [
        coefficients[j] @ rows.design if isinstance(nuisance.model, Family) else next(learned)
        for j, nuisance in enumerate(program.nuisances)
    ]


def _weighted(rows: Rows, member: Array, value: Any) -> PerRow:
    """A select and not a product, since rows outside the group may overflow."""
    return jnp.where(member & (rows.weight != 0), rows.weight * value, 0.0)


@dataclass(frozen=True)
class Totals:
    """Each term's weighted total, its derivatives in the coefficients, and sums on overlap."""

    program: Program
    derivatives: bool

    def shapes(self, k: int, rows: int) -> Shapes:
        totals, overlap = (len(self.program.groups),), (len(self.program.propensities), 3)
        return totals, (len(self.program.depends) * self.derivatives, k), overlap

    def __call__(self, rows: Rows, roles: Roles, coefficients: Array) -> tuple[Array, ...]:
        program = self.program
        indices = _indices(program, rows, coefficients)

        def slopes(j: int) -> list[PerRow]:
            def terms_at(index: PerRow) -> list[Any]:
                return program.terms(rows.now, rows.base, [*indices[:j], index, *indices[j + 1 :]])

            return jax.jvp(terms_at, (indices[j],), (jnp.ones_like(indices[j]),))[1]

        terms = program.terms(rows.now, rows.base, indices)
        summands = [_weighted(rows, roles.among[at], term) for at, term in enumerate(terms)]
        if self.derivatives:
            slope = {j: slopes(j) for j in range(len(indices))}
            summands += [
                _weighted(rows, roles.among[at], slope[j][at]) for at, j in program.depends
            ]
        for j in program.propensities:
            summands += _overlap(rows, roles, j, indices[j], program.setting.trim)
        # One matrix product does every sum, since the design's first row is the intercept.
        design = rows.design if self.derivatives else rows.design[:1]
        sums = jnp.stack(summands) @ design.T
        end = len(summands) - 3 * len(program.propensities)
        derivatives = sums[len(terms) : end].reshape(-1, len(rows.design))
        return sums[: len(terms), 0], derivatives, sums[end:, 0].reshape(-1, 3)


def _overlap(rows: Rows, roles: Roles, j: int, index: PerRow, trim: float | None) -> list[PerRow]:
    """The controls' odds and their squares; and the rows trimmed, or else those that are extreme."""
    member = roles.in_fit[j] & (rows.weight != 0)
    control = member & ~roles.label[j]
    ratio = jnp.where(control, odds(index, trim), 0.0)
    high = index > Logit().link(trim or EXTREME_PROPENSITY)
    return [ratio, ratio**2, (high & (control if trim else member)).astype(float)]


class Loadings(NamedTuple):
    """A cell's outputs, with their influence in the basis of its totals and its models' scores."""

    coefficients: Float[Any, "*lanes nuisances k"]
    on_totals: Float[Any, "*lanes outputs terms"]
    on_scores: Float[Any, "*lanes outputs nuisances k"] | None


@dataclass(frozen=True)
class Influence:
    """Each row's effect on each output: its terms and its scores, times their loadings."""

    program: Program

    def shapes(self, k: int, rows: int) -> Shapes:
        return ((self.program.outputs, rows),)

    def __call__(self, rows: Rows, roles: Roles, loadings: Loadings) -> tuple[Array, ...]:
        program = self.program
        indices = _indices(program, rows, loadings.coefficients)
        terms = program.terms(rows.now, rows.base, indices)
        terms = [jnp.where(roles.among[at], term, 0.0) for at, term in enumerate(terms)]
        effects = [
            sum(loadings.on_totals[output, at] * terms[at] for at in used)
            for output, used in enumerate(program.output_terms)
        ]
        if loadings.on_scores is not None:
            for j, nuisance in enumerate(program.nuisances):
                y = response(program, nuisance, rows.now, rows.base, roles.label[j])
                score = nuisance.family.residual(y, indices[j])
                if nuisance.weighted_by is not None:
                    parent = program.nuisances.index(nuisance.weighted_by)
                    score *= odds(indices[parent], program.setting.trim)
                score = jnp.where(roles.in_fit[j], score, 0.0)
                for output in program.outputs_of(j):
                    effects[output] += score * (loadings.on_scores[output, j] @ rows.design)
        return (jnp.stack([_weighted(rows, jnp.bool_(True), effect) for effect in effects]),)


def response(program: Program, nuisance: Nuisance, now: Any, base: Any, label: Any) -> PerRow:
    """What a nuisance is fitted to."""
    if nuisance.variable is None:
        return label.astype(float)
    at = program.variables.index(nuisance.variable)
    if nuisance.period == "change":
        return now[at] - base[at]
    return base[at] if nuisance.period == "base" else now[at]
