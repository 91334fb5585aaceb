"""What the kernels share: a lane's weights, indices and responses."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

from jidid.estimands.cell import PerRow
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.program import Program
from jidid.nuisance.families import Family
from jidid.passes.loop import Rows

Shapes = tuple[tuple[int, ...], ...]


def if_seen(rows: Rows, value: PerRow) -> PerRow:
    """A unit that lacks a period may overflow. Padding repeats a real unit, and needs no guard."""
    if rows.x.draws > 1 and rows.x.multiplier is None:  # so may a cluster that a draw leaves out
        return jnp.where(rows.weight > 0, value, 0.0)
    return value if rows.seen is None else jnp.where(rows.seen, value, 0.0)


def weighted(rows: Rows, value: Any) -> PerRow:
    return if_seen(rows, rows.weight * value)


def lane_indices(program: Program, rows: Rows, fitted: Sequence[PerRow]) -> list[PerRow]:
    learned = iter(() if rows.learned is None else rows.learned)
    indices = []
    for j, nuisance in enumerate(program.nuisances):
        if isinstance(nuisance.model, Family):
            indices.append(fitted[j])
        elif nuisance.where is None:
            indices.append(next(learned))
        else:  # a learner's coefficients are zero, until `unfitted` moves them
            indices.append(next(learned) + fitted[j])
    return indices


def where_last_is_one(rows: Rows) -> Rows:
    """Without the rows in which the lane's last variable is 0."""
    chosen = rows.now[-1] != 0
    seen = chosen if rows.seen is None else rows.seen & chosen
    return rows._replace(weight=jnp.where(chosen, rows.weight, 0.0), seen=seen)


def in_sample(program: Program, nuisance: Nuisance, now: Any, base: Any, in_groups: Any) -> Any:
    """Whether each row is among those that a nuisance is fitted on."""
    if nuisance.where is None:
        return in_groups
    columns = base if nuisance.period == "base" else now
    return in_groups & (columns[program.variables.index(nuisance.where)] != 0)


def response(program: Program, nuisance: Nuisance, now: Any, base: Any, label: Any) -> PerRow:
    """What a nuisance is fitted to."""
    if nuisance.variable is None:
        return label.astype(float)
    at = program.variables.index(nuisance.variable)
    if nuisance.of is not None:
        return now[at] * label
    if nuisance.period == "change":
        return now[at] - base[at]
    return base[at] if nuisance.period == "base" else now[at]
