"""The working model: how noisy a variance is, and so a row's degrees of freedom.

Each arm (a subgroup's cohort) has a path of noise over the periods: white noise plus a random walk.
An entry of the state loads on the change in each arm's path between its two periods. Any row's
variance then splits by arm, and Satterthwaite's (1946) rule gives

    df = (sum of the arms' variances)^2 / (half the variance of their estimate).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.sandwich import delta_method, outer_products

Gradient = Float[np.ndarray, "rows entries"]

_ROWS_AT_ONCE = 32  # to bound the memory
# The working model's covariance counts as much as one estimated with this many degrees of freedom,
# at which a correlation's standard error is still 0.18.
_PRIOR_DF = 30
_BY_ENTRY = (
    "subgroup",
    "series",
    "periods",
    "shocks",
    "loadings",
    "inverse_donor_df",
    "no_variance",
)
# The keys in a saved fit, where they are not the fields' names.
_SAVED_AS = {
    "shocks": "steps",
    "inverse_donor_df": "donor_wobble",
    "no_variance": "blind",
    "arm_overlap": "overlap",
    "gradient": "basis",
}


@dataclass(frozen=True)
class WorkingModel:
    subgroup: Int[np.ndarray, " entries"]
    series: Int[np.ndarray, " entries"]  # entries of one output and part share their paths
    periods: Int[np.ndarray, "2 entries"]  # now and base
    shocks: Float[np.ndarray, "2 entries"]  # the variance of the white noise, and of a walk's step
    # The square roots of three things, negative for controls: the variance that an arm estimates
    # from its residuals, the dispersion of that estimate, and the variance that it borrows.
    loadings: Float[np.ndarray, "3 arms entries"]
    inverse_donor_df: Float[np.ndarray, " entries"]  # of the residuals that are borrowed
    no_variance: Bool[np.ndarray, " entries"]  # where there are none to borrow
    arm_overlap: Float[np.ndarray, "all_arms all_arms"] | None  # how far arms share their clusters
    gradient: Float[np.ndarray, "derived entries"] | None = None  # of a state derived from these

    def to_saved(self) -> dict[str, np.ndarray | None]:
        return {_SAVED_AS.get(name, name): value for name, value in vars(self).items()}

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> WorkingModel:
        field_of = {key: name for name, key in _SAVED_AS.items()}
        return cls(**{field_of.get(key, key): value for key, value in saved.items()})

    @classmethod
    def joined(
        cls, models: Sequence[WorkingModel | None], sizes: Int[np.ndarray, " models"]
    ) -> WorkingModel | None:
        """Those of several outcomes, end to end. An outcome without one has infinite df."""
        known = [each for each in models if each is not None]
        if not known:
            return None
        subgroups, arms = np.max([each._shape for each in known], axis=0)
        series = max(each.series.max() + 1 for each in known)
        overlap = np.eye(len(models) * subgroups * arms).reshape((len(models), subgroups, arms) * 2)
        parts = []
        for at, (model, size) in enumerate(zip(models, sizes, strict=True)):
            if model is None:
                model = known[0].take(np.zeros(size, int))
                model = replace(model, shocks=0 * model.shocks, no_variance=np.zeros(size, bool))
            by, arm = model._shape
            shared = np.eye(by * arm) if model.arm_overlap is None else model.arm_overlap
            for other, twin in enumerate(models):
                # Outcomes with the same arms have the same clusters in them.
                if twin is not None and twin._shape == model._shape:
                    overlap[at, :by, :arm, other, :by, :arm] = shared.reshape(by, arm, by, arm)
            parts.append(
                replace(
                    model,
                    subgroup=model.subgroup + at * subgroups,
                    series=model.series + at * series,
                    loadings=np.pad(model.loadings, [(0, 0), (0, arms - arm), (0, 0)]),
                )
            )
        by_entry = {n: np.concatenate([getattr(p, n) for p in parts], -1) for n in _BY_ENTRY}
        return cls(**by_entry, arm_overlap=overlap.reshape(len(models) * subgroups * arms, -1))

    @property
    def _shape(self) -> tuple[int, int]:
        """The number of subgroups, and of arms in each."""
        arms = self.loadings.shape[1]
        if self.arm_overlap is None:
            return int(self.subgroup.max()) + 1, arms
        return len(self.arm_overlap) // arms, arms

    def take(self, entries: Int[np.ndarray, " some"]) -> WorkingModel:
        if self.gradient is not None:
            return replace(self, gradient=self.gradient[entries])
        return replace(self, **{name: getattr(self, name)[..., entries] for name in _BY_ENTRY})

    def transformed(self, gradient: Gradient) -> WorkingModel:
        return replace(self, gradient=self._on_entries(gradient))

    def lacks_variance(self, gradient: Gradient) -> Bool[np.ndarray, " rows"]:
        return np.count_nonzero(self._on_entries(gradient)[:, self.no_variance], axis=1) > 0

    def borrowing(self, entries: Int[np.ndarray, " some"]) -> Float[np.ndarray, "2 some"]:
        """The share of the exposed's variance, and of the controls', that is borrowed."""
        estimated, _, borrowed = self.loadings[..., entries]
        on_side = np.array([estimated + borrowed > 0, estimated + borrowed < 0])
        total = (on_side * (estimated**2 + borrowed**2)).sum(1)
        return _ratio((on_side * borrowed**2).sum(1), total)

    def df(self, gradient: Gradient) -> Float[np.ndarray, " rows"]:
        gradient = self._on_entries(gradient)
        starts = range(0, len(gradient), _ROWS_AT_ONCE)
        chunks = [self._df(gradient[start : start + _ROWS_AT_ONCE]) for start in starts]
        return np.concatenate([np.zeros(0), *chunks])

    def covariance(self, gradient: Gradient) -> Float[np.ndarray, "rows rows"]:
        """Two entries covary by their loadings on the same arms, times their changes' overlap."""
        gradient, total = self._on_entries(gradient), np.zeros((len(gradient),) * 2)
        for entries in self._by_series(gradient):
            estimated, _, borrowed = self.loadings[..., entries]
            by_arm = outer_products(np.vstack([estimated, borrowed]).T)
            over_time = outer_products(self._changes(entries))
            total += delta_method(gradient[:, entries], by_arm * over_time)
        return total

    def _df(self, gradient: Gradient) -> Float[np.ndarray, " rows"]:
        """1 / df = d'Od + (b / donors' df) (2 - b).

        As shares of the row's variance, d holds the arms' dispersions and b is what is borrowed. O
        is the arms' overlap. The donors' residuals are the arms' own, so the estimated share 1 - b
        moves with the borrowed one, and b^2 + 2 b (1 - b) = b (2 - b).
        """
        arms, rows = self.loadings.shape[1], len(gradient)
        total, borrowed, borrowed_over_df = np.zeros((3, rows))
        by_subgroup: dict[int, np.ndarray] = {}
        for entries in self._by_series(gradient):
            weights = gradient[:, None, None, entries] * self.loadings[..., entries]
            on_shocks = weights.reshape(-1, len(entries)) @ self._changes(entries)
            by_arm = np.vecdot(on_shocks, on_shocks).reshape(rows, 3, arms)
            estimated, lent = by_arm[:, 0].sum(1), by_arm[:, 2].sum(1)
            subgroup = int(self.subgroup[entries[0]])
            by_subgroup[subgroup] = by_subgroup.get(subgroup, 0.0) + by_arm[:, 1]
            total += estimated + lent
            borrowed += lent
            use = (weights[:, 2] ** 2).sum(1)
            borrowed_over_df += lent * _ratio(use @ self.inverse_donor_df[entries], use.sum(1))

        dispersion = _ratio(np.hstack([np.zeros((rows, 0)), *by_subgroup.values()]), total[:, None])
        overlapping = dispersion
        if self.arm_overlap is not None:
            at = (arms * np.array(list(by_subgroup), int)[:, None] + np.arange(arms)).ravel()
            overlapping = dispersion @ self.arm_overlap[np.ix_(at, at)]
        inverse = np.vecdot(dispersion, overlapping)
        inverse += _ratio(borrowed_over_df, total) * (2 - _ratio(borrowed, total))
        with np.errstate(divide="ignore"):
            return np.maximum(1 / inverse, 1.0)

    def _on_entries(self, gradient: Gradient) -> Gradient:
        return gradient if self.gradient is None else gradient @ self.gradient

    def _by_series(self, gradient: Gradient) -> list[Int[np.ndarray, " some"]]:
        """The entries with any noise that these rows rest on."""
        used = np.flatnonzero(gradient.any(0) & self.shocks.any(0))
        return [used[self.series[used] == series] for series in np.unique(self.series[used])]

    def _changes(self, entries: Int[np.ndarray, " some"]) -> Float[np.ndarray, "some shocks"]:
        """Each entry's change in a path, in terms of independent shocks with variance 1."""
        now, base = self.periods[:, entries, None]
        white, step = np.sqrt(self.shocks[:, entries, None])
        period = np.arange(self.periods.max() + 1)
        on_white = white * ((period == now) * 1.0 - (period == base))
        on_steps = step * ((period <= now) * 1.0 - (period <= base))
        return np.hstack([on_white, on_steps])


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Zero where the whole is."""
    return part / np.where(whole > 0, whole, np.inf)


def modelled_share(df: Any) -> Any:
    """How far to take the working model's covariance in place of one with so many df."""
    return _PRIOR_DF / (_PRIOR_DF + df)
