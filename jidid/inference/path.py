"""An event study as sensitivity analysis sees it: a target, and the slopes between its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.errors import InputError
from jidid.inference.state import State, critical_value, t_quantile
from jidid.inference.working import modelled_share
from jidid.influence.block import join
from jidid.sandwich import delta_method

# Floors under a path's variances, as shares of the largest of them and of its largest squared
# value. They keep an exact path, and one that cancels to rounding error, computable.
_VARIANCE_FLOOR = 1e-14
_VALUE_FLOOR = 1e-28
# With this many clusters to a lead, weights that are fitted to the covariance hardly overfit it.
_CLUSTERS_PER_LEAD = 10


class Noisy(NamedTuple):
    """The target, the slopes up to the base period, and the slopes after it."""

    mean: Float[np.ndarray, " n"]
    covariance: Float[np.ndarray, "n n"]
    guide: Float[np.ndarray, "n n"]  # a steadier covariance, for choosing weights


class Spacing(NamedTuple):
    leads: int
    gaps: Float[np.ndarray, " slopes"]  # in units of the smallest
    loads: Float[np.ndarray, " later"]  # the target, in terms of the slopes after the base period


@dataclass(frozen=True)
class EventPath:
    """Of the reduced form and of the first stage, so that any theta gives a path of its own."""

    spacing: Spacing
    mean: Float[np.ndarray, "2 n"]
    covariance: Float[np.ndarray, "2 n 2 n"]
    guide: Float[np.ndarray, "2 n 2 n"]

    def at(self, theta: float) -> Noisy:
        """Reduced form - theta x first stage."""
        sides = np.array([1.0, -theta])
        covariance, guide = (
            np.einsum("a,aibj,b->ij", sides, each, sides) for each in (self.covariance, self.guide)
        )
        lift = self._floor(sides) * np.eye(len(covariance))
        return Noisy(sides @ self.mean, covariance + lift, guide + lift)

    @property
    def has_exact_zero_leads(self) -> bool:
        """Whether the reduced form's earlier slopes are zero without noise, but for rounding."""
        earlier = slice(1, 1 + self.spacing.leads)
        squares = self.mean[0, earlier] ** 2 + np.diag(self.covariance[0, :, 0])[earlier]
        return bool(squares.max() <= self._floor(np.array([1.0, 0.0])))

    def _floor(self, sides: Float[np.ndarray, " 2"]) -> float:
        variance = np.einsum("a,aiai->i", sides**2, self.covariance).max()
        value = (np.abs(sides) @ np.abs(self.mean)).max()
        return _VARIANCE_FLOOR * variance + _VALUE_FLOOR * value**2 or _VALUE_FLOOR


def event_path(
    state: State,
    rows: Callable[[Any], list[Any]],
    event_time: Float[np.ndarray, " rows"],
    base: float,
    target: Float[np.ndarray, " rows"],
    level: float,
    clusters: float,
) -> EventPath:
    """`rows` gives the event study's reduced forms and first stages, from the state.

    `clusters` is the fewest effective ones on any side of its cells.
    """
    leads = int((event_time < base).sum())
    gaps = np.diff(np.insert(event_time, leads, base))
    gaps /= gaps.min()
    slopes = np.diff(np.insert(np.eye(len(target)), leads, 0.0, axis=0), axis=0) / gaps[:, None]
    loads = gaps[leads:] * target[::-1].cumsum()[::-1][leads:]
    matrix = np.vstack([target, slopes])
    found = state.infer(lambda x: join([matrix @ each for each in rows(x)]))
    if np.isnan(found.se).any():
        raise InputError(
            "Some rows of this event study have no standard error, so it cannot have a "
            "sensitivity set. Keep the other rows, with window= or cohorts=."
        )

    # Each error is widened until the normal quantile gives its own t interval.
    df, normal = found.df.reshape(2, -1), critical_value(level)
    df = np.where(np.isfinite(df[0]), df[0], df[1])
    widening = np.tile(t_quantile(normal, df) / normal, 2)
    covariance = guide = found.covariance
    if state.working is not None:
        guide = _steadied(covariance, state.working.covariance(found.gradient), leads, df.min())
    elif leads * _CLUSTERS_PER_LEAD > clusters:
        guide = _steadied(covariance, _random_walk(covariance, gaps, loads), leads, clusters)
    shape = (2, len(matrix)) * 2
    covariance, guide = (
        (c * np.outer(widening, widening)).reshape(shape) for c in (covariance, guide)
    )
    return EventPath(Spacing(leads, gaps, loads), found.value.reshape(2, -1), covariance, guide)


def _steadied(
    estimated: Float[np.ndarray, "n n"], modelled: Float[np.ndarray, "n n"], leads: int, df: float
) -> Float[np.ndarray, "n n"]:
    """A mix of the two covariances, and the model's alone once there are as many leads as df.

    The estimated one is then singular, so some weights on the leads would seem to leave no noise.
    """
    share = max(modelled_share(df), min(leads / df, 1.0))
    return share * modelled + (1 - share) * estimated


def _random_walk(
    covariance: Float[np.ndarray, "2n 2n"],
    gaps: Float[np.ndarray, " slopes"],
    loads: Float[np.ndarray, " later"],
) -> Float[np.ndarray, "2n 2n"]:
    """The covariance if the slopes were independent, each with a variance of 1 / its gap.

    Its scale, for the reduced form and the first stage, is the mean of the slopes' own.
    """
    count = 1 + len(gaps)
    of_slopes = covariance.reshape(2, count, 2, count)[:, 1:, :, 1:]
    per_step = np.einsum("aibi,i->ab", of_slopes, gaps) / len(gaps)
    target = np.concatenate([np.zeros(len(gaps) - len(loads)), loads])
    on_slopes = np.vstack([target, np.eye(len(gaps))])
    return np.kron(per_step, delta_method(on_slopes, np.diag(1 / gaps)))
