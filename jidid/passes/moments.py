"""The moments pass. For each sample it adds up

    sum_i w_i x_i x_i'   and   sum_i w_i x_i y_i,

which give its rank, every linear fit, and the start of the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jidid.nuisance import bordered
from jidid.passes.lane import Shapes, where_last_is_one
from jidid.passes.loop import Rows
from jidid.passes.plan import Plan
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.tiles.encoding import Shape


@dataclass(frozen=True)
class Moments:
    weight: Float[np.ndarray, "samples draws"]
    count: Float[np.ndarray, "samples draws"]
    gram: Float[np.ndarray, "distinct draws k stored"]  # E[X X'], bordered
    cross: Float[np.ndarray, "samples draws k"]  # E[X y]
    alike: Int[np.ndarray, " samples"]  # samples of the same rows share a Gram matrix

    def of_draw(self, draw: int) -> Moments:
        parts = {
            n: getattr(self, n)[:, draw : draw + 1] for n in ("weight", "count", "gram", "cross")
        }
        return replace(self, **parts)

    def whiten(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bases of what each of these samples spans, and of what it does not."""
        spanned, unspanned = self._bases
        return spanned[self.alike[samples]], unspanned[self.alike[samples]]

    def gram_of(self, samples: Any) -> bordered.Matrix:
        return self.gram[self.alike[samples]]

    @cached_property
    def _bases(self) -> tuple[np.ndarray, np.ndarray]:
        largest = bordered.diagonal(self.gram).max((0, 1))
        spanned, unspanned = bordered.whiten(self.gram, np.where(largest > 0, largest, 1))
        return bordered.least_slopes(self.gram, spanned, unspanned), unspanned


@dataclass(frozen=True)
class Products:
    """X'WX and the number of rows, in the lanes that need them, and X'Wy."""

    restricted: bool  # to the rows in which a second variable is 1

    by_row = False

    def shapes(self, x: Shape, rows: int) -> Shapes:
        return (x.products,), (), (x.k,)

    def __call__(self, rows: Rows, flags: None, params: None, /) -> tuple[Array, ...]:
        x, weight = rows.x, (where_last_is_one(rows) if self.restricted else rows).weight
        assert rows.needs is not None
        products, count = lax.cond(
            rows.needs[0],
            lambda: (x.products(weight), x.count(weight)),
            lambda: (jnp.zeros(x.shape.products), jnp.zeros(())),
        )
        return products, count, x.sums(weight * rows.now[0])[0]


def take_moments(scheduler: Scheduler, plan: Plan) -> Moments:
    """Each group is read once for each variable and period, whichever samples it is in."""
    visits: dict[tuple[int, ...], int] = {}
    members = [
        [visits.setdefault((group, *sample[1:]), len(visits)) for group in sample.groups]
        for sample in plan.samples
    ]
    # Visits to the same rows have the same X'WX and count, which the first of them adds up.
    firsts: dict[tuple[int, ...], int] = {}
    first = [
        firsts.setdefault(
            (g, *plan.periods_of(now, base)) if where < 0 else (g, now, base, where), at
        )
        for (g, now, base, _, where), at in visits.items()
    ]
    distinct: dict[tuple[int, ...], int] = {}
    alike = np.array(
        [distinct.setdefault(tuple(first[at] for at in own), len(distinct)) for own in members]
    )
    products, count, cross = _visit(scheduler, np.array(list(visits), int), np.array(first))
    gram = scheduler.shape.matrix(_added(products, list(distinct)))
    divisor = np.where(gram[..., :1, 0] > 0, gram[..., :1, 0], 1.0)
    return Moments(
        gram[alike, :, 0, 0],
        _added(count, list(distinct))[alike],
        gram / divisor[..., None],
        _added(cross, members) / divisor[alike],
        alike,
    )


def _visit(
    scheduler: Scheduler, visits: Int[np.ndarray, "visits 5"], first: Int[np.ndarray, " visits"]
) -> list[Float[np.ndarray, "visits draws ..."]]:
    """A visit is a group and a sample's window. Those with a `where` have a pass of their own."""

    def sums(*, restricted: bool) -> list[np.ndarray]:
        item = np.flatnonzero((visits[:, -1] >= 0) == restricted)
        window = visits[item, 1:] if restricted else visits[item, 1:-1]
        is_first = item == first[item]
        lanes = Lanes(item, visits[item, 0], window, needs=np.c_[is_first, is_first])
        return scheduler.sums(Products(restricted), lanes, len(visits))

    if (visits[:, -1] < 0).all():
        return sums(restricted=False)
    return list(map(np.add, sums(restricted=False), sums(restricted=True)))


def _added(parts: np.ndarray, members: Sequence[Sequence[int]]) -> np.ndarray:
    sums = np.zeros((len(members), *parts.shape[1:]))
    sizes = np.array(list(map(len, members)))
    for size in np.unique(sizes[sizes > 0]):
        own = np.flatnonzero(sizes == size)
        for column in np.array([members[at] for at in own.tolist()]).T:
            sums[own] += parts[column]
    return sums
