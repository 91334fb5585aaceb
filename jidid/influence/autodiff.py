"""The independent route to an influence function: differentiate the whole estimator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jidid.influence.precision import as_float64
from jidid.influence.settings import float64


def gateaux(
    functional: Callable[[Float[Array, " n"]], Float[Array, "*shape"]], n: int
) -> Float[Any, "*shape n"]:
    """The derivative of `functional` towards a point mass at each of n observations.

    `functional` takes the observations' probabilities, which are 1/n each in the sample. The
    derivative is along (1 - eps) P + eps delta_i, so weights need not be normalised inside it.

    >>> gateaux(lambda w: (w @ y) / (w @ d), len(y))   # equals (mean(y) / mean(d)).influence
    """
    with float64():
        gradient = jax.jacrev(functional)(jnp.full(n, 1 / n))
        return as_float64(gradient - gradient.mean(-1, keepdims=True))
