"""The influence pass. Row i moves an output, per unit of log weight, by

    w_i (sum_terms a_t term_t(i) + sum_fits c_j'x_i residual_j(i)),

with the loadings a and c of the totals pass.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jidid.design.design import Design
from jidid.estimands.cell import PerRow
from jidid.estimands.program import Program, Scalars
from jidid.passes.lane import Shapes, in_sample, lane_indices, response, weighted
from jidid.passes.loop import Rows
from jidid.passes.plan import Roles
from jidid.passes.response import NO_RESPONSE, Slope, as_slope, low_and_high
from jidid.passes.schedule import Lanes
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.tiles.encoding import Shape


@dataclass(frozen=True)
class Influence:
    """Each row's effect on each output: its terms and its scores, times their loadings.

    Its parameters are the outputs' influence on the totals; a matrix of coefficients: the
    nuisances' own, then the outputs' influence on the scores, in the order of `scored`; a low and
    a high value of each variable; and the cell's scalars. `with_response` adds the results
    of `_responses`.
    """

    program: Program
    fits_count: bool
    with_response: bool = False
    shared: bool = False  # whether some lanes leave their first stage to others
    by_row = True

    @property
    def scored(self) -> list[tuple[int, int]]:
        """The (output, nuisance) pairs in which a fit has an effect."""
        nuisances = range(len(self.program.nuisances) * self.fits_count)
        return [(output, j) for j in nuisances for output in self.program.outputs_of(j)]

    @property
    def slope(self) -> Slope | None:
        return as_slope(self.program) if self.with_response else None

    def shapes(self, x: Shape, rows: int) -> Shapes:
        results = self.program.outputs + self.with_response
        if (slope := self.slope) is not None:
            results += 1 + len(slope.terms) + len(slope.outcome_terms)
        return ((rows,),) * results

    def __call__(self, rows: Rows, roles: Roles, params: Any, /) -> tuple[Array, ...]:
        on_totals, coefficients, ends, scalars = params
        linear = rows.x.indices(coefficients)
        effects = jax.jit(partial(self._effects, roles, on_totals, scalars))  # traced once
        results = effects(rows, linear)
        if self.shared:
            assert rows.needs is not None
            results[1] = lax.cond(
                rows.needs[0], lambda: effects(rows, linear)[1], lambda: jnp.zeros_like(results[0])
            )
        if self.with_response:
            results += self._responses(rows, roles, linear, ends, scalars, effects)
        return tuple(rows.x.written(weighted(rows, result)) for result in results)

    def loaded(
        self,
        lanes: Lanes,
        on_totals: np.ndarray,
        on_scores: np.ndarray,
        scalars: np.ndarray | None,
        design: Design,
    ) -> Lanes:
        output, j = np.array(self.scored, int).reshape(-1, 2).T
        of_lane, ends = (lanes.item, None), low_and_high(design, self.program)
        coefficients = np.concatenate([lanes.params, on_scores[:, output, j][of_lane]], axis=2)
        own = None if scalars is None else scalars[of_lane]
        return lanes._replace(params=(on_totals[of_lane], coefficients, ends[of_lane], own))

    def _responses(
        self,
        rows: Rows,
        roles: Roles,
        linear: list[PerRow],
        ends: Float[Array, "2 variables"],
        scalars: Scalars,
        effects: Callable[[Rows, list[PerRow]], list[PerRow]],
    ) -> list[Any]:
        """How far the first output moves as each row's outcome rises from low to high.

        A slope's rows can pull opposite ways within a cluster, and would cancel in its sum. So for
        a slope there follow the response's absolute value, the row's terms, and the terms' response
        to the outcome moving the way that raises the estimate.
        """
        slope, variables = self.slope, self.program.variables
        # A variable that picks a regression's rows must go on picking the same ones.
        kept = {nuisance.where for nuisance in self.program.nuisances}
        moved = set(variables) - kept if slope is None else {slope.outcome}

        def at(end: Float[Array, " variables"], actual: tuple[PerRow, ...]) -> tuple[PerRow, ...]:
            return tuple(
                jnp.full_like(column, value) if name in moved else column
                for name, column, value in zip(variables, actual, end, strict=True)
            )

        low, high = (
            rows._replace(now=at(end, rows.now), base=at(ends[0], rows.base)) for end in ends
        )
        rise = effects(high, linear)[0] - effects(low, linear)[0]
        response = jnp.where(jnp.abs(rise) > 0, rise, NO_RESPONSE)
        if slope is None:
            return [response]
        terms, below, above = (
            self._terms(roles, each, linear, scalars) for each in (rows, low, high)
        )
        return [
            response,
            jnp.abs(response),
            *(terms[t] for t in slope.terms),
            *(jnp.sign(response) * (above[t] - below[t]) for t in slope.outcome_terms),
        ]

    def _terms(self, roles: Roles, rows: Rows, linear: list[PerRow], scalars: Scalars) -> list[Any]:
        """What each row adds to each total, per unit of weight."""
        indices = lane_indices(self.program, rows, linear)
        terms = self.program.terms(rows.now, rows.base, indices, scalars)
        return [jnp.where(roles.among[at], term, 0.0) for at, term in enumerate(terms)]

    def _effects(
        self, roles: Roles, on_totals: Array, scalars: Scalars, rows: Rows, linear: list[PerRow]
    ) -> list[Any]:
        program = self.program
        indices = lane_indices(program, rows, linear)
        terms = self._terms(roles, rows, linear, scalars)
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
                score *= nuisance.weighted_by.family.odds(indices[parent], program.setting.trim)
            in_fit = in_sample(program, nuisance, rows.now, rows.base, roles.in_fit[j])
            effects[output] += jnp.where(in_fit, score, 0.0) * linear[at]
        return effects


def influence_lanes(
    solution: Solution, split: Split, *, with_response: bool
) -> tuple[Influence, Lanes]:
    kernel = Influence(solution.program, solution.estimator.method.fits_count, with_response)
    lanes = split.lanes(solution.failures)
    loadings = split.on_totals, split.on_scores
    return kernel, kernel.loaded(lanes, *loadings, split.scalars, solution.design)
