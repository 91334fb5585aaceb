"""The passes that find a formula's roots, and the means that it brings into its rows.

Every cell and draw searches at once, and a cell leaves the passes when its search is over.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jidid.estimands import roots
from jidid.estimands.program import Program
from jidid.estimands.roots import Search, Status
from jidid.passes.failures import Cause, Failure
from jidid.runtime.compiled import compiled, in_batches

ByDraw = Float[np.ndarray, "cells draws n"]
Statuses = Int[np.ndarray, "cells draws unknowns"]

_FLAT = Failure.of(
    Cause.NO_ROOT,
    "the moment of cell.solve is flat in its root",
    "A moment must have a slope where it is zero. If it counts rows, as y <= root does, smooth "
    "it: jax.nn.sigmoid((root - y) / bandwidth).",
)
_NOT_FOUND = Failure.of(
    Cause.NO_ROOT,
    "the root of cell.solve was not found",
    "Check that the moment passes through zero without a jump, or give a start= that is nearer.",
)
_NO_MEAN = Failure.of(Cause.NO_ROOT, "a block that the formula's rows need is not finite")


def find_unknowns(
    program: Program,
    totals_at: Callable[[ByDraw, Collection[int]], ByDraw],
    scalars: ByDraw,
    skipped: Collection[int],
    device: Any,
) -> tuple[ByDraw, Statuses]:
    """The scalars with their unknowns found. `totals_at` takes scalars, and cells to leave out."""
    shape, first = scalars.shape[:2], program.first_unknown
    inputs, start = np.split(scalars.reshape(-1, scalars.shape[-1]), [first], axis=1)
    search = _begin(program, start)
    for trial in search:
        trial.status.reshape(shape)[list(skipped)] = Status.BLOCKED

    def statuses() -> Statuses:
        return np.stack([trial.status.reshape(shape) for trial in search], axis=-1)

    for _ in range(roots.MOST_READINGS):
        searching = (statuses() == Status.SEARCHING).any((1, 2))
        if not searching.any():
            break
        totals = totals_at(scalars, np.flatnonzero(~searching).tolist())
        arguments = totals.reshape(len(inputs), -1), scalars.reshape(len(inputs), -1), search
        leaves = in_batches(partial(_advance, program, device=device), *arguments)
        search = jax.tree.unflatten(jax.tree.structure(search), leaves)
        scalars = np.hstack([inputs, *roots.point_of(program.unknowns, search)]).reshape(*shape, -1)
    return scalars, statuses()


def _begin(program: Program, start: Float[np.ndarray, "searches coordinates"]) -> Search:
    one = roots.begin(program.unknowns, start[0])
    many = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(start), axis=0), one)
    return [
        trial._replace(point=start[:, unknown.coordinates])
        for trial, unknown in zip(many, program.unknowns, strict=True)
    ]


@compiled(static=1)
def _advance(program: Program, totals: Array, scalars: Array, search: Search) -> list[Array]:
    def one(totals: Array, scalars: Array, search: Search) -> Search:
        return roots.advance(program.unknowns, search, program.equations(totals, scalars))

    return jax.tree.leaves(jax.vmap(one)(totals, scalars, search))


def why_not_found(program: Program, statuses: Int[np.ndarray, " unknowns"]) -> str:
    """Of the first unknown that failed. Those after it may have failed for that reason."""
    if (statuses == Status.FOUND).all():
        return ""
    at = int(np.argmax(statuses != Status.FOUND))
    unknown = program.unknowns[at]
    if not unknown.is_root and not unknown.inside and statuses[at] == Status.NOT_FOUND:
        return _NO_MEAN
    return _FLAT if (statuses == Status.FLAT).any() else _NOT_FOUND
