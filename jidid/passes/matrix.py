"""A tile's design matrix X inside a kernel. A category is looked up and summed by level."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt16, UInt32

from jidid.estimands.cell import PerRow
from jidid.runtime.sums import add_at
from jidid.tiles.encoding import Shape

_FEW_VECTORS = 4
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds"}


@jax.custom_batching.custom_vmap
def row_sums(design: Float[Array, "k rows"], *values: Float[Array, "*each rows"]) -> Array:
    """sum_i values_i x_i for each of the values, stacked, with all lanes and draws in one product.

    XLA's CPU back end runs this form at twice the speed of the one that vmap would make.
    """
    k, rows = design.shape
    flat = [each.reshape(-1, rows) for each in values]
    sums = jnp.stack([lax.dot_general(design, each, (((1,), (1,)), ((), ()))) for each in flat])
    if len(flat[0]) > 1:  # keep XLA from folding the transpose back into the products
        sums = lax.optimization_barrier(sums)
    return sums.transpose(2, 0, 1).reshape(*values[0].shape[:-1], len(values), k)


@row_sums.def_vmap
def _row_sums_of_many(size: int, batched: list[bool], design: Array, *values: Array) -> Any:
    if not any(batched[1:]):  # then the lanes' designs are one tall design
        sums = row_sums(design.reshape(-1, design.shape[-1]), *values)
        return jnp.moveaxis(sums.reshape(*sums.shape[:-1], size, -1), -2, 0), True
    many = [
        own if has_axis else jnp.broadcast_to(own, (size, *own.shape))
        for own, has_axis in zip(values, batched[1:], strict=True)
    ]
    return (_row_sums_by_lane if batched[0] else row_sums)(design, *many), True


def _row_sums_by_lane(design: Float[Array, "lanes k rows"], *values: Array) -> Array:
    """A few products of matrices with vectors are quicker than one of small matrices."""
    each = values[0].shape[1:-1]
    if len(each) == 1 and each[0] <= _FEW_VECTORS:
        vectors = [[own[:, at] for own in values] for at in range(each[0])]
        return jnp.stack([jax.vmap(row_sums.fun)(design, *own) for own in vectors], axis=1)
    return jax.vmap(row_sums.fun)(design, *values)


class Matrix(eqx.Module):
    numbers: Float[Array, "numbers rows"]
    codes: UInt16[Array, "categories rows"] | None
    shape: Shape = eqx.field(static=True)
    abreast: bool = eqx.field(static=True)  # whether many tiles run at once, as on a GPU
    draws: int = eqx.field(static=True, default=1)  # that run at once
    multiplier: PerRow | None = None  # a draw's weights, if every sum is still to be given them

    def written(self, value: Array) -> Array:
        """The same value, worked out in a loop of its own.

        On a CPU, a loop that also looks up, joins or transposes arrays takes one row at a time, and
        so would the arithmetic that XLA fused with it.
        """
        return value if self.abreast else lax.optimization_barrier(value)

    def indices(self, coefficients: Float[Array, "models k"]) -> list[PerRow]:
        """X b, for each model."""
        return self.with_levels(self.of_numbers(coefficients), coefficients)

    def of_numbers(self, coefficients: Float[Array, "models k"]) -> Float[Array, "models rows"]:
        return coefficients[:, : self.shape.numbers] @ self.numbers

    def with_levels(
        self, partial: Float[Array, "models rows"], coefficients: Float[Array, "models k"]
    ) -> list[PerRow]:
        if self.codes is None:
            return list(partial)
        return [
            self.written(sum((own.at[c].get(**_IN_BOUNDS) for c in self._categories()), index))
            for index, own in zip(partial, coefficients, strict=True)
        ]

    def sums(self, *values: PerRow, totals_only: int = 0) -> Float[Array, "values k"]:
        """X'v, for each of the values. The first few may need the intercept's sum alone."""
        parts = []
        if totals_only:
            ones = self.written(jnp.ones((1, self.numbers.shape[1])))
            totals = row_sums(ones, *map(self._multiplied, values[:totals_only]))
            parts.append(jnp.pad(totals, [(0, 0), (0, self.shape.k - 1)]))
        if values := values[totals_only:]:
            if self.multiplier is None:
                sums = row_sums(self.numbers, *values)
            else:
                sums = jnp.vstack([row_sums(self.numbers * v, self.multiplier) for v in values])
            if self.codes is not None:
                sums = jnp.hstack([sums, self._by_level(jnp.stack([*map(self.written, values)]))])
            parts.append(sums)
        return jnp.vstack(parts)

    def sums_beside(
        self, value: PerRow, columns: Sequence[PerRow]
    ) -> tuple[Float[Array, " k"], Float[Array, " columns"]]:
        """X'v, and the same for some more columns, in one product."""
        assert self.multiplier is None
        sums = row_sums(jnp.vstack([self.numbers, *columns]), value)[0]
        of_numbers, of_columns = jnp.split(sums, [self.shape.numbers])
        return jnp.append(of_numbers, self._by_level(value[None])), of_columns

    def totals(self, *values: PerRow) -> Float[Array, "values 1"]:
        """The first column of `sums`."""
        return jnp.stack([self.written(self._multiplied(each)).sum() for each in values])[:, None]

    def count(self, weight: PerRow) -> Float[Array, ""]:
        """The rows that have any weight."""
        return self.written(jnp.sign(self._multiplied(weight))).sum()

    def products(self, weight: PerRow) -> Float[Array, " products"]:
        """X'WX, as `Shape.matrix` takes it."""
        weighted = weight * self.numbers
        if self.multiplier is None and 2 * self.draws <= self.shape.numbers + 1:
            sums = row_sums(self.numbers, weighted)[:, 0]
        else:
            sums = self._products_by_pairs(weight)
        if self.codes is None:
            return sums.ravel()
        sums = jnp.hstack([sums, self._by_level(weighted)])
        numbers, border = self.shape.numbers, self.shape.border
        pairs = jnp.zeros(self.shape.products - sums.size)
        for low, high in combinations(self._categories(numbers), 2):
            pairs = self._added(pairs, high * (border - numbers) + low, weight)
        return jnp.concatenate([sums.ravel(), pairs])

    def _products_by_pairs(self, weight: PerRow) -> Float[Array, "numbers numbers"]:
        """Each pair of numbers is multiplied once, for all draws."""
        first, second = np.triu_indices(self.shape.numbers)
        pairs = self.numbers[first] * self.numbers[second]
        if self.multiplier is not None:
            pairs, weight = pairs * weight, self.multiplier
        pair = np.zeros((self.shape.numbers,) * 2, int)
        pair[first, second] = pair[second, first] = np.arange(len(first))
        return row_sums(pairs, weight)[0, pair]

    def _multiplied(self, values: Float[Array, "*n rows"]) -> Float[Array, "*n rows"]:
        return values if self.multiplier is None else values * self.multiplier

    def _added(
        self, sums: Float[Array, "*n levels"], codes: Array, values: Float[Array, "*n rows"]
    ) -> Float[Array, "*n levels"]:
        values = self._multiplied(values)
        if self.abreast:
            return add_at(sums.T, codes, values.T).T
        return sums.at[..., codes].add(values, **_IN_BOUNDS)  # one row after another

    def _categories(self, first: int = 0) -> Sequence[UInt32[Array, " rows"]]:
        return () if self.codes is None else jnp.unstack(self.codes.astype(np.uint32) - first)

    def _by_level(self, values: Float[Array, "n rows"]) -> Float[Array, "n levels"]:
        sums = jnp.zeros((len(values), self.shape.k - self.shape.numbers))
        values = self.written(values)
        for codes in self._categories(self.shape.numbers):
            sums = self._added(sums, codes, values)
        return sums
