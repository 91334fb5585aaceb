"""The totals pass. For each term of a formula, over its group, it adds up

    T = sum_i w_i term(v_i, x_i'b)   and   dT / db.

The formula's blocks turn the totals into a cell's values, and their loadings on terms and scores.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jidid.design.design import Design
from jidid.design.estimator import Estimator
from jidid.estimands.cell import PerRow
from jidid.estimands.groups import Group
from jidid.estimands.program import Program
from jidid.influence.block import Block
from jidid.influence.fitted import through_fit
from jidid.nuisance import bordered
from jidid.nuisance.families import Logit
from jidid.passes.lane import Shapes, lane_indices, weighted
from jidid.passes.loop import Rows
from jidid.passes.newton import Fitted
from jidid.passes.nuisances import Nuisances
from jidid.passes.plan import Plan
from jidid.passes.scheduler import Lanes, Scheduler
from jidid.passes.sharing import first_stage_sources
from jidid.runtime.compiled import compiled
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
    def groups(self) -> list[Group]:
        """Whom each sum is over, in the order of `unpack`."""
        program = self.program
        overlap = [program.nuisances[j].among for j in program.propensities for _ in range(3)]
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
        return tuple((len(sums), x.k) for sums in self.branches.values())

    def __call__(self, rows: Rows, flags: None, coefficients: Array, /) -> tuple[Array, ...]:
        summands = jax.jit(self._summands)  # traced once; each branch keeps what it uses
        linear = rows.x.of_numbers(coefficients)
        plain = len(self.groups) - len(self.program.depends) * self.derivatives

        def branch(need: Array, sums: list[int]) -> Array:
            def add_up() -> Array:
                every = summands(rows, rows.x.with_levels(linear, coefficients))
                return rows.x.sums(
                    *(every[at] for at in sums), totals_only=sum(at < plain for at in sums)
                )

            return lax.cond(need, add_up, lambda: jnp.zeros((len(sums), rows.x.shape.k)))

        assert rows.needs is not None
        return tuple(map(branch, rows.needs, self.branches.values()))

    def _summands(self, rows: Rows, linear: list[PerRow]) -> list[PerRow]:
        program, trim = self.program, self.program.setting.trim
        indices = lane_indices(program, rows, linear)

        def slopes(j: int) -> list[PerRow]:
            def terms_at(index: PerRow) -> list[Any]:
                return program.terms(rows.now, rows.base, [*indices[:j], index, *indices[j + 1 :]])

            ones = jnp.ones_like(indices[j])
            if not program.reverse_only:
                return jax.jvp(terms_at, (indices[j],), (ones,))[1]
            # A row's term depends on its own index alone, so its slope is that of the term's sum.
            return [
                jax.grad(lambda index, term=term: (ones * terms_at(index)[term]).sum())(indices[j])
                for term in range(len(program.groups))
            ]

        summands = [weighted(rows, term) for term in program.terms(rows.now, rows.base, indices)]
        for j in program.propensities:
            family = program.nuisances[j].family
            ratio = weighted(rows, family.odds(indices[j], trim))
            high = family.log_odds(indices[j]) > Logit().link(trim or EXTREME_PROPENSITY)
            summands += [ratio, ratio**2, jnp.where(high, jnp.sign(rows.weight), 0.0)]
        if self.derivatives:
            slope = [slopes(j) for j in range(len(indices))]
            summands += [weighted(rows, slope[j][term]) for term, j in program.depends]
        return summands

    def branched(self, lanes: Lanes) -> Lanes:
        roles = lanes.flags
        member = dict(zip(self.program.groups, roles.among.T, strict=True))
        for j in self.program.propensities:
            member[self.program.nuisances[j].among] = roles.in_fit[:, j] & ~roles.label[:, j]
        needs = np.column_stack([member[group] for group in self.branches])
        return lanes._replace(flags=None, needs=needs)

    def run(
        self, scheduler: Scheduler, lanes: Lanes, cells: int
    ) -> Float[np.ndarray, "cells draws sums k"]:
        results = scheduler.sums(self, self.branched(lanes), cells)
        sums = np.zeros((cells, scheduler.draws, len(self.groups), scheduler.shape.k))
        for own, result in zip(self.branches.values(), results, strict=True):
            sums[:, :, own] = result
        return sums

    def unpack(self, sums: Float[np.ndarray, "cells draws sums k"]) -> list[np.ndarray]:
        """Totals, overlap and derivatives. A total is the sum against the design's intercept."""
        terms = len(self.program.groups)
        overlap_shape = (len(self.program.propensities), 3)
        totals, overlap, slopes = np.split(sums, [terms, terms + np.prod(overlap_shape)], axis=2)
        return [totals[..., 0], overlap[..., 0].reshape(*sums.shape[:2], *overlap_shape), slopes]


@dataclass(frozen=True)
class Split(Nuisances):
    """The cells of one split into folds."""

    values: Float[np.ndarray, "cells outputs"]
    totals: Float[np.ndarray, "cells terms"]
    on_totals: Float[np.ndarray, "cells outputs terms"]
    on_scores: Float[np.ndarray, "cells outputs nuisances k"]
    overlap: Float[np.ndarray, "cells propensities 3"]


def total_cells(nuisances: Nuisances, design: Design, estimator: Estimator) -> Split:
    program, failures = estimator.program, dict(nuisances.failures)
    kernel = Totals(program, estimator.method.fits_count)
    source = first_stage_sources(design, estimator, failures)
    shares = source != np.arange(len(source))
    skipped = [*failures, *np.flatnonzero(shares)]
    sums = kernel.run(nuisances.scheduler, nuisances.lanes(skipped), len(source))[source]
    if shares.any():
        rest = replace(kernel, reduced_form_only=True)
        lanes = nuisances.lanes(np.flatnonzero(~shares).tolist())
        own = np.ix_(shares, [0], rest.wanted)
        sums[own] = rest.run(nuisances.scheduler, lanes, len(source))[own]
    totals, overlap, derivatives = (each[:, 0] for each in kernel.unpack(sums))
    outputs = combine(program, totals, nuisances.scheduler.hardware.device)
    finite = np.isfinite(outputs.value).all(1) & np.isfinite(outputs.influence).all((1, 2))
    for cell in np.flatnonzero(~finite).tolist():
        failures.setdefault(cell, _why_not_finite(overlap[cell]) or program.estimand._not_finite)
    on_totals = np.where(finite[:, None, None], outputs.influence, 0.0)
    slopes = np.nan_to_num(derivatives)
    return Split(
        **vars(replace(nuisances, failures=failures)),
        values=np.where(finite[:, None], outputs.value, 0.0),
        totals=totals,
        on_totals=on_totals,
        on_scores=_on_scores(program, nuisances.plan, nuisances.fitted, on_totals, slopes),
        overlap=overlap,
    )


def _why_not_finite(overlap: Float[np.ndarray, "propensities 3"]) -> str:
    if not np.isfinite(overlap).all():
        return "no overlap: a control's propensity is 1"
    if (overlap[:, 0] == 0).any():
        return "no overlap: every control is trimmed, or has propensity 0"
    return ""


@compiled(static=1)
def combine_cells(program: Program, totals: Float[Array, "cells terms"]) -> list[Array]:
    return jax.tree.leaves(jax.vmap(program.combine)(totals))


def combine(program: Program, totals: Float[np.ndarray, "cells terms"], device: Any) -> Block:
    """In batches of one size, so that one compiled function serves every study."""
    size = 256
    padded = np.ones((-(-len(totals) // size), size, totals.shape[1]))
    padded.reshape(-1, totals.shape[1])[: len(totals)] = totals
    batches = [combine_cells(program, batch, device=device) for batch in padded]
    return Block(*(np.concatenate(parts)[: len(totals)] for parts in zip(*batches, strict=True)))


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
