"""The totals pass of a refit, which needs neither derivatives nor the overlap."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jidid.estimands.factored import Factored
from jidid.nuisance.families import Linear
from jidid.passes.lane import weighted
from jidid.passes.loop import Rows, in_common
from jidid.passes.totals import Totals


@dataclass(frozen=True)
class DrawnTotals(Totals):
    derivatives: bool = False
    factored: bool = False  # whether the formula can take `Factored` predictions

    @property
    def propensities(self) -> Sequence[int]:
        return ()

    @property
    def common(self) -> Sequence[int]:
        """A cohort's cells in a panel often have one propensity, and one fit of the base period."""
        if not self.program.setting.panel:
            return ()
        nuisances = enumerate(self.program.nuisances)
        return [j for j, each in nuisances if each.variable is None or each.period == "base"]

    def __call__(self, rows: Rows, flags: None, params: Any, /) -> tuple[Array, ...]:
        coefficients, scalars = list(params[0]), params[1]
        for j in self.common:
            coefficients[j] = in_common(coefficients[j])

        def add_up(sums: list[int]) -> Float[Array, "sums 1"]:
            # Each index is a product of its own, so a branch works out only those that it uses.
            indices: list[Any] = [rows.x.indices(own[None])[0] for own in coefficients]
            for j, nuisance in enumerate(self.program.nuisances):
                if self.factored and type(nuisance.model) is Linear:
                    indices[j] = Factored(indices[j], coefficients[j])
            terms = self.program.terms(rows.now, rows.base, indices, scalars)
            return _totals(rows, [terms[at] for at in sums])[:, None]

        assert rows.needs is not None
        return tuple(
            lax.cond(need, partial(add_up, sums), partial(jnp.zeros, (len(sums), 1)))
            for need, sums in zip(rows.needs, self.branches.values(), strict=True)
        )


def _totals(rows: Rows, terms: list[Any]) -> Float[Array, " terms"]:
    """sum_i w_i term_i. Factored terms with the same factor share their sums."""
    by_factor: dict[int, list[Factored]] = {}
    for term in terms:
        if isinstance(term, Factored):
            by_factor.setdefault(id(term.factor), []).append(term)
    known: dict[int, Array] = {}
    for alike in by_factor.values():
        factor = alike[0].factor
        with_offset = [term for term in alike if term.offset is not None]
        weight = rows.weight if factor is None else weighted(rows, factor)
        offsets = [term.offset for term in alike if term.offset is not None]
        of_design, of_offsets = rows.x.sums_beside(weight, offsets)
        known |= {id(term): (of_design * term.coefficients).sum() for term in alike}
        for term, total in zip(with_offset, of_offsets, strict=True):
            known[id(term)] += total
        known[id(factor)] = of_design[0]

    def total_of(term: Any) -> Array:
        if isinstance(term, float) and id(None) in known:
            return term * known[id(None)]
        return known[id(term)] if id(term) in known else weighted(rows, term).sum()

    return jnp.stack(list(map(total_of, terms)))
