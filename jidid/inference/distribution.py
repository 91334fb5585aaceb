"""A distribution function that is estimated at a few points, and its quantiles.

Between those points it follows the ranks of a reference sample, which has the same support. So it
jumps where the outcome has ties, and a rising transformation of the outcome changes nothing but the
quantiles' units.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

Points = Float[np.ndarray, " points"]
Levels = Float[np.ndarray, " levels"]

_STEEP = 2.5  # times its share of the rise, from which a step of the grid is divided
_LARGE_TIE = 0.02  # of the rows
_MOST_KEPT = 2**16  # order statistics of each batch of rows
_TIE = 5  # rows with one value; fewer may be chance in a rounded outcome
# A tie with this share of an interval's rows makes the quantile jump by 0.4 standard errors.
_LUMP = 0.1


def order_statistics(values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "2 kept"]:
    """The values, or evenly spaced ones of them, and how many rows each stands for."""
    kept = min(len(values), _MOST_KEPT)
    chosen = np.sort(values)[np.linspace(0, len(values) - 1, kept).round().astype(int)]
    return np.stack([chosen, np.full(kept, len(values) / max(kept, 1))])


@dataclass(frozen=True)
class Distribution:
    values: Float[np.ndarray, " values"]  # the reference's, distinct and in order
    rows: Float[np.ndarray, " values"]  # how many have each
    tied: Bool[np.ndarray, " values"]
    known: dict[float, float] = field(default_factory=dict)  # the function, at some of the values

    @classmethod
    def on(cls, batches: Iterable[Float[np.ndarray, "2 kept"]]) -> Distribution:
        """From each batch's `order_statistics`. All that is known is that it ends at 1."""
        kept, rows = np.hstack(list(batches))
        values, which, count = np.unique(kept, return_inverse=True, return_counts=True)
        return cls(values, np.bincount(which, rows), count >= _TIE, {float(values[-1]): 1.0})

    def knowing(self, points: Points, heights: Points) -> Distribution:
        return replace(self, known=self.known | dict(zip(points.tolist(), heights, strict=True)))

    @cached_property
    def _ranks(self) -> Float[np.ndarray, " values"]:
        return self.rows.cumsum() / self.rows.sum()

    @cached_property
    def _knots(self) -> tuple[Points, Points]:
        """The ranks at which the function is known, from zero on, and its heights there."""
        points, heights = np.array(sorted(self.known.items())).T
        return np.append(0.0, self._ranks[self._positions(points)]), np.append(0.0, heights)

    def _positions(self, points: Points) -> Int[np.ndarray, " points"]:
        return np.searchsorted(self.values, points)

    def _at_rank(self, ranks: Levels) -> Int[np.ndarray, " levels"]:
        return np.searchsorted(self._ranks, ranks).clip(max=len(self.values) - 1)

    def wanted(self, steps: int) -> Points:
        """Further points, until it rises by about equal `steps`. The first are evenly ranked."""
        ranks, heights = self._knots
        wanted = [np.zeros(0)]
        for step in np.flatnonzero(np.abs(np.diff(heights)) > _STEEP / steps):
            parts = min(steps, int(np.ceil(steps * abs(heights[step + 1] - heights[step]))))
            wanted.append(np.linspace(ranks[step], ranks[step + 1], parts + 1)[1:-1])
        at = self._at_rank(np.concatenate(wanted))
        # A large tie is a jump, whose foot must be known too.
        feet = at[self.tied[at] & (self.rows[at] > _LARGE_TIE * self.rows.sum())] - 1
        return np.setdiff1d(self.values[np.append(at, feet[feet >= 0])], list(self.known))

    def quantiles(self, levels: Levels) -> Levels:
        """Those of the function's rising rearrangement, in the reference's ranks.

        The rank of the quantile at tau is the share of the reference where F < tau
        (Chernozhukov, Fernandez-Val and Galichon 2010).
        """
        heights = np.interp(self._ranks, *self._knots)
        order = np.argsort(heights, kind="stable")
        below = np.append(0.0, self.rows[order].cumsum())[np.searchsorted(heights[order], levels)]
        return self.values[self._at_rank((below + 0.5) / self.rows.sum())]

    def feet(self, points: Points) -> Points:
        """For each point that is tied, the value just below it. The others stand for themselves."""
        at = self._positions(points)
        return self.values[np.where(self.tied[at], np.maximum(at - 1, 0), at)]

    def jumps_within(self, low: Levels, high: Levels) -> Bool[np.ndarray, " levels"]:
        """Whether one value holds much of the rows from low to high."""
        ranges = map(slice, self._positions(low), self._positions(high) + 1)
        ties = np.where(self.tied, self.rows, 0.0)
        return np.array([ties[each].max() > _LUMP * self.rows[each].sum() for each in ranges])
