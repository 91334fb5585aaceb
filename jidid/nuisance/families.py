"""GLM families. Each solves sum_i w_i residual(y_i, x_i'beta) x_i = 0."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.influence.precision import namespace

PerRow = Float[Array, " rows"]

# The index that stands for a response that is always at the edge of its support.
SATURATED = 300.0
# The probabilities next to 0 and 1, at which the odds are still finite and positive.
_LEAST, _MOST = 1e-150, 1 - 2.0**-53


class Family:
    """A model with a linear index, x'beta. Subclass this, and define `mean` and `loss`.

    An instance serves as `outcome_model`, `treatment_model` or `propensity_model`, and as the
    `family` of `GLM.fit`. The fit minimises sum_i w_i loss(y_i, x_i'beta). Autodiff gives the score
    and the curvature, and so the effect of the fit on every standard error.

    Write both with `jax.numpy`, row by row. The mean must rise with the index, and the loss must
    have two derivatives in it. In a panel the model is fitted to each period, not to the change.

    >>> class LogLog(jidid.Family):
    ...     def mean(self, index):
    ...         return -jnp.expm1(-jnp.exp(index))
    ...     def loss(self, y, index):
    ...         return (1 - y) * jnp.exp(index) - y * jnp.log(self.mean(index))
    """

    name: str
    support: tuple[float, float]
    in_levels = True  # fitted period by period, and never to a change
    canonical = False  # whether the residual is y - mean
    private = False  # whether it is a user's, whose constants may be data

    def mean(self, index: PerRow) -> PerRow:
        """The prediction."""
        raise NotImplementedError

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        """What the fit minimises, such as minus the log likelihood."""
        raise NotImplementedError

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        """The index at which the mean has this value: the inverse of `mean`."""
        raise NotImplementedError

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        """The derivative of the mean in the index."""
        raise NotImplementedError

    def information(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        """The curvature where the response equals its mean. It sets the scale of a fit."""
        return self.slope(mean)

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        """Minus the derivative of the loss in the index."""
        return y - self.mean(index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        """Minus the derivative of the residual in the index."""
        return self.slope(self.mean(index))

    def log_odds(self, index: PerRow) -> PerRow:
        """log(p / (1 - p)), for a mean p that is a probability."""
        p = jnp.clip(self.mean(index), _LEAST, _MOST)
        return jnp.log(p) - jnp.log1p(-p)

    def odds(self, index: PerRow, trim: float | None) -> PerRow:
        """p / (1 - p), and zero where p is above `trim`."""
        log_odds = self.log_odds(index)
        if trim is None:
            return jnp.exp(log_odds)
        threshold = Logit().link(trim)
        return jnp.where(log_odds > threshold, 0.0, jnp.exp(jnp.minimum(log_odds, threshold)))

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class Linear(Family):
    name = "linear"
    support = (-np.inf, np.inf)
    in_levels = False
    canonical = True

    def mean(self, index: PerRow) -> PerRow:
        return index

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(mean).ones_like(mean)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return (y - index) ** 2 / 2


@dataclass(frozen=True)
class Logit(Family):
    name = "logit"
    support = (0.0, 1.0)
    canonical = True

    def mean(self, index: PerRow) -> PerRow:
        return jax.nn.sigmoid(index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        xp = namespace(mean)
        return xp.log(mean) - xp.log1p(-mean)

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean * (1 - mean)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return jnp.logaddexp(0.0, index) - y * index

    def log_odds(self, index: PerRow) -> PerRow:
        return index


@dataclass(frozen=True)
class Probit(Family):
    name = "probit"
    support = (0.0, 1.0)

    def mean(self, index: PerRow) -> PerRow:
        return jax.scipy.special.ndtr(index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        from scipy.special import ndtri

        return ndtri(mean) if namespace(mean) is np else jax.scipy.special.ndtri(mean)

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(mean).exp(-(self.link(mean) ** 2) / 2) / np.sqrt(2 * np.pi)

    def information(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return self.slope(mean) ** 2 / (mean * (1 - mean))

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        return y * _inverse_mills(index) - (1 - y) * _inverse_mills(-index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        up, down = _inverse_mills(index), _inverse_mills(-index)
        return y * up * (up + index) + (1 - y) * down * (down - index)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        log_cdf = jax.scipy.special.log_ndtr
        return -y * log_cdf(index) - (1 - y) * log_cdf(-index)

    def log_odds(self, index: PerRow) -> PerRow:
        log_cdf = jax.scipy.special.log_ndtr
        # The log odds grow as the index squared, and would soon overflow.
        return jnp.minimum(log_cdf(index) - log_cdf(-index), SATURATED)


def _inverse_mills(index: PerRow) -> PerRow:
    """phi / Phi, in logarithms so that it holds far into either tail."""
    return jnp.exp(-(index**2) / 2 - jax.scipy.special.log_ndtr(index)) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Poisson(Family):
    name = "poisson"
    support = (0.0, np.inf)
    canonical = True

    def mean(self, index: PerRow) -> PerRow:
        return jnp.exp(index)

    def link(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return namespace(mean).log(mean)

    def slope(self, mean: Float[Any, "..."]) -> Float[Any, "..."]:
        return mean

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return jnp.exp(index) - y * index


@dataclass(frozen=True)
class Tilting(Logit):
    """Inverse probability tilting: a logit whose odds balance the covariates exactly."""

    name = "tilting"
    canonical = False

    def residual(self, y: PerRow, index: PerRow) -> PerRow:
        return y - self.curvature(y, index)

    def curvature(self, y: PerRow, index: PerRow) -> PerRow:
        return (1 - y) * jnp.exp((1 - y) * index)

    def loss(self, y: PerRow, index: PerRow) -> PerRow:
        return self.curvature(y, index) - y * index


FAMILIES: dict[str, Family] = {
    family.name: family for family in (Linear(), Logit(), Probit(), Poisson(), Tilting())
}
MEAN_MODELS = ("linear", "logit", "probit", "poisson")
PROPENSITY_MODELS = ("logit", "probit", "tilting")
