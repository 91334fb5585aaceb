"""Gather a large table's numbers into tiles on a device, which is quicker at it than the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jidid.design.rows.layout import Layout, Scattered
from jidid.runtime.compiled import compiled, send
from jidid.tiles.tiles import Lines


class Column(NamedTuple):
    """One of a tile's variables or numbers. Without values of either kind, it is a constant."""

    by_unit: Any
    by_row: Any
    centre: Float[Any, ""]  # what is subtracted

    @classmethod
    def of(
        cls, values: np.ndarray | None, *, per_unit: bool = False, centre: float = 0.0
    ) -> Column:
        by_unit, by_row = (values, None) if per_unit else (None, values)
        return cls(by_unit, by_row, np.float64(centre))


class Columns(NamedTuple):
    variables: list[Column]
    numbers: list[Column]


def gather_on(
    device: Any,
    columns: Columns,
    layout: Layout,
    slabs: Sequence[tuple[Lines, Int[np.ndarray, "tiles rows"]]],
) -> list[Lines]:
    """Each slab's lines, with the variables and the numbers of its units on the device."""
    rows = layout.rows if isinstance(layout, Scattered) else None
    sendable = Columns(*([Column(*map(_sendable, each)) for each in kind] for kind in columns))
    sent, gathered = send((sendable, rows), device), []
    for lines, units in slabs:
        depth = int(lines.depths.numbers or 1)
        padded = np.zeros((len(lines.arrays.numbers) // depth, units.shape[1]), np.uint32)
        padded[: len(units)] = units
        values, numbers = _gather(layout.periods, depth, *sent, padded, device=device, keep=True)
        gathered.append(
            lines._replace(arrays=lines.arrays._replace(values=values, numbers=numbers))
        )
    return gathered


def _sendable(array: Any) -> Any:
    """JAX takes neither long doubles nor another machine's order of bytes."""
    if array is None or (array.dtype.isnative and array.dtype.itemsize <= 8):
        return array
    return array.astype(np.float64)


@compiled(static=2)
def _gather(
    periods: int,
    depth: int,
    columns: Columns,
    rows_of_unit: Int[Array, "units periods"] | None,
    units: Int[Array, "tiles rows"],
) -> list[Array]:
    tiles, length = units.shape
    if rows_of_unit is None:
        rows = units[:, None].astype(int) * periods + np.arange(periods)[:, None]
    else:
        rows = rows_of_unit[units].mT

    def by_period(column: Column, lines: int) -> Float[Array, "tiles lines rows"]:
        values = jnp.zeros(())
        if column.by_unit is not None:
            values = column.by_unit[units][:, None]
        elif column.by_row is not None:
            values = column.by_row[rows]
        return jnp.broadcast_to(values.astype(float) - column.centre, (tiles, lines, length))

    values = jnp.stack([by_period(each, periods) for each in columns.variables], axis=1)
    numbers = jnp.stack([by_period(each, depth) for each in columns.numbers], axis=2)
    return [values.reshape(-1, length), numbers.reshape(tiles * depth, -1, length)]
