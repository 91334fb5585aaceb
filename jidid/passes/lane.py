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
    return value if rows.seen is None else jnp.where(rows.seen, value, 0.0)


def weighted(rows: Rows, value: Any) -> PerRow:
    return if_seen(rows, rows.weight * value)


def lane_indices(program: Program, rows: Rows, fitted: Sequence[PerRow]) -> list[PerRow]:
    learned = iter(() if rows.learned is None else rows.learned)
    return [
        fitted[j] if isinstance(nuisance.model, Family) else next(learned)
        for j, nuisance in enumerate(program.nuisances)
    ]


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
