"""The elementary blocks of the paper's appendix. Observations run along the first axis."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Float, Shaped

from jidid.influence.block import Block
from jidid.influence.precision import as_float64, namespace
from jidid.influence.settings import float64


def mean(x: Shaped[ArrayLike, "n *shape"]) -> Block:
    """E[X], with influence X - E[X]."""
    values = as_float64(x)
    if values.ndim == 0 or len(values) == 0:
        raise ValueError("A mean needs an array with one entry for each observation.")
    with float64():
        average = values.mean(0)
        return Block(average, namespace(values).moveaxis(values - average, 0, -1))


def weighted_mean(x: Shaped[ArrayLike, "n *shape"], w: Shaped[ArrayLike, " n"]) -> Block:
    """E[W X] / E[W]."""
    values, weights = as_float64(x), as_float64(w)
    if weights.shape != values.shape[:1]:
        raise ValueError(
            f"Values of shape {values.shape} need weights or a condition of shape "
            f"{values.shape[:1]}, not {weights.shape}."
        )
    with float64():
        return mean(weights.reshape(-1, *[1] * (values.ndim - 1)) * values) / mean(weights)


def probability(event: Shaped[ArrayLike, "n *shape"]) -> Block:
    """P(A), for an indicator of A."""
    return mean(_indicator(event))


def conditional_mean(x: Shaped[ArrayLike, "n *shape"], given: Shaped[ArrayLike, " n"]) -> Block:
    """E[X | B], for an indicator of B."""
    return weighted_mean(x, _indicator(given))


def conditional_probability(
    event: Shaped[ArrayLike, "n *shape"], given: Shaped[ArrayLike, " n"]
) -> Block:
    """P(A | B), for indicators of A and B."""
    return conditional_mean(_indicator(event), given)


def conditional_density(
    x: Shaped[ArrayLike, "n *columns"],
    at: Shaped[ArrayLike, "..."],
    given: Shaped[ArrayLike, " n"],
) -> Block:
    """P(X = at | B) for discrete X. `at` is one point, or several along its first axis."""
    with float64():
        xp = namespace(x, at)
        values, points = xp.asarray(x), xp.asarray(at)
        if points.ndim == values.ndim:
            values = values[:, None]
        columns = tuple(range(1 - xp.ndim(x), 0))
        return conditional_probability((values == points).all(columns), given)


def _indicator(event: Any) -> Float[Any, "..."]:
    values = as_float64(event)
    if namespace(values) is np and not ((values == 0) | (values == 1)).all():
        raise ValueError("An event must be True or False (1 or 0) in every row, such as d == 1.")
    return values
