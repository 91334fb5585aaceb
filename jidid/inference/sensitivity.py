"""Sets for a ratio that allow a bounded departure from parallel trends.

A value theta is in the set if zero is in the honest set of reduced form - theta x first stage. One
that is kept under a smaller bound is kept under a larger, so the sets are nested.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jidid.inference import relative_magnitudes, smoothness
from jidid.inference.path import EventPath

RESTRICTIONS = {"relative": relative_magnitudes.margins, "smoothness": smoothness.margins}
_NEAR_AND_FAR = np.sinh(np.r_[0:4:0.25, 4:12:1, 12:72:4])


class Region(NamedTuple):
    """Shaped as an Anderson-Rubin set is."""

    shape: str
    low: float
    high: float

    def holds(self, theta: float) -> bool:
        inside = self.low < theta < self.high
        return not inside if self.shape == "rays" else inside


@dataclass(frozen=True)
class Inversion:
    path: EventPath
    restriction: str
    level: float

    def regions(self, bounds: Float[np.ndarray, " bounds"]) -> list[Region]:
        ordered, position = np.unique(bounds, return_inverse=True)
        grid = self._grid()
        rejected = np.array([self._margins(theta, ordered) for theta in grid]) > 0
        found = [Region("interval", np.nan, np.nan)]
        for at in range(len(ordered)):
            found.append(self._region(ordered[: at + 1], grid, rejected[:, at], found[-1]))
        return [found[1 + at] for at in position]

    def breakdown(self) -> float:
        """The smallest bound whose set holds zero."""

        def margin(bound: float) -> float:
            return self._margins(0.0, np.array([bound])).max()

        if margin(0.0) <= 0:
            return 0.0
        if self.restriction == "relative" and self.path.has_exact_zero_leads:
            return np.inf  # any multiple of no earlier change is no change
        for low, high in pairwise(self._unit * np.r_[0, 16.0 ** np.arange(14)]):
            if margin(high) <= 0:
                return _root(margin, low, high)
        return np.inf

    def usual_bounds(self) -> Float[np.ndarray, " 5"]:
        """Up to twice the largest earlier slope, or twice its typical change (or the error)."""
        if self.restriction == "relative":
            return np.linspace(0, 2, 5)
        changes = np.abs(np.diff(self.path.mean[0, 1 : 1 + self.path.spacing.leads]))
        typical = max(np.median(changes) if len(changes) else 0.0, self._unit)
        return float(f"{typical / 2:.1g}") * np.arange(5)

    @cached_property
    def _unit(self) -> float:
        if self.restriction == "relative":
            return 1.0
        return np.sqrt(self.path.at(0.0).covariance[0, 0]) / self.path.spacing.loads.sum()

    def _margins(
        self, theta: float, bounds: Float[np.ndarray, " bounds"]
    ) -> Float[np.ndarray, "bounds sides"]:
        """The least under each bound, or under any smaller one on a fixed ladder."""
        top = 2 * np.log2(max(bounds.max() / self._unit, 1e-9))
        rungs = np.union1d(bounds, np.r_[0, self._unit * 2 ** (np.arange(-10, top) / 2)])
        each = RESTRICTIONS[self.restriction](
            self.path.at(theta), self.path.spacing, rungs, self.level
        )
        return np.minimum.accumulate(each)[np.searchsorted(rungs, bounds)]

    def _grid(self) -> Float[np.ndarray, " thetas"]:
        """To bracket the ends: around the estimate, and around where a weak first stage rejects."""
        (top, bottom), variance = self.path.mean[:, 0], self.path.covariance[:, 0, :, 0]
        centres = [(top / bottom, abs(bottom))] if bottom else []
        if bottom**2 < 100 * variance[1, 1]:
            centres.append((variance[0, 1] / variance[1, 1], np.sqrt(variance[1, 1])))
        offsets = np.r_[-_NEAR_AND_FAR, _NEAR_AND_FAR]
        grids = [
            centre + offsets * np.sqrt(self.path.at(centre).covariance[0, 0]) / size
            for centre, size in centres or [(0.0, 1.0)]
        ]
        return np.unique(grids)

    def _region(
        self,
        bounds: Float[np.ndarray, " bounds"],
        grid: Float[np.ndarray, " thetas"],
        rejected: Bool[np.ndarray, "thetas sides"],
        smaller: Region,
    ) -> Region:
        """The last bound's. If its values are in more pieces, the small holes are filled."""

        def margin(side: Any, theta: float) -> float:
            return self._margins(theta, bounds)[-1, side].max()

        crossings = np.argwhere(rejected[1:] != rejected[:-1])
        ends = [_root(partial(margin, side), *grid[at : at + 2]) for at, side in crossings]
        cuts = np.unique([*ends, *filter(np.isfinite, smaller[1:])])
        probes = np.r_[grid[0], (cuts[1:] + cuts[:-1]) / 2, grid[-1:][: len(cuts)]]
        inside = np.array([smaller.holds(x) or margin(slice(None), x) <= 0 for x in probes])
        edges = np.r_[-np.inf, cuts, np.inf]
        if inside.all():
            return Region("line", -np.inf, np.inf)
        if not inside.any():  # narrower than rounding
            return Region("interval", cuts.min(), cuts.max())
        turns = edges[np.flatnonzero(np.diff(inside, prepend=False, append=False))]
        if not (inside[0] and inside[-1]):
            return Region("interval", turns[0], turns[-1])
        holes = turns[1:-1].reshape(-1, 2)
        return Region("rays", *holes[np.diff(holes).argmax()])


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high, xtol=1e-9 * (high - low), disp=False)
