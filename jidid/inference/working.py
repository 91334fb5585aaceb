"""The working model: how noisy a variance is, and so a row's degrees of freedom.

Each arm (a subgroup's cohort) has a path of noise over the periods: white noise plus a random walk.
An entry of the state loads on the change in each arm's path between its two periods. Any row's
variance then splits by arm, and Satterthwaite's rule gives

    df = (sum of the arms' variances)^2 / (half the variance of their estimate).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

Gradient = Float[np.ndarray, "rows entries"]

_CHUNK = 32
_PRIOR_DF = 30
_BY_ENTRY = ("subgroup", "series", "periods", "steps", "loadings", "donor_wobble", "blind")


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

    @classmethod
    def joined(
        cls, models: Sequence[WorkingModel | None], sizes: Int[np.ndarray, " models"]
    ) -> WorkingModel | None:
        """Those of several outcomes, end to end. An outcome without one has infinite df."""
        known = [each for each in models if each is not None]
        if not known:
            return None
        arms = max(each.loadings.shape[1] for each in known)
        subgroups = max(each._subgroups for each in known)
        series = max(each.series.max() + 1 for each in known)
        overlap = np.eye(len(models) * subgroups * arms).reshape((len(models), subgroups, arms) * 2)
        parts = []
        for at, (model, size) in enumerate(zip(models, sizes, strict=True)):
            if model is None:
                model = known[0].take(np.zeros(size, int))
                model = replace(model, steps=0 * model.steps, blind=np.zeros(size, bool))
            own = model._subgroups, model.loadings.shape[1]
            shared = np.eye(own[0] * own[1]) if model.overlap is None else model.overlap
            for other, twin in enumerate(models):
                # Outcomes with the same arms have the same clusters in them.
                if twin is not None and (twin._subgroups, twin.loadings.shape[1]) == own:
                    block = overlap[at, : own[0], : own[1], other, : own[0], : own[1]]
                    block[:] = shared.reshape(own * 2)
            parts.append(
                replace(
                    model,
                    subgroup=model.subgroup + at * subgroups,
                    series=model.series + at * series,
                    loadings=np.pad(model.loadings, [(0, 0), (0, arms - own[1]), (0, 0)]),
                )
            )
        by_entry = {n: np.concatenate([getattr(p, n) for p in parts], -1) for n in _BY_ENTRY}
        return cls(**by_entry, overlap=overlap.reshape(len(models) * subgroups * arms, -1))

    @property
    def _subgroups(self) -> int:
        if self.overlap is None:
            return int(self.subgroup.max()) + 1
        return len(self.overlap) // self.loadings.shape[1]

    def take(self, entries: Int[np.ndarray, " some"]) -> WorkingModel:
        if self.basis is not None:
            return replace(self, basis=self.basis[entries])
        return replace(self, **{name: getattr(self, name)[..., entries] for name in _BY_ENTRY})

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
        return np.concatenate([self._df(chunk) if len(chunk) else np.zeros(0) for chunk in chunks])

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


def modelled_share(df: Any) -> Any:
    """How far to take the working model's covariance in place of one with so many df."""
    return _PRIOR_DF / (_PRIOR_DF + df)
