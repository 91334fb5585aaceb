"""How much of a cluster's noise is left in its residual, and the CR2 factor that restores it.

Some clusters add sum_c a_c e_c to an estimate's error, where a_c is the response and the e_c are
independent with variances s_c. Their influence is a_c r_c, with residuals r = (I - H) e in place of
e. Those have covariance C = (I - H) S (I - H)'. H has low rank, so C is never formed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.tiles.arms import effective_clusters

ByCluster = Float[np.ndarray, "*cells n"]
Factor = Float[np.ndarray, "*cells n rank"]

# A residual with less than this share of its noise's variance is mostly other things than noise,
# such as unequal effects. It is scaled up no further than that, and the rest is borrowed.
LEAST_RESIDUAL = 0.25
# Below this share there is no residual, only rounding error.
NO_RESIDUAL = 1e-8
# A side borrows until its variance has this many degrees of freedom, as four equal clusters have.
# Below it the t quantile runs away: it is 3.2 at three, 4.3 at two and 12.7 at one.
LEAST_DF = 3.0
# A side with this many clusters lacks df only because a few of them have large doses. Those are the
# noisiest if effects differ, so they should not borrow from the rest.
_ENOUGH_FOR_A_SLOPE = 10
# There, unequal effects are part of the noise, and a residual is scaled up from as little as this.
# That needs an exact hat, since a small error in a leverage near 1 is a large one in its factor.
_LEAST_RESIDUAL_OF_A_DOSE = 0.01
# Room for rounding, so that four equal clusters borrow nothing.
ROUNDING = 1e-9


class Hat(NamedTuple):
    """H = left right', the map from clusters' noise to their fitted values."""

    left: Factor
    right: Factor

    @classmethod
    def of_mean(cls, share: ByCluster) -> Hat:
        """H_cd = share_d."""
        return cls(np.ones((*share.shape, 1)), share[..., None])

    @classmethod
    def of_regression(cls, share: ByCluster, x: Float[np.ndarray, "*cells n k"]) -> Hat:
        """H_cd = share_d (1 + (x_c - mean x)'(x_d - mean x)), for a weighted linear regression.

        x holds the clusters' mean covariates, in units in which the rows' covariance is I.
        """
        centred = x - share[..., None, :] @ x
        if x.shape[-1] > x.shape[-2]:
            # Only the inner products matter, and n columns can hold those.
            centred = np.asarray(np.linalg.qr(centred.mT, mode="r")).mT
        left = np.concatenate([np.ones_like(share)[..., None, :], centred.mT], axis=-2).mT
        return cls(left, share[..., None] * left)

    def after(self, first: Hat) -> Hat:
        """The hat of residuals that are taken of residuals: I - H = (I - self)(I - first)."""
        unexplained = first.left - self.left @ (self.right.mT @ first.left)
        return Hat(
            np.concatenate([self.left, unexplained], -1),
            np.concatenate([self.right, first.right], -1),
        )

    @property
    def leverage(self) -> ByCluster:
        """H_cc."""
        return _inner(self.left, self.right)

    def residual_share(self, noise: ByCluster) -> ByCluster:
        """C_cc / s_c. It is 1 - H_cc in least squares with equal noise."""
        return 1 + 2 * _inner(self.left, self._cross(noise)) / noise

    def dispersion(self, noise: ByCluster, weight: ByCluster) -> ByCluster:
        """Terms d_c whose squares add up to half the variance of V = sum_c weight_c r_c^2.

        For normal noise, d_c^2 = weight_c sum_d weight_d C_cd^2. V has (E V)^2 / sum_c d_c^2
        degrees of freedom (Satterthwaite 1946).
        """
        cross = self._cross(noise)
        # C = S + Q J Q', where J swaps the halves of Q. NumPy is quicker with the clusters last.
        q = np.concatenate([self.left.mT, cross.mT], -2)
        inner = np.roll((q * weight[..., None, :]) @ q.mT, self.left.shape[-1], (-2, -1))
        from_low_rank = np.einsum("...kn,...kn->...n", inner @ q, q)
        from_diagonal = weight * noise * (noise + 4 * _inner(self.left, cross))
        return np.sqrt(np.maximum(weight * (from_low_rank + from_diagonal), 0.0))

    def _cross(self, noise: ByCluster) -> Factor:
        """A, in C = S + left A' + A left'."""
        scaled = noise[..., None, :] * self.right.mT
        return ((scaled @ self.right / 2) @ self.left.mT - scaled).mT


def _inner(one: Factor, other: Factor) -> ByCluster:
    """Of each cluster's two rows. They are short, and `vecdot` would make a call for each."""
    return np.einsum("...k,...k->...", one, other)


class Rescaling(NamedTuple):
    factor: ByCluster  # of the squared influence
    estimated: ByCluster  # the share of a_c^2 s_c that this gives. The rest is borrowed
    dispersion: ByCluster

    @classmethod
    def none(cls, response: ByCluster, noise: ByCluster) -> Rescaling:
        """For clusters that are a few among very many, whose residuals are their noise."""
        return cls(np.ones(response.shape), np.ones(response.shape), response**2 * noise)


def rescale_contrast(response: ByCluster, hat: Hat, noise: ByCluster) -> Rescaling:
    """CR2 (Bell and McCaffrey 2002) on one side, as far as its residuals bear it.

    The factor s_c / C_cc makes each squared influence unbiased for a_c^2 s_c. A side with under
    `LEAST_DF` degrees of freedom keeps the share sqrt(df / LEAST_DF) of that estimate.
    """
    whole = _cr2(response, hat, noise, hat.residual_share(noise), LEAST_RESIDUAL)
    variance, squares = response**2 * noise, whole.dispersion**2
    kept = _share_kept(variance.sum(-1, keepdims=True), squares.sum(-1, keepdims=True))
    return Rescaling(*(kept * part for part in whole))


def rescale_slope(
    response: ByCluster,
    hat: Hat,
    noise: ByCluster,
    weight: ByCluster,
    side: Int[np.ndarray, " n"],
    *,
    exact_hat: bool,
) -> Rescaling:
    """The same on a whole cell, with two differences.

    No influence is shrunk, since a response can be near zero by chance while the influence is not.
    And a side gives up a share only if it has few clusters, and it and the cell both lack df.
    """
    member = side[:, None] == np.arange(side.max() + 1)
    clusters = effective_clusters(weight @ member, weight**2 @ member)
    enough = clusters * (1 + ROUNDING) >= _ENOUGH_FOR_A_SLOPE
    least = np.where(enough & exact_hat, _LEAST_RESIDUAL_OF_A_DOSE, LEAST_RESIDUAL)[..., side]
    whole = _cr2(response, hat, noise, np.minimum(hat.residual_share(noise), 1.0), least)
    variance, squares = response**2 * noise, whole.dispersion**2
    kept = np.maximum(
        _share_kept(variance @ member, squares @ member),
        _share_kept(variance.sum(-1, keepdims=True), squares.sum(-1, keepdims=True)),
    )
    kept = np.where(enough, 1.0, kept)
    return Rescaling(*(kept[..., side] * part for part in whole))


def _cr2(
    response: ByCluster, hat: Hat, noise: ByCluster, residual: ByCluster, least: ByCluster | float
) -> Rescaling:
    factor = np.where(residual > NO_RESIDUAL, 1 / np.maximum(residual, least), 0.0)
    return Rescaling(factor, factor * residual, hat.dispersion(noise, response**2 * factor))


def _share_kept(variance: np.ndarray, squared_dispersion: np.ndarray) -> np.ndarray:
    """min(1, sqrt(df / LEAST_DF)), where df = variance^2 / squared dispersion."""
    allowed, dispersion = variance / LEAST_DF**0.5 * (1 + ROUNDING), np.sqrt(squared_dispersion)
    return np.divide(allowed, dispersion, out=np.ones(allowed.shape), where=dispersion > allowed)
