"""The totals pass. For each term of a formula, over its group, it adds up

    T = sum_i w_i term(v_i, x_i'b)   and   dT / db.

The formula's blocks turn the totals into a cell's values, and their loadings on terms and scores.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jidid.design.design import Design
from jidid.design.estimator import Estimator
from jidid.estimands.cell import PerRow
from jidid.estimands.groups import Group
from jidid.estimands.program import Program, Scalars
from jidid.estimands.roots import Status
from jidid.influence.block import Block
from jidid.influence.fitted import through_fit
from jidid.nuisance import bordered
from jidid.nuisance.families import Logit
from jidid.passes.failures import Failure
from jidid.passes.lane import Shapes, lane_indices, weighted
from jidid.passes.loop import Rows
from jidid.passes.newton import Fitted
from jidid.passes.nuisances import Nuisances, cell_lanes
from jidid.passes.plan import Plan
from jidid.passes.reasons import why_no_estimate
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.passes.sharing import first_stage_sources
from jidid.passes.unfitted import resting_on_unfitted
from jidid.passes.unknowns import ByDraw, Statuses, find_unknowns, why_not_found
from jidid.runtime.compiled import compiled, in_batches
from jidid.tiles.encoding import Shape

EXTREME_PROPENSITY = 0.99


@dataclass(frozen=True)
class Totals:
    """Each term's weighted total, and its derivatives in the coefficients.

    For each propensity it adds up the odds, their squares, and the rows above `trim` or else above
    the extreme. The sums over one group of the formula are a branch, which other tiles skip.
    """

    program: Program
    derivatives: bool
    reduced_form_only: bool = False
    by_row = False

    @property
    def propensities(self) -> Sequence[int]:
        """Those whose overlap is measured."""
        return self.program.propensities

    @property
    def common(self) -> Sequence[int]:
        """The nuisances whose fits all lanes of a bundle must share."""
        return ()

    @property
    def groups(self) -> list[Group]:
        """Whom each sum is over, in the order of `unpack`."""
        program = self.program
        overlap = [program.nuisances[j].among for j in self.propensities for _ in range(3)]
        derivatives = [program.groups[term] for term, _ in program.depends] * self.derivatives
        return [*program.groups, *overlap, *derivatives]

    @property
    def wanted(self) -> list[int]:
        program, count = self.program, len(self.groups)
        if not self.reduced_form_only:
            return list(range(count))
        terms = program.output_terms[0]
        slopes = enumerate(program.depends * self.derivatives, count - len(program.depends))
        return [*terms, *(at for at, (term, _) in slopes if term in terms)]

    @property
    def branches(self) -> dict[Group, list[int]]:
        groups, wanted = self.groups, self.wanted
        return {groups[at]: [own for own in wanted if groups[own] == groups[at]] for at in wanted}

    def shapes(self, x: Shape, rows: int) -> Shapes:
        return tuple((len(sums), self._columns(x)) for sums in self.branches.values())

    def _columns(self, x: Shape) -> int:
        return x.k if self.derivatives else 1

    def __call__(self, rows: Rows, flags: None, params: Any, /) -> tuple[Array, ...]:
        coefficients, scalars = params
        summands = jax.jit(self._summands)  # traced once; each branch keeps what it uses
        linear = rows.x.of_numbers(coefficients)
        plain = len(self.groups) - len(self.program.depends) * self.derivatives

        def branch(need: Array, sums: list[int]) -> Array:
            def add_up() -> Array:
                every = summands(rows, rows.x.with_levels(linear, coefficients), scalars)
                if not self.derivatives:
                    return rows.x.totals(*(every[at] for at in sums))
                return rows.x.sums(
                    *(every[at] for at in sums), totals_only=sum(at < plain for at in sums)
                )

            shape = len(sums), self._columns(rows.x.shape)
            return lax.cond(need, add_up, lambda: jnp.zeros(shape))

        assert rows.needs is not None
        return tuple(map(branch, rows.needs, self.branches.values()))

    def _summands(self, rows: Rows, linear: list[PerRow], scalars: Scalars) -> list[PerRow]:
        program, trim = self.program, self.program.setting.trim
        indices = lane_indices(program, rows, linear)

        def slopes(j: int) -> list[PerRow]:
            def summands_at(index: PerRow) -> list[Any]:
                moved = [*indices[:j], index, *indices[j + 1 :]]
                return program.summands(rows.now, rows.base, moved, scalars)

            return program.derivative(summands_at, indices[j], jnp.ones_like(indices[j]))

        summands = [
            weighted(rows, term) for term in program.terms(rows.now, rows.base, indices, scalars)
        ]
        for j in self.propensities:
            family = program.nuisances[j].family
            ratio = weighted(rows, family.odds(indices[j], trim))
            high = family.log_odds(indices[j]) > Logit().link(trim or EXTREME_PROPENSITY)
            summands += [ratio, ratio**2, jnp.where(high, jnp.sign(rows.weight), 0.0)]
        if self.derivatives:
            slope = [slopes(j) for j in range(len(indices))]
            summands += [weighted(rows, slope[j][term]) for term, j in program.depends]
        return summands

    def loaded(self, lanes: Lanes, scalars: ByDraw | None) -> Lanes:
        roles = lanes.flags
        member = dict(zip(self.program.groups, roles.among.T, strict=True))
        for j in self.propensities:
            member[self.program.nuisances[j].among] = roles.in_fit[:, j] & ~roles.label[:, j]
        needs = np.column_stack([member[group] for group in self.branches])
        params = lanes.params, None if scalars is None else scalars[lanes.item]
        return lanes._replace(flags=None, params=params, needs=needs)

    def run(
        self, scheduler: Scheduler, lanes: Lanes, scalars: ByDraw | None, cells: int, width: int = 0
    ) -> Float[np.ndarray, "cells draws sums k"]:
        results = scheduler.sums(self, self.loaded(lanes, scalars), cells, width=width)
        sums = np.zeros((cells, scheduler.draws, len(self.groups), scheduler.shape.k))
        for own, result in zip(self.branches.values(), results, strict=True):
            sums[:, :, own, : result.shape[-1]] = result
        return sums

    def unpack(self, sums: Float[np.ndarray, "cells draws sums k"]) -> list[np.ndarray]:
        """Totals, overlap and derivatives. A total is the sum against the design's intercept."""
        terms = len(self.program.groups)
        overlap_shape = (len(self.propensities), 3)
        totals, overlap, slopes = np.split(sums, [terms, terms + np.prod(overlap_shape)], axis=2)
        return [totals[..., 0], overlap[..., 0].reshape(*sums.shape[:2], *overlap_shape), slopes]


@dataclass(frozen=True)
class Split(Nuisances):
    """The cells of one split into folds."""

    values: Float[np.ndarray, "cells outputs"]
    totals: Float[np.ndarray, "cells terms"]
    scalars: Float[np.ndarray, "cells scalars"] | None
    on_totals: Float[np.ndarray, "cells outputs terms"]
    on_scores: Float[np.ndarray, "cells outputs nuisances k"]
    overlap: Float[np.ndarray, "cells propensities 3"]


class Summed(NamedTuple):
    """The cells' sums, at the solution of their unknowns."""

    sums: Float[np.ndarray, "cells draws sums k"]
    scalars: ByDraw | None
    statuses: Statuses
    unfitted: list[tuple[int, Bool[np.ndarray, " draws"], Failure]]

    @property
    def failed(self) -> Bool[np.ndarray, "cells draws"]:
        failed = (self.statuses != Status.FOUND).any(-1)
        for cell, draws, _ in self.unfitted:
            failed[cell] |= draws
        return failed


def add_up(
    kernel: Totals,
    nuisances: Nuisances,
    design: Design,
    start: Float[np.ndarray, "cells scalars"] | None,
    skipped: Collection[int],
) -> Summed:
    """One pass over the cells, after as many as their unknowns take. Draws start from `start`."""
    program, scheduler, plan = kernel.program, nuisances.scheduler, nuisances.plan
    cells, lanes = len(design.cells), nuisances.lanes(skipped, kernel.common)
    width = scheduler.width(lanes)  # kept as cells drop out, so that the kernel is too

    def totals_at(scalars: ByDraw | None, left_out: Collection[int], shift: Any = 0.0) -> ByDraw:
        coefficients = nuisances.fitted.coefficients + shift
        some = cell_lanes(plan, coefficients, nuisances.predictions, left_out, kernel.common)
        return kernel.unpack(kernel.run(scheduler, some, scalars, cells, width))[0]

    scalars = None if start is None else start[:, None].repeat(scheduler.draws, 1)
    statuses = np.zeros((cells, scheduler.draws, 0), int)
    if scalars is not None and program.unknowns:
        device = scheduler.hardware.device
        scalars, statuses = find_unknowns(program, totals_at, scalars, skipped, device)
    sums, unfitted = kernel.run(scheduler, lanes, scalars, cells, width), []
    if plan.restricted:

        def shifted(shift: Any, left_out: Collection[int]) -> ByDraw:
            return totals_at(scalars, left_out, shift)

        totals, moments = kernel.unpack(sums)[0], nuisances.moments
        unfitted = list(
            resting_on_unfitted(program, design, plan, moments, totals, shifted, skipped)
        )
    return Summed(sums, scalars, statuses, unfitted)


def total_cells(nuisances: Nuisances, design: Design, estimator: Estimator) -> Split:
    program, failures = estimator.program, dict(nuisances.failures)
    kernel = Totals(program, estimator.method.fits_count)
    source = first_stage_sources(design, estimator, failures)
    shares = source != np.arange(len(source))
    skipped = [*failures, *np.flatnonzero(shares)]
    summed = add_up(
        kernel, nuisances, design, program.first_scalars(design.cells.component), skipped
    )
    sums = summed.sums[source]
    if shares.any():
        rest = replace(kernel, reduced_form_only=True)
        lanes = nuisances.lanes(np.flatnonzero(~shares).tolist())
        own = np.ix_(shares, [0], rest.wanted)
        sums[own] = rest.run(nuisances.scheduler, lanes, summed.scalars, len(source))[own]
    totals, overlap, derivatives = (each[:, 0] for each in kernel.unpack(sums))
    scalars = None if summed.scalars is None else summed.scalars[:, 0]
    outputs = combine(program, totals, scalars, nuisances.scheduler.hardware.device)

    parts = outputs.value, outputs.influence, derivatives
    finite = np.all([np.isfinite(part).all(tuple(range(1, part.ndim))) for part in parts], axis=0)
    live, unfitted = finite & ~summed.failed[:, 0], {cell: why for cell, _, why in summed.unfitted}
    for cell in set(np.flatnonzero(~live).tolist()) - failures.keys():
        sums_of_cell = totals[cell], overlap[cell], derivatives[cell]
        known = unfitted.get(cell), why_not_found(program, summed.statuses[cell, 0])
        failures[cell] = why_no_estimate(program, *sums_of_cell, *known)
    on_totals = np.where(live[:, None, None], outputs.influence, 0.0)
    slopes = np.where(live[:, None, None], derivatives, 0.0)
    return Split(
        **vars(replace(nuisances, failures=failures)),
        values=np.where(live[:, None], outputs.value, 0.0),
        totals=totals,
        scalars=scalars,
        on_totals=on_totals,
        on_scores=_on_scores(program, nuisances.plan, nuisances.fitted, on_totals, slopes),
        overlap=overlap,
    )


@compiled(static=1)
def combine_cells(
    program: Program, totals: Float[Array, "cells terms"], scalars: Any
) -> list[Array]:
    return jax.tree.leaves(jax.vmap(program.combine)(totals, scalars))


def combine(
    program: Program,
    totals: Float[np.ndarray, "cells terms"],
    scalars: Float[np.ndarray, "cells scalars"] | None,
    device: Any,
) -> Block:
    return Block(*in_batches(partial(combine_cells, program, device=device), totals, scalars))


def _on_scores(
    program: Program,
    plan: Plan,
    fitted: Fitted,
    on_totals: Float[np.ndarray, "cells outputs terms"],
    derivatives: Float[np.ndarray, "cells depends k"],
) -> Float[np.ndarray, "cells outputs nuisances k"]:
    """The chain rule backwards: from the totals to the coefficients, and on to the scores."""
    cells, outputs, _ = on_totals.shape
    effect = np.zeros((cells, outputs, len(program.nuisances), derivatives.shape[-1]))
    if not derivatives.size:
        return effect
    for at, (term, j) in enumerate(program.depends):
        effect[:, :, j] += on_totals[:, :, term, None] * derivatives[:, None, at]
    fit = np.zeros((cells, len(program.nuisances)), int)
    fit[plan.cell] = plan.fit
    for j, nuisance in reversed(list(enumerate(program.nuisances))):
        effect[:, :, j] = through_fit(effect[:, :, j], partial(fitted.solve, fit[:, j]))
        if nuisance.weighted_by is not None:
            parent = program.nuisances.index(nuisance.weighted_by)
            for cell, own in enumerate(fit[:, j].tolist()):
                if own in fitted.score_by_odds:
                    effect[cell, :, parent] += bordered.times(
                        fitted.score_by_odds[own][0], effect[cell, :, j].T
                    ).T
    return effect
