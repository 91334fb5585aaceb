"""What the kernels share: sums over a tile's rows, and a lane's weights, indices and responses."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jidid.estimands.cell import PerRow
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.program import Program
from jidid.nuisance.families import Family
from jidid.passes.loop import Rows

Shapes = tuple[tuple[int, ...], ...]


@jax.custom_batching.custom_vmap
def row_sums(design: Float[Array, "k rows"], *values: Float[Array, "*each rows"]) -> Array:
    """sum_i values_i x_i for each of the values, stacked, with all lanes and draws in one product.

    XLA's CPU back end runs this form at twice the speed of the one that vmap would make.
    """
    k, rows = design.shape
    sums = [lax.dot_general(design, v.reshape(-1, rows), (((1,), (1,)), ((), ()))) for v in values]
    # The barrier keeps XLA from folding the transpose back into the products.
    stacked = lax.optimization_barrier(jnp.stack(sums))
    return stacked.transpose(2, 0, 1).reshape(*values[0].shape[:-1], len(values), k)


@row_sums.def_vmap
def _row_sums_of_many(size: int, batched: list[bool], design: Array, *values: Array) -> Any:
    many = [
        own if has_axis else jnp.broadcast_to(own, (size, *own.shape))
        for own, has_axis in zip(values, batched[1:], strict=True)
    ]
    return (jax.vmap(row_sums.fun) if batched[0] else row_sums)(design, *many), True


def if_seen(rows: Rows, value: PerRow) -> PerRow:
    """A unit that lacks a period may overflow. Padding repeats a real unit, and needs no guard."""
    return value if rows.seen is None else jnp.where(rows.seen, value, 0.0)


def weighted(rows: Rows, value: Any) -> PerRow:
    return if_seen(rows, rows.weight * value)


def lane_indices(
    program: Program, rows: Rows, fitted: Float[Array, "nuisances rows"]
) -> list[PerRow]:
    learned = iter(() if rows.learned is None else rows.learned)
    return [
        fitted[j] if isinstance(nuisance.model, Family) else next(learned)
        for j, nuisance in enumerate(program.nuisances)
    ]


def response(program: Program, nuisance: Nuisance, now: Any, base: Any, label: Any) -> PerRow:
    """What a nuisance is fitted to."""
    if nuisance.variable is None:
        return label.astype(float)
    at = program.variables.index(nuisance.variable)
    if nuisance.period == "change":
        return now[at] - base[at]
    return base[at] if nuisance.period == "base" else now[at]
