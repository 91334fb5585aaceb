"""The working model: how noisy a variance is, and so a row's degrees of freedom.

Each arm (a subgroup's cohort) has a path of noise over the periods: white noise plus a random walk.
An entry of the state loads on the change in each arm's path between its two periods. Any row's
variance then splits by arm, and Satterthwaite's rule gives

    df = (sum of the arms' variances)^2 / (half the variance of their estimate).
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from jaxtyping import Bool, Float, Int

Gradient = Float[np.ndarray, "rows entries"]

_CHUNK = 32


@dataclass(frozen=True)
class WorkingModel:
    subgroup: Int[np.ndarray, " entries"]
    series: Int[np.ndarray, " entries"]  # entries of one output and part share their paths
    periods: Int[np.ndarray, "2 entries"]  # now and base
    steps: Float[np.ndarray, "2 entries"]  # the variance of the white noise, and of a walk's step
    # Signed roots of: an arm's own variance, that estimate's wobble, and its borrowed variance.
    loadings: Float[np.ndarray, "3 arms entries"]
    donor_wobble: Float[np.ndarray, " entries"]  # 1 / df of the residuals that are borrowed
    blind: Bool[np.ndarray, " entries"]  # where there are none, and so no variance
    overlap: Float[np.ndarray, "all_arms all_arms"] | None  # how far arms share their clusters
    basis: Float[np.ndarray, "derived entries"] | None = None  # a derived state's gradient

    def take(self, entries: Int[np.ndarray, " some"]) -> WorkingModel:
        if self.basis is not None:
            return replace(self, basis=self.basis[entries])
        by_entry = (field.name for field in fields(self)[:-2])
        return replace(self, **{name: getattr(self, name)[..., entries] for name in by_entry})

    def transformed(self, gradient: Gradient) -> WorkingModel:
        return replace(self, basis=self._on_entries(gradient))

    def is_blind(self, gradient: Gradient) -> Bool[np.ndarray, " rows"]:
        return np.count_nonzero(self._on_entries(gradient)[:, self.blind], axis=1) > 0

    def borrowing(self, entries: Int[np.ndarray, " some"]) -> Float[np.ndarray, "2 some"]:
        """The part of the exposed's variance, and of the controls', that is borrowed."""
        own, _, lent = self.loadings[..., entries]
        sides = np.array([own + lent > 0, own + lent < 0])
        return (sides * lent**2).sum(1) / np.maximum((sides * (own**2 + lent**2)).sum(1), 1e-300)

    def df(self, gradient: Gradient) -> Float[np.ndarray, " rows"]:
        chunks = np.split(self._on_entries(gradient), range(_CHUNK, len(gradient), _CHUNK))
        return np.concatenate([self._df(chunk) for chunk in chunks])

    def covariance(self, gradient: Gradient) -> Float[np.ndarray, "rows rows"]:
        gradient, total = self._on_entries(gradient), np.zeros((len(gradient),) * 2)
        for own in self._by_series(gradient):
            loadings, paths = self.loadings[::2][..., own].reshape(-1, len(own)), self._paths(own)
            total += (
                gradient[:, own] @ (loadings.T @ loadings * (paths @ paths.T)) @ gradient[:, own].T
            )
        return total

    def _df(self, gradient: Gradient) -> Float[np.ndarray, " rows"]:
        arms, rows = self.loadings.shape[1], len(gradient)
        total, borrowed, shared = np.zeros((3, rows))
        wobbles: dict[int, np.ndarray] = {}
        for own in self._by_series(gradient):
            weights = gradient[:, None, None, own] * self.loadings[..., own]
            paths = weights.reshape(-1, len(own)) @ self._paths(own)
            variance, wobble, lent = np.vecdot(paths, paths).reshape(rows, 3, arms).swapaxes(0, 1)
            by = int(self.subgroup[own[0]])
            wobbles[by] = wobbles.get(by, 0.0) + wobble
            total += (variance + lent).sum(1)
            borrowed += lent.sum(1)
            use = (weights[:, 2] ** 2).sum(1)
            shared += lent.sum(1) * (use @ self.donor_wobble[own]) / np.maximum(use.sum(1), 1e-300)
        size = np.where(total > 0, total, 1.0)
        wobble = np.hstack([np.zeros((rows, 0)), *wobbles.values()]) / size[:, None]
        mixed = wobble
        if self.overlap is not None:
            at = (arms * np.array(list(wobbles), int)[:, None] + np.arange(arms)).ravel()
            mixed = wobble @ self.overlap[np.ix_(at, at)]
        # The donors' residuals are the arms' own, so the two parts of the variance move together.
        inverse = np.vecdot(wobble, mixed) + shared / size * (2 - borrowed / size)
        with np.errstate(divide="ignore"):
            return np.maximum(1 / inverse, 1.0)

    def _on_entries(self, gradient: Gradient) -> Gradient:
        return gradient if self.basis is None else gradient @ self.basis

    def _by_series(self, gradient: Gradient) -> list[Int[np.ndarray, " some"]]:
        used = np.flatnonzero(gradient.any(0) & self.steps.any(0))
        return [used[self.series[used] == series] for series in np.unique(self.series[used])]

    def _paths(self, entries: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some shocks"]:
        """Each entry's change, in terms of independent shocks with variance 1."""
        now, base = self.periods[:, entries, None]
        period, (white, step) = (
            np.arange(self.periods.max() + 1),
            np.sqrt(self.steps[:, entries, None]),
        )
        return np.hstack(
            [
                white * ((period == now) * 1.0 - (period == base)),
                step * ((period <= now) * 1.0 - (period <= base)),
            ]
        )
