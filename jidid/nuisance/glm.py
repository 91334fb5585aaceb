"""A GLM on arrays in memory, differentiable in its data and weights."""

from __future__ import annotations

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float

from jidid.errors import InputError, check_choice
from jidid.influence.precision import as_float64
from jidid.influence.settings import own_settings
from jidid.nuisance import newton, unbatched
from jidid.nuisance.descent import descend
from jidid.nuisance.families import FAMILIES, SATURATED, Family
from jidid.nuisance.traced import completed

_AT_EDGE = 1e-13  # a mean that is this near an end of its range is at it, but for rounding
_DOUBLE_ROUNDING = 1e-13  # of a column, after a few operations on it

_whitening = unbatched.one_at_a_time(lambda gram: newton.whiten(gram)[0])


@partial(jax.jit, static_argnames=("family", "optimizer"))
def fit_coefficients(
    family: Family,
    design: Float[Array, "k rows"],
    y: Float[Array, " rows"],
    weight: Float[Array, " rows"],
    penalty: Float[Array, " k"] | float = 0.0,
    span: Float[Array, "k k"] | None = None,
    optimizer: optax.GradientTransformation | None = None,
) -> Float[Array, " k"]:
    """Solve the estimating equation, or give NaN. The design's first row is the intercept.

    Derivatives pass through the solution by the implicit function theorem. Of the many
    solutions of a collinear design, a whitened `span` picks the one that lies in it.
    """
    weight = weight / weight.sum()
    ridge = penalty * jnp.eye(len(design))
    gram, average = jax.lax.stop_gradient((design @ (weight * design).T + ridge, weight @ y))
    basis = _whitening(gram) if span is None else span
    # No argmax: it is lowered after the float64 context has ended, and then fails.
    constant = jnp.where(weight != 0, y, -np.inf).max() == jnp.where(weight != 0, y, np.inf).min()
    # The problem is scaled by the family's curvature, and a linear one by its response's size.
    scale = jnp.where(constant, 1.0, family.information(average))
    size = jax.lax.stop_gradient(weight @ y**2) ** 0.5
    unit = jnp.where(constant | family.in_levels, 1.0, size)
    level = family.link(jnp.clip(average, *family.support))
    low, high = average < family.support[0] + _AT_EDGE, average > family.support[1] - _AT_EDGE
    edge = constant & (low | high)
    level = jnp.where(edge, jnp.where(low, -SATURATED, SATURATED), level)
    origin = jnp.zeros(len(design)).at[0].set(level)

    def loss(point: Array) -> Array:
        coefficients = origin + unit * basis @ point
        index = jnp.where(weight != 0, coefficients @ design, 0.0)
        total = weight @ family.loss(y, index) + coefficients @ ridge @ coefficients / 2
        return jnp.where(edge, 0.0, total / (scale * unit**2))

    def derivatives(point: Array) -> tuple[Array, Array]:
        coefficients = origin + unit * basis @ point
        # Rows without weight may lie anywhere, and must not overflow.
        index = jnp.where(weight != 0, coefficients @ design, 0.0)
        score = design @ (weight * family.residual(y, index))
        hessian = design @ (weight * family.curvature(y, index) * design).T
        gradient = basis.T @ (ridge @ coefficients - score) / (scale * unit)
        return jnp.where(edge, 0.0, gradient), basis.T @ (hessian + ridge) @ basis / scale

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        point, state, steps, _ = carry
        gradient, hessian = derivatives(point)
        size = newton.index_size(level, point) if family.private else 1.0
        return (
            *newton.advance(
                point, state, gradient, partial(unbatched.solve, newton.damped(hessian))
            ),
            steps + 1,
            newton.converged(gradient / size),
        )

    def solve(_: Any, start: Array) -> Array:
        if optimizer is not None:
            start = descend(optimizer, loss, start)
        point, _, _, done = jax.lax.while_loop(
            lambda carry: ~carry[3] & (carry[2] < newton.MAX_STEPS),
            step,
            (start, newton.newton().init(start), 0, False),
        )
        if family.private:  # its loss need not be convex
            done &= unbatched.eigh(derivatives(point)[1])[0].min() > newton.SADDLE
        return jnp.where(done, point, jnp.nan)

    def solve_tangent(linear: Any, target: Array) -> Array:
        return unbatched.solve(newton.damped(jax.jacfwd(linear)(target)), target)

    start = jnp.zeros(len(design))
    point = jax.lax.custom_root(lambda at: derivatives(at)[0], start, solve, solve_tangent)
    return origin + unit * basis @ point


@jax.jit
@unbatched.one_at_a_time
def _orthonormal_basis(
    x: Float[Array, "n k"], weight: Float[Array, " n"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """A centre c and a basis B in which (x - c) B is orthonormal, or zero where x is collinear.

    It comes from QR, since a Gram matrix would lose half of the digits of raw powers. A direction
    is collinear if rounding could have made it.
    """
    share = (weight / weight.sum())[:, None]
    centre, size = (share * x).sum(0), (share * x**2).sum(0) ** 0.5
    root = jnp.linalg.qr(share**0.5 * (x - centre), mode="r")
    spread = jnp.linalg.norm(root, axis=0)
    scale = jnp.where(spread > _DOUBLE_ROUNDING * size, 1 / spread, 0.0)
    _, values, vectors = jnp.linalg.svd(root * scale)
    values, vectors = jnp.pad(values, (0, len(scale) - len(values))), scale[:, None] * vectors.T
    # A single has 24 bits, and whole numbers that fit in them are exact.
    exact = ((x == x.round()) & (jnp.abs(x) <= 2**24)).all(0)
    single = (x == jax.lax.reduce_precision(x, exponent_bits=8, mantissa_bits=23)).all(0) & ~exact
    in_double = _DOUBLE_ROUNDING * jnp.linalg.norm(size[:, None] * vectors, axis=0)
    in_single = 2.0**-23 * jnp.linalg.norm((single * size)[:, None] * vectors, axis=0)
    spanned = values > jnp.maximum(in_double, jnp.minimum(in_single, newton.RANK_TOLERANCE**0.5))
    return centre, jnp.where(spanned, vectors / values, 0.0)


class GLM(eqx.Module):
    """A fitted generalised linear model with an intercept.

    `GLM.fit` works under `jit`, `vmap` and `grad`, and so inside `influence.gateaux`.

    >>> propensity = GLM.fit(x, exposed, weights, family="logit").predict(x)

    Attributes:
        intercept: the constant of the linear index.
        coefficients: its slope in each column of x.
    """

    family: Family = eqx.field(static=True)
    intercept: Float[Any, ""]
    coefficients: Float[Any, " k"]

    @classmethod
    def fit(
        cls,
        x: Float[ArrayLike, "n k"],
        y: Float[ArrayLike, " n"],
        weights: Float[ArrayLike, " n"] | None = None,
        *,
        family: str | Family = "linear",
        optimizer: optax.GradientTransformation | None = None,
    ) -> GLM:
        """Fit by Newton's method, or by an optax optimiser. A fit that does not converge is NaN.

        If the covariates separate a 0/1 response, the fit stops at large coefficients, whose
        predictions are 0 and 1 to rounding. The response and the weights are taken as given.

        Args:
            x: the covariates, without a constant.
            y: the response.
            weights: one for each row.
            family: "linear", "logit", "probit", "poisson", "tilting" or a `Family`.
            optimizer: such as `optax.lbfgs()` or `optax.adam(0.05)`. It works on whitened
                covariates, so one learning rate suits any units. Newton steps finish from where it
                stops, since the derivatives are those of the exact minimum.
        """
        if not isinstance(family, Family):
            check_choice("family", family, FAMILIES)
            family = FAMILIES[family]
        if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
            raise InputError(f"optimizer={optimizer!r} must be optax's, as in optax.lbfgs().")
        family = completed(family)
        features, response = _matrix(x), as_float64(y)
        weight = np.ones(len(features)) if weights is None else as_float64(weights)
        if not response.shape == weight.shape == features.shape[:1]:
            raise InputError(
                f"x has {len(features)} rows, y has shape {response.shape} and the weights have "
                f"shape {weight.shape}. Give y and the weights one entry for each row of x."
            )
        with own_settings():
            centre, basis = _orthonormal_basis(features, jnp.abs(weight))
            whitened = (features - centre) @ basis
            design = jnp.concatenate([jnp.ones((1, len(features))), whitened.T])
            fitted = fit_coefficients(family, design, response, weight, optimizer=optimizer)
            slopes = basis @ fitted[1:]
            intercept = fitted[0] - slopes @ centre
            return cls(family, as_float64(intercept), as_float64(slopes))

    def predict(self, x: Float[ArrayLike, "m k"]) -> Float[Any, " m"]:
        """The mean of the response at each row of `x`."""
        with own_settings():
            return as_float64(self.family.mean(self.intercept + _matrix(x) @ self.coefficients))


def _matrix(x: Any) -> Float[Any, "n k"]:
    features = as_float64(x)
    return features[:, None] if features.ndim == 1 else features
