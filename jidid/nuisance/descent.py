"""Any optax optimiser, run in a jitted loop on one whitened problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

Point = Float[Array, " k"]

MOST_STEPS = 20_000
# Both are on the gradient's norm. A line search cannot tell losses apart much below the first.
_CLOSE = 1e-6
# An optimiser with a fixed step hovers about the minimum, at a distance of about that step.
_NEAR = 1e-2


class _Progress(NamedTuple):
    point: Point
    state: Any
    best: Point
    best_norm: Any
    steps: Any


def descend(
    optimizer: optax.GradientTransformation, loss: Callable[[Point], Array], start: Point
) -> Point:
    """The point with the least gradient that the optimiser finds; NaN if none is near a minimum."""
    optimizer = optax.with_extra_args_support(optimizer)

    def unfinished(at: _Progress) -> Array:
        return (at.best_norm > _CLOSE) & (at.steps < MOST_STEPS) & jnp.isfinite(at.point).all()

    def step(at: _Progress) -> _Progress:
        value, gradient = jax.value_and_grad(loss)(at.point)
        norm = jnp.linalg.norm(gradient)
        update, state = optimizer.update(
            gradient, at.state, at.point, value=value, grad=gradient, value_fn=loss
        )
        best = jnp.where(norm < at.best_norm, at.point, at.best)
        return _Progress(at.point + update, state, best, jnp.fmin(norm, at.best_norm), at.steps + 1)

    first = _Progress(start, optimizer.init(start), start, jnp.inf, 0)
    last = jax.lax.while_loop(unfinished, step, first)
    return jnp.where(last.best_norm < _NEAR, last.best, jnp.nan)
