"""A result as a pure JAX function of a multiplier for each unit, and the check that rests on it.

The multipliers give the solutions' states, which are the root. The record's own maps then give its
rows from the root, as they do for a bootstrap's draws. Autodiff goes through both steps, so the
Jacobian owes nothing to the engine's passes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Bool, Float

from jidid.analyses.diagnostics import unit_effects
from jidid.errors import InputError, show
from jidid.inference.state import Function, StateParts
from jidid.influence.block import gradient_of
from jidid.influence.settings import EXACT_MATH, own_settings
from jidid.passes.reweighting import Found, Multiplier, Reweighting
from jidid.results.record import Record
from jidid.results.rows import Rows, open_rows

Functional = Callable[[Float[ArrayLike, " units"]], Float[Array, " rows"]]

MOST_BYTES = 10**9
_ROUNDING = 1e-11  # of a row, after a few sums and ratios


@dataclass(frozen=True, eq=False)
class _RowsOfRoot:
    """Some rows as a function of the root, by way of the record's state."""

    rows: Rows
    of_state: Function

    def function(self, root: Any) -> Any:
        return self.of_state(self.rows.state(root))

    @cached_property
    def root(self) -> Float[np.ndarray, " root"]:
        """In the fit."""
        return np.concatenate([solution.states().mean(1) for solution in self.rows.solutions])

    def wanted(self) -> Bool[np.ndarray, " root"]:
        """The entries that move some row."""
        # From the fit's own values a row may stay put by chance, as it does when a weight moves
        # between two cells that are equal.
        anywhere = _anywhere(len(self.root))[:, None]
        moved = self.function(anywhere + np.eye(len(anywhere)))
        still = np.isclose(moved, self.function(anywhere), rtol=_ROUNDING, atol=0)
        return np.count_nonzero(~still, axis=0) > 0

    def __call__(self, pieces: list[Found]) -> tuple[Array, Float[Array, "rows units"] | None]:
        """The rows, and their Jacobian if the pieces have slopes."""
        entries = jnp.concatenate([piece.entries for piece in pieces])
        values = jnp.concatenate([piece.values for piece in pieces])
        root = jnp.asarray(self.root).at[entries].set(0.0).at[entries].add(values)

        def function(root: Float[Array, " root"]) -> Float[Array, " rows"]:
            state = _around_failures(self.rows.state, root, self.root)
            return _around_failures(self.of_state, state, self.rows.state(self.root))

        rows = function(root)
        if pieces[0].slopes is None:
            return rows, None
        gradient, jacobian = jax.jacfwd(function)(root), jnp.zeros(())
        for own, _, slopes in pieces:
            assert slopes is not None
            jacobian += gradient[:, own] @ jnp.where(jnp.isfinite(root[own, None]), slopes, 0.0)
        return rows, jnp.where(jnp.isfinite(rows)[:, None], jacobian, 0.0)


def _anywhere(count: int) -> Float[np.ndarray, " count"]:
    return np.random.default_rng(0).uniform(1, 2, count)


def _around_failures(
    function: Function, entries: Float[Array, " entries"], usual: Float[np.ndarray, " entries"]
) -> Float[Array, " rows"]:
    """The function, with NaN in just those rows that move with an entry that has failed.

    A sum would be NaN even where such an entry has no weight, as in a cohort that is gone.
    """
    failed, anywhere = ~jnp.isfinite(entries), _anywhere(len(usual))
    stand_ins = np.stack([usual, usual * anywhere + anywhere])
    rows, other = jax.vmap(function)(jnp.where(failed, stand_ins, entries))
    moves = failed.any() & ~jnp.isclose(rows, other, rtol=_ROUNDING, atol=0)
    return jnp.where(moves, jnp.nan, rows)


def as_functional(
    record: Record, of_state: Function, present: Bool[np.ndarray, " all"] | None = None
) -> Functional:
    """`of_state` gives the rows that are `present`. The others are NaN."""
    with open_rows(record, "functional()") as rows:
        of_root = _RowsOfRoot(rows, of_state)
        reweighting = Reweighting(rows.solutions, of_root.wanted())
        _check_can_refit(rows, reweighting)
        with own_settings():
            pieces = jax.tree.map(jnp.asarray, reweighting.refitted())
        ids = rows.solutions.units
    shown = np.ones(len(of_state(record.state.value)), bool) if present is None else present
    where, units = np.flatnonzero(shown), reweighting.units

    @partial(jax.jit, static_argnames="slopes")
    def compute(pieces: Any, multiplier: Multiplier, *, slopes: bool) -> tuple[Array, Any]:
        # Under a caller's jit the rows are constants, which XLA would work on as it compiles.
        pieces, dtype = jax.lax.optimization_barrier(pieces), multiplier.dtype
        multiplier = multiplier.astype(jnp.float64)
        values, jacobian = of_root([piece(multiplier, slopes=slopes) for piece in pieces])
        values = jnp.full(len(shown), jnp.nan).at[where].set(values).astype(dtype)
        if jacobian is None:
            return values, None
        return values, jnp.zeros((len(shown), units)).at[where].set(jacobian).astype(dtype)

    @jax.custom_jvp
    def estimates(multiplier: Multiplier) -> Array:
        with own_settings():
            return compute(pieces, multiplier, slopes=False)[0]

    @estimates.defjvp
    def _(primals: tuple[Multiplier], tangents: tuple[Multiplier]) -> tuple[Array, Array]:
        # Left to itself, a caller's jacrev would go back through every cell for each row, and in
        # the caller's precision.
        with own_settings():
            values, jacobian = compute(pieces, *primals, slopes=True)
        return values, jnp.matmul(jacobian, *tangents, precision="highest")

    def functional(multiplier: Float[ArrayLike, " units"]) -> Float[Array, " rows"]:
        """The estimates, with each unit's weight times its multiplier. See `Fit.functional`."""
        if np.shape(multiplier) != (units,):
            raise InputError(
                f"The multipliers have shape {np.shape(multiplier)}. Give one for each of the "
                f"{units:,} rows of fit.influence(), and use jax.vmap for several sets of them."
            )
        if isinstance(multiplier, pd.Series) and ids.isin(multiplier.index).all():
            multiplier = multiplier.reindex(ids).to_numpy()
        return estimates(jnp.asarray(multiplier, float))

    return functional


def _check_can_refit(rows: Rows, reweighting: Reweighting) -> None:
    if rows.solutions.have_learners:
        raise InputError(
            "functional() refits GLMs, and this fit has a learner, which JAX cannot refit.",
            advice="Estimate with GLMs, or use influence(), which holds the learner fixed.",
        )
    if (absorb := rows.solutions[0].design.names.absorb) is not None:
        raise InputError(
            f"Under absorb={show(absorb)} a row's weight and outcome depend on the rest of its "
            "group, so functional() cannot reweight rows one by one.",
            advice="Use bootstrap() or leave_one_out(), which reweight whole groups.",
        )
    if (held := reweighting.bytes_held) > MOST_BYTES:
        raise InputError(
            f"functional() would hold {held / 1e9:.1f} GB of rows in memory, and its limit is "
            f"{MOST_BYTES / 1e9:g} GB.",
            advice="Ask for fewer cells, as with functional('dynamic', window=(0, 2)), or use "
            "influence() and bootstrap(), which have no such limit.",
        )


def influence_gap(record: Record, of_state: Function) -> float:
    """The largest gap between the two routes, relative to the largest influence on its row."""
    with open_rows(record, "check_influence()") as rows:
        of_root = _RowsOfRoot(rows, of_state)
        pieces = list(Reweighting(rows.solutions, of_root.wanted()).at_ones())
        gradient = gradient_of(of_root.function, of_root.root).influence
        blocks = unit_effects(rows.solutions, gradient).T
    with own_settings(rows.solutions[0].splits[0].scheduler.hardware.device):
        finish = jax.jit(of_root.__call__, compiler_options=EXACT_MATH)
        values, direct = map(np.asarray, finish(pieces))
    # A row that is known exactly has rounding errors for an influence.
    floor = 1e-6 * (np.abs(gradient) @ np.abs(of_root.root)) / direct.shape[1] + 1e-300
    gaps = np.abs(blocks - direct).max(1) / np.maximum(np.abs(direct).max(1), floor)
    return float(np.where(np.isfinite(values), gaps, np.nan).max())


def check_cells(record: Record) -> float:
    """`influence_gap` of the cells that have not failed, and of their sizes."""
    cells, live = record.cells, ~record.cells.failed
    if not live.any():
        raise InputError("Every cell has failed, so there is no influence to check.")
    sized = np.isin(np.arange(cells.sizes), cells.share[live])
    entries = np.flatnonzero(StateParts(live, live, sized).joined())
    return influence_gap(record, lambda state: state[entries])
