"""How much of a cluster's noise is left in its residual (Bell and McCaffrey 2002).

One side of a cell, the exposed or the controls, adds sum_c a_c e_c to the estimate's error, where
the e_c are independent with variances s_c. The influence has residuals (I - H) e in their place,
with covariance C = (I - H) S (I - H)'. H = fit @ pull' has low rank, so C is never formed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

ByCluster = Float[np.ndarray, "*sides n"]

# A residual that has kept less than this of its variance is mostly other things than noise.
_LEAST_KEPT = 0.25
# A side borrows until its variance has this many degrees of freedom, as four equal clusters have.
LEAST_DF = 3.0


class Hat(NamedTuple):
    """The map from a side's clusters' noise to their fitted values."""

    fit: Float[np.ndarray, "*sides n rank"]
    pull: Float[np.ndarray, "*sides n rank"]

    @classmethod
    def of_mean(cls, share: ByCluster) -> Hat:
        return cls(np.ones((*share.shape, 1)), share[..., None])

    @classmethod
    def of_regression(cls, share: ByCluster, x: Float[np.ndarray, "*sides n k"]) -> Hat:
        """From the clusters' mean covariates, in units that whiten the rows' own."""
        centred = x - share[..., None, :] @ x
        if x.shape[-1] > x.shape[-2]:
            centred = np.asarray(np.linalg.qr(centred.mT, mode="r")).mT
        fit = np.concatenate([np.ones((*share.shape, 1)), centred], axis=-1)
        return cls(fit, share[..., None] * fit)

    def kept(self, noise: ByCluster) -> ByCluster:
        """C_cc / s_c."""
        return 1 + 2 * np.vecdot(self.fit, self._cross(noise)) / noise

    def _cross(self, noise: ByCluster) -> Float[np.ndarray, "*sides n rank"]:
        """A, in C = S + fit A' + A fit'."""
        spread = noise[..., None] * self.pull
        return self.fit @ (self.pull.mT @ spread) / 2 - spread

    def wobble(self, noise: ByCluster, weight: ByCluster) -> ByCluster:
        """Terms whose squares add up to half the variance of sum_c weight_c residual_c^2."""
        cross = self._cross(noise)
        left, right = np.concatenate([self.fit, cross], -1), np.concatenate([cross, self.fit], -1)
        low_rank = np.vecdot(left @ (right.mT @ (weight[..., None] * right)), left)
        diagonal = weight * noise * (noise + 4 * np.vecdot(self.fit, cross))
        return np.sqrt(np.maximum(weight * (low_rank + diagonal), 0.0))


class Rescaling(NamedTuple):
    factor: ByCluster  # of the squared influence
    own: ByCluster  # the part of a_c^2 s_c that this gives. The rest is borrowed
    wobble: ByCluster


def rescale(share: ByCluster, hat: Hat, noise: ByCluster, *, mixed: bool) -> Rescaling:
    """CR2, as far as the residuals bear it. A `mixed` side has a large arm too, and needs none."""
    if mixed:
        return Rescaling(np.ones(share.shape), np.ones(share.shape), share**2 * noise)
    kept = hat.kept(noise)
    factor = np.where(kept > 1e-8, 1 / np.maximum(kept, _LEAST_KEPT), 0.0)
    wobble = hat.wobble(noise, share**2 * factor)
    allowed = (share**2 * noise).sum(-1, keepdims=True) / LEAST_DF**0.5 * (1 + 1e-9)
    size = np.linalg.norm(wobble, axis=-1, keepdims=True)
    trust = np.divide(allowed, size, out=np.ones(size.shape), where=size > allowed)
    return Rescaling(trust * factor, trust * factor * kept, trust * wobble)
