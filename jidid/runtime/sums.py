"""Adding values to places in an array, in an order that is the same in every run.

A GPU's own scatter adds with whichever thread comes first, so its last digits vary. Here the
values are sorted by place and added in a fixed pattern, and each place is then written once.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jidid.influence.precision import namespace


def add_at(
    total: Float[Any, "places *each"],
    place: Int[Any, " n"],
    values: Float[Any, "n *each"],
    *,
    distinct: bool = False,
) -> Float[Any, "places *each"]:
    """total[place] += values, where a negative place is nowhere. NumPy's `total` is overwritten.

    `distinct` promises that no place comes twice, which spares the sort.
    """
    if namespace(total, place, values) is np:
        if place.min(initial=0) < 0:
            place, values = place[place >= 0], values[place >= 0]
        np.add.at(total, place, values)
        return total
    place, position = jnp.asarray(place, int), jnp.arange(len(place))
    written = place >= 0
    if not distinct:
        order = jnp.argsort(place, stable=True)
        place = place[order]
        values = _running_sums(place, jnp.asarray(values)[order])
        written = (place >= 0) & (place != jnp.append(place[1:], -1))
    place = jnp.where(written, place, len(total) + position)
    return jnp.asarray(total).at[place].add(values, mode="drop", unique_indices=True)


def _running_sums(place: Int[Array, " n"], values: Float[Array, "n *each"]) -> Array:
    """Each value plus those before it that have its place, by doubling the reach at every step."""
    position = jnp.arange(len(place))

    def step(doublings: Array, sums: Array) -> Array:
        earlier = position - (1 << doublings)
        same = (earlier >= 0) & (place[jnp.maximum(earlier, 0)] == place)
        same = same.reshape(-1, *[1] * (sums.ndim - 1))
        return sums + jnp.where(same, sums[jnp.maximum(earlier, 0)], 0.0)

    return lax.fori_loop(0, (len(place) - 1).bit_length(), step, values)
