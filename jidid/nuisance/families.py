"""GLM families. Each solves sum_i w_i residual(y_i, x_i'beta) x_i = 0."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.influence.precision import namespace

PerRow = Float[Array, " rows"]


class Family(eqx.Module):
    """How a linear index becomes a prediction, and the equation that fits it."""

    name: ClassVar[str]
    support: ClassVar[tuple[float, float]]
    in_levels: ClassVar[bool] = True  # fitted period by period, and never to a change

    def mean(self, index: PerRow) -> PerRow:
        raise NotImplementedError

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        raise NotImplementedError

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        """The derivative of the mean in the index."""
        raise NotImplementedError

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        return y - self.mean(index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        """Minus the derivative of the residual in the index."""
        return self.slope(self.mean(index))

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        """The convex function whose derivative is minus the residual."""
        raise NotImplementedError


class Linear(Family):
    name = "linear"
    support = (-np.inf, np.inf)
    in_levels = False

    def mean(self, index: PerRow) -> PerRow:
        return index

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(mean).ones_like(mean)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return (y - index) ** 2 / 2


class Logit(Family):
    name = "logit"
    support = (0.0, 1.0)

    def mean(self, index: PerRow) -> PerRow:
        return jax.nn.sigmoid(index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        xp = namespace(mean)
        return xp.log(mean) - xp.log1p(-mean)

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean * (1 - mean)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return jnp.logaddexp(0.0, index) - y * index


class Poisson(Family):
    name = "poisson"
    support = (0.0, np.inf)

    def mean(self, index: PerRow) -> PerRow:
        return jnp.exp(index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(mean).log(mean)

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return jnp.exp(index) - y * index


class Tilting(Logit):
    """Inverse probability tilting: a logit whose odds balance the covariates exactly."""

    name = "tilting"

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        return y - self.curvature(y, index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        return (1 - y) * jnp.exp((1 - y) * index)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return self.curvature(y, index) - y * index


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Linear(), Logit(), Poisson(), Tilting())
}
MEAN_MODELS = ("linear", "logit", "poisson")
PROPENSITY_MODELS = ("logit", "tilting")


def odds(index: PerRow, trim: float | None) -> PerRow:
    """p / (1 - p) of a logit index, and zero where p is above `trim`."""
    if trim is None:
        return jnp.exp(index)
    threshold = Logit().link(trim)
    return jnp.where(index > threshold, 0.0, jnp.exp(jnp.minimum(index, threshold)))
