"""Matrix decompositions that take their problems one at a time, even under `vmap`.

On a CPU, jaxlib shares a batch of decompositions among its threads and waits for them on one of
those threads. Once there are as many such batches at work as threads, they wait for ever.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidid.influence.settings import float64


def one_at_a_time(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function of arrays that is not to be differentiated."""

    @jax.custom_batching.sequential_vmap
    def in_double(*arrays: Array) -> Any:
        with float64():  # a caller's vmap may trace it again, after jidid's settings have ended
            return function(*arrays)

    return lambda *arrays: in_double(*jax.lax.stop_gradient(arrays))


eigh = one_at_a_time(lambda matrix: tuple(jnp.linalg.eigh(matrix)))
_solve = one_at_a_time(jnp.linalg.solve)


def solve(matrix: Float[Array, "k k"], target: Float[Array, "k *n"]) -> Float[Array, "k *n"]:
    """matrix^-1 target for a symmetric matrix, with derivatives of any order in both."""
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x, target, lambda _, b: _solve(matrix, b), symmetric=True
    )
