"""Newton's method as an optax transformation, for batches of small convex problems.

It runs on NumPy arrays between passes over the tiles, and on tracers inside `GLM.fit`. Both give it
whitened problems: the covariates' Gram matrix is the identity, and the Hessian is near it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Bool, Float

from jidid.influence.precision import namespace

Vectors = Float[Any, "*batch k"]
Matrices = Float[Any, "*batch k k"]

TOLERANCE = 1e-9  # on the gradient: about the root mean square error of the linear index
MAX_STEPS = 100
RANK_TOLERANCE = 1e-12
# Lets the solve pass through directions that the sample does not span, or that are separated.
DAMPING = 1e-13
SADDLE = -1e-6  # a curvature below this is no rounding error, and the point is no minimum
_LARGE_INDEX = 1e3  # from here on, the tolerance is relative to the index


def whiten(gram: Matrices, floor: Vectors | float = 1.0) -> tuple[Matrices, Matrices]:
    """Bases B of the directions that a sample spans, with B' gram B = I, and N of the others.

    Both have k columns, some of them zero. `floor` scales a covariate that is zero throughout.
    """
    xp = namespace(gram)
    diagonal = xp.diagonal(gram, axis1=-2, axis2=-1)
    scale = xp.where(diagonal > 0, diagonal, floor) ** -0.5
    values, vectors = xp.linalg.eigh(gram * scale[..., :, None] * scale[..., None, :])
    spanned = (values > RANK_TOLERANCE * values[..., -1:])[..., None, :]
    vectors = vectors * scale[..., :, None]
    return spanned * vectors / xp.where(spanned, values[..., None, :], 1) ** 0.5, ~spanned * vectors


def damped(hessian: Matrices) -> Matrices:
    """The Hessian, made safe to solve with: singular solves raise in NumPy and not in JAX."""
    xp = namespace(hessian)
    usable = xp.isfinite(hessian).all((-2, -1), keepdims=True)
    hessian = xp.where(usable, hessian, 0.0)
    size = 1 + xp.abs(hessian).max((-2, -1), keepdims=True)
    return hessian + DAMPING * size * np.eye(hessian.shape[-1])


def converged(gradient: Vectors) -> Bool[Any, "*batch"]:
    return length(gradient) < TOLERANCE


def index_size(level: Float[Any, "*batch"], point: Vectors) -> Float[Any, "*batch 1"]:
    """What to divide a gradient by, if the index may be in the response's own large units."""
    xp = namespace(level, point)
    return xp.maximum(1.0, (xp.abs(level) + length(point)) / _LARGE_INDEX)[..., None]


def length(vectors: Vectors) -> Float[Any, "*batch"]:
    """It only steers the search. Its derivative at zero would make second derivatives NaN."""
    if namespace(vectors) is not np:
        vectors = jax.lax.stop_gradient(vectors)
    return (vectors**2).sum(-1) ** 0.5


def scale_by_inverse_hessian() -> optax.GradientTransformationExtraArgs:
    """The Newton step, kept within a radius that grows with the coefficients."""

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Vectors, optax.EmptyState]:
        xp = namespace(updates, params)
        step = -extra["solve"](updates[..., None])[..., 0]
        radius = xp.maximum(5.0, length(params))
        return step * (radius / xp.maximum(radius, length(step)))[..., None], state

    return optax.GradientTransformationExtraArgs(lambda params: optax.EmptyState(), update)


class HalvingState(NamedTuple):
    best: Vectors
    best_norm: Float[Any, "*batch"]


def halve_bad_steps() -> optax.GradientTransformationExtraArgs:
    """Go halfway back wherever the last step did not shrink the gradient.

    A Newton step is a descent direction of the gradient's norm, so the test needs no loss, whose
    logarithms would cost as much as the rest of a pass.
    """

    def init(params: Any) -> HalvingState:
        return HalvingState(params, np.full(params.shape[:-1], np.inf))

    def update(
        updates: Any, state: Any, params: Any = None, **extra: Any
    ) -> tuple[Vectors, HalvingState]:
        xp = namespace(updates, params)
        norm = length(extra["gradient"])
        better = (norm < state.best_norm) | (norm < TOLERANCE)
        step = xp.where(better[..., None], updates, (state.best - params) / 2)
        best = xp.where(better[..., None], params, state.best)
        return step, HalvingState(best, xp.where(better, norm, state.best_norm))

    return optax.GradientTransformationExtraArgs(init, update)


def newton() -> optax.GradientTransformationExtraArgs:
    """Newton's method with step halving. `update` takes `gradient=`, and the Hessian's `solve=`."""
    return optax.chain(scale_by_inverse_hessian(), halve_bad_steps())


def advance(
    params: Vectors, state: optax.OptState, gradient: Vectors, solve: Callable[[Any], Any]
) -> tuple[Vectors, optax.OptState]:
    step, state = newton().update(gradient, state, params, gradient=gradient, solve=solve)
    return optax.tree.add(params, step), state
