"""A user's family, completed by autodiff: its score, its curvature, its link and its range."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jidid.errors import InputError
from jidid.influence.jaxprs import contents
from jidid.influence.precision import as_float64
from jidid.influence.settings import own_settings
from jidid.nuisance.families import FAMILIES, SATURATED, Family, PerRow

# Indices are sinh(u) for |u| up to this, which reaches 1e99 and is as fine near zero as u is.
_REACH = 230.0
_BISECTIONS = 70  # narrow that range to rounding error
_UNBOUNDED = 1e30  # a mean that gets this far has no end
_ROUNDING = 1e-12


class TracedFamily(Family):
    """What a family's `mean` and `loss` computed when it was given, each on one row at a time.

    Families that compute the same thing are equal, and share compiled code. One that is edited
    afterwards changes no earlier fit.
    """

    private = True

    def __init__(self, given: Family) -> None:
        self._given, self.name = given, type(given).__name__
        self._mean = _frozen(given, "mean", 1)
        self._loss = _frozen(given, "loss", 2)
        self._digest = _digest(self._mean, self._loss)
        self.support = _support(self)

    def mean(self, index: PerRow) -> PerRow:
        low, high = self.support
        edge = self._at_edge(index)
        inside = jnp.vectorize(self._mean)(jnp.where(edge, 0.0, index))
        return jnp.where(edge, jnp.where(index < 0, low, high), inside)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return self._by_row(self._loss, y, index)

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        return -self._by_row(jax.grad(self._loss, 1), y, index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        return self._by_row(jax.grad(jax.grad(self._loss, 1), 1), y, index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return self._without_covariates(mean)[0]

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return self._without_covariates(mean)[1]

    def information(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return self._without_covariates(mean)[2]

    def _without_covariates(self, mean: Float[Any, "..."]) -> list[Any]:
        with own_settings():
            return list(map(as_float64, _at_mean(self, as_float64(mean))))

    def _at_edge(self, index: PerRow) -> Bool[Array, " rows"]:
        """The index of a response that is always at one end. A loss may have no value there."""
        low, high = np.isfinite(self.support)
        return (low & (index == -SATURATED)) | (high & (index == SATURATED))

    def _by_row(self, function: Callable[..., Array], y: PerRow, index: PerRow) -> PerRow:
        edge = self._at_edge(index)
        return jnp.where(edge, 0.0, jnp.vectorize(function)(y, jnp.where(edge, 0.0, index)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedFamily) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"{self.name}({self._digest})"

    def __reduce__(self) -> tuple[Any, ...]:
        return TracedFamily, (self._given,)


def completed(family: Family) -> Family:
    """A family with all that a fit needs of it."""
    ready = isinstance(family, TracedFamily) or any(family is each for each in FAMILIES.values())
    return family if ready else TracedFamily(family)


def _frozen(given: Family, method: str, arguments: int) -> Callable[..., Array]:
    """A method as a function of one row's numbers, with the constants that it has now."""

    def of_one_row(*numbers: Array) -> Array:
        return jnp.reshape(getattr(given, method)(*(each[None] for each in numbers)), ()) * 1.0

    try:
        with own_settings():
            traced = jax.make_jaxpr(of_one_row)(*np.zeros(arguments))
        consts = [np.array(each) for each in traced.consts]
    except NotImplementedError:
        raise InputError(
            f"The family {given!r} has no {method}. Define mean(self, index) and "
            "loss(self, y, index)."
        ) from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The {method} of the family {given!r} failed in a trial run: "
            f"{str(error).splitlines()[0]} Write it with jax.numpy, to give one number for each "
            "row (jnp.where in place of `if`)."
        ) from error

    def run(*numbers: Array) -> Array:
        return jax.core.eval_jaxpr(traced.jaxpr, consts, *map(jnp.float64, numbers))[0]

    return run


def _digest(mean: Callable[..., Array], loss: Callable[..., Array]) -> str:
    """Of the functions and their derivatives, in which the body of a custom rule shows."""

    def everything(y: Array, index: Array) -> tuple[Array, ...]:
        curvature = jax.grad(jax.grad(loss, 1), 1)
        return *jax.value_and_grad(mean)(index), loss(y, index), curvature(y, index)

    with own_settings():
        traced = jax.make_jaxpr(everything)(*np.zeros(2))
    return hashlib.sha256(contents(traced)).hexdigest()


@lru_cache(maxsize=64)
def _support(family: TracedFamily) -> tuple[float, float]:
    """The range of the mean, which must rise with the index."""
    index = np.sinh(np.linspace(-_REACH, _REACH, 4601))
    with own_settings():
        mean = np.asarray(jax.jit(jax.vmap(family._mean))(index))
    # Far out, a formula such as exp(x) / (1 + exp(x)) overflows, and no fit goes there.
    usable = ~np.isnan(mean)
    mean = mean[usable].clip(-_UNBOUNDED, _UNBOUNDED)
    falls = np.diff(mean) < -_ROUNDING * (1 + np.abs(mean[1:]))
    if not usable[np.abs(index) < 1].all() or falls.any() or mean[0] == mean[-1]:
        raise InputError(
            f"The mean of the family {family.name} must rise with the index, and take any index, "
            "of either sign. Write a positive mean as jnp.exp(index), and a falling one in -index."
        )
    low = round(float(mean[0]), 12) if mean[0] > -_UNBOUNDED else -np.inf
    high = round(float(mean[-1]), 12) if mean[-1] < _UNBOUNDED else np.inf
    return low, high


@partial(jax.jit, static_argnums=0)
def _at_mean(family: TracedFamily, mean: Array) -> list[Array]:
    """The index that gives a mean, by bisection; and the slope and the curvature there."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        found = family.mean(jnp.sinh(middle))
        above = jnp.where(jnp.isnan(found), middle > 0, found >= mean)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    reach = jnp.full_like(mean, _REACH)
    index = jnp.sinh(jax.lax.fori_loop(0, _BISECTIONS, halve, (-reach, reach))[1])
    slope = jax.grad(lambda at: family.mean(at).sum())(index)
    return [index, slope, family.curvature(mean, index)]
