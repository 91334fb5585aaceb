"""A user's function of a result's rows, by the delta method.

For rows b with gradient G in the state, f(b) has the gradient J G, where J is the Jacobian of f at
b. Errors, degrees of freedom, bands and tests all follow from that gradient. A bootstrap's draws go
through f itself.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jidid.errors import InputError, counted, listing
from jidid.inference.state import Estimates
from jidid.influence.settings import checked_indices, float64
from jidid.notes import Kind, Note

# If the function has no value in more of a bootstrap's draws, the others say little of its spread.
_MOST_FAILED_DRAWS = 0.25


class Transformed(NamedTuple):
    estimates: Estimates
    row_by_row: bool  # whether each row comes from the same row of the arguments alone
    notes: list[Note]


def transform(function: Callable[..., Any], arguments: Sequence[Estimates]) -> Transformed:
    """The function of the arguments' values, which all rest on one state."""
    values = np.array([each.value for each in arguments])
    missing = np.isnan(values)

    def of_rows(rows: Float[Array, "arguments rows"]) -> Float[Array, " outputs"]:
        return _as_vector(function(*rows))

    value, jacobian, draws = _evaluate(of_rows, values, arguments)
    jacobian = np.where(missing, 0.0, jacobian)
    present = np.isfinite(value) & np.isfinite(jacobian).all((1, 2))
    if not present.any():
        advice = ""
        if missing.any():
            advice = (
                "Rows without an estimate are NaN, and so are those without a standard error, such "
                "as a quantile at a mass point. Pick the others."
            )
        raise InputError(
            "The function has no finite value, or no finite derivative, at these estimates.",
            advice=advice,
        )
    jacobian = np.where(present[:, None, None], jacobian, 0.0)
    uses = np.count_nonzero(jacobian, axis=1)
    row_by_row = len(uses) == values.shape[1] and uses.trace() == uses.sum()
    lost = ~present & ~missing.any(0) if row_by_row else ~present
    notes = _on_rows(lost, flat=present & (uses.sum(1) == 0))

    gradient = jacobian.reshape(len(value), -1) @ np.vstack([each.gradient for each in arguments])
    if draws is not None:
        draws, on_draws = _usable_draws(np.where(present[:, None], draws, 0.0))
        notes += on_draws
    found = Estimates(arguments[0].state, np.where(present, value, np.nan), gradient, draws)
    return Transformed(found, row_by_row, notes)


def _as_vector(result: Any) -> Float[Array, " outputs"]:
    vector = jnp.atleast_1d(jnp.asarray(result))
    if vector.ndim > 1 or not vector.size or not jnp.issubdtype(vector.dtype, jnp.floating):
        raise InputError(
            f"The function returned {vector.dtype} values of shape {vector.shape}. Return one real "
            "number or a vector of them, which moves smoothly with the rows."
        )
    return vector


def _evaluate(
    function: Callable[[Any], Array],
    values: Float[np.ndarray, "arguments rows"],
    arguments: Sequence[Estimates],
) -> tuple[np.ndarray, Float[np.ndarray, "outputs arguments rows"], np.ndarray | None]:
    """The value, the Jacobian and any draws."""
    try:
        with float64(), checked_indices():
            value, draws = np.asarray(function(jnp.asarray(values))), None
            try:
                # Going backwards, one output that is NaN would spoil the others' derivatives.
                jacobian = jax.jacfwd(function)(values)
            except TypeError:  # a custom_vjp rule goes backwards only
                jacobian = jax.jacrev(function)(values)
            if arguments[0].draws is not None:
                drawn = np.array([each.draws for each in arguments])
                drawn[np.isnan(values)] = np.nan
                draws = np.asarray(jax.vmap(function, in_axes=-1, out_axes=-1)(drawn))
            return value, np.asarray(jacobian), draws
    except InputError:
        raise
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The function failed on {counted(len(values), 'array')} of "
            f"{counted(values.shape[1], 'row')}: {str(error).splitlines()[0].rstrip('.')}.",
            advice="Write it with jax.numpy (jnp.where in place of `if`), and pick rows by their "
            "positions in to_frame().",
        ) from error


def _on_rows(lost: Bool[np.ndarray, " outputs"], flat: Bool[np.ndarray, " outputs"]) -> list[Note]:
    def positions(chosen: np.ndarray) -> str:
        return f"position{'s' * int(chosen.sum() > 1)} {listing(map(str, np.flatnonzero(chosen)))}"

    notes = []
    if lost.any():
        text = f"The function has no finite value or derivative at {positions(lost)}."
        notes.append(Note(Kind.NO_INTERVAL, text))
    if flat.any():
        text = (
            f"The function does not move with the rows at {positions(flat)}, so its error is zero "
            "there. Unless it is a constant, that understates the uncertainty."
        )
        notes.append(Note(Kind.TOO_NARROW, text, "Use a smooth function, without steps or clips."))
    return notes


def _usable_draws(draws: Float[np.ndarray, "outputs draws"]) -> tuple[np.ndarray, list[Note]]:
    usable = np.isfinite(draws).all(0)
    if usable.all():
        return draws, []
    text = f"The function has no value in {(~usable).sum():,} of {len(usable):,} bootstrap draws"
    if 1 - usable.mean() > _MOST_FAILED_DRAWS:
        raise InputError(
            f"{text}, so the estimates are too close to the edge of its domain for an interval.",
            advice="Take the function of the ends of their own intervals.",
        )
    return draws[:, usable], [Note(Kind.TOO_NARROW, f"{text}, which are left out.")]
