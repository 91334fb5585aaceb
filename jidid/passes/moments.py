"""The moments pass. For each sample it adds up

    sum_i w_i x_i x_i'   and   sum_i w_i x_i y_i,

which give its rank, every linear fit, and the start of the others.
"""

from __future__ import annotations

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.nuisance import newton
from jidid.passes.lane import Shapes, row_sums
from jidid.passes.loop import Rows
from jidid.passes.plan import Plan
from jidid.passes.scheduler import Lanes, Scheduler


@dataclass(frozen=True)
class Moments:
    weight: Float[np.ndarray, "samples draws"]
    count: Float[np.ndarray, "samples draws"]
    gram: Float[np.ndarray, "samples draws k k"]  # E[X X']
    cross: Float[np.ndarray, "samples draws k"]  # E[X y]

    def of_draw(self, draw: int) -> Moments:
        parts = self.weight, self.count, self.gram, self.cross
        return Moments(*(part[:, draw : draw + 1] for part in parts))

    def whiten(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bases of what each of these samples spans, and of what it does not."""
        largest = np.einsum("sdkk->sdk", self.gram).max((0, 1))
        distinct, inverse = np.unique(samples, return_inverse=True)
        spanned, unspanned = newton.whiten(self.gram[distinct], np.where(largest > 0, largest, 1))
        return spanned[inverse], unspanned[inverse]


@dataclass(frozen=True)
class Products:
    """X'WX, X'Wy and the number of rows."""

    def shapes(self, k: int, rows: int) -> Shapes:
        return (k, k), (k,), ()

    def __call__(self, rows: Rows, flags: None, params: None, /) -> tuple[Array, ...]:
        x, weight = rows.design, rows.weight
        count = row_sums(x, jnp.sign(weight))[0, 0]
        return row_sums(x, weight * x)[:, 0], row_sums(x, weight * rows.now[0])[0], count


def take_moments(scheduler: Scheduler, plan: Plan, k: int) -> Moments:
    """Each group is read once for each variable and period, whichever samples it is in."""
    visits: dict[tuple[int, ...], int] = {}
    members = [
        [visits.setdefault((group, *sample[1:]), len(visits)) for group in sample.groups]
        for sample in plan.samples
    ]
    table = np.array(list(visits), int).reshape(-1, 4)
    lanes = Lanes(np.arange(len(table)), table[:, 0], table[:, 1:])
    parts = scheduler.sums(Products(), lanes, len(table), k)
    gram, cross, count = (np.stack([part[visit].sum(0) for visit in members]) for part in parts)
    weight = gram[..., 0, 0]
    divisor = np.where(weight > 0, weight, 1.0)[..., None]
    return Moments(weight, count, gram / divisor[..., None], cross / divisor)
