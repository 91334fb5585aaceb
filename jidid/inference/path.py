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
        # The floor keeps an exact path, and one that cancels to rounding error, computable.
        noise = np.einsum("a,aiai->i", sides**2, self.covariance).max()
        floor = 1e-14 * noise + 1e-28 * (np.abs(sides) @ np.abs(self.mean)).max() ** 2 or 1e-28
        lift = floor * np.eye(len(covariance))
        return Noisy(sides @ self.mean, covariance + lift, guide + lift)


def event_path(
    state: State,
    rows: Callable[[Any], list[Any]],
    event_time: Float[np.ndarray, " rows"],
    base: float,
    target: Float[np.ndarray, " rows"],
    level: float,
) -> EventPath:
    """`rows` gives the event study's reduced forms and first stages, from the state."""
    leads = int((event_time < base).sum())
    gaps = np.diff(np.insert(event_time, leads, base))
    gaps /= gaps.min()
    slopes = np.diff(np.insert(np.eye(len(target)), leads, 0.0, axis=0), axis=0) / gaps[:, None]
    loads = gaps[leads:] * target[::-1].cumsum()[::-1][leads:]
    matrix = np.vstack([target, slopes])
    found = state.infer(lambda x: join([matrix @ each for each in rows(x)]))
    if np.isnan(found.se).any():
        raise InputError(
            "Some rows of this event study have no standard error, so there is no set to widen. "
            "Keep the others, with window= or cohorts=."
        )

    # Each error is widened until the normal quantile gives its own t interval.
    df, normal = found.df.reshape(2, -1), critical_value(level)
    df = np.where(np.isfinite(df[0]), df[0], df[1])
    widening = np.tile(t_quantile(normal, df) / normal, 2)
    covariance = guide = found.covariance
    if state.working is not None:
        trust = modelled_share(df.min())
        guide = trust * state.working.covariance(found.gradient) + (1 - trust) * covariance
    shape = (2, len(matrix)) * 2
    covariance, guide = (
        (c * np.outer(widening, widening)).reshape(shape) for c in (covariance, guide)
    )
    return EventPath(Spacing(leads, gaps, loads), found.value.reshape(2, -1), covariance, guide)
