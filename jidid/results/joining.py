"""One part's cells, from the engine's: with weights of their own, two samples, or two directions.

Each step is a map on cells, so the bootstrap and leaving one out take the same steps as the fit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.errors import InputError
from jidid.inference.cells import OK, CellTable
from jidid.inference.state import StateParts
from jidid.passes.solution import Role
from jidid.results.lineage import Mapped


class Input(NamedTuple):
    """What one table of the engine's cells is to the part."""

    role: Role
    down: bool


@dataclass(frozen=True)
class Joining:
    """The map from some tables of cells, one for each input."""

    inputs: tuple[Input, ...]
    signed_first_stage: bool  # whether it is a contrast of a treatment, and not exposure's own 1
    followed_to_next_move: bool

    def __call__(self, *tables: CellTable) -> Mapped:
        given = {
            each: Mapped(table, lambda *states, at=at: states[at])
            for at, (each, table) in enumerate(zip(self.inputs, tables, strict=True))
        }
        two_samples = any(each.role is Role.TREATMENT for each in given)
        directions = {}
        for down in (False, True):
            mapped, sizes, other = (given.get(Input(role, down)) for role in Role)
            if mapped is None or (two_samples and other is None):
                continue
            if sizes is not None:
                mapped = _then(with_own_sizes, mapped, sizes)
            if other is not None:
                mapped = _then(over_other_sample, mapped, other)
            if len(mapped.cells):
                directions[down] = mapped
        if not any(each.cells.post.any() for each in directions.values()):
            raise InputError(
                "data and treatment_data have no cell in common after exposure.",
                advice="Give both tables the same cohorts, and spell their periods alike.",
            )
        if not any(each.role is Role.SIZES for each in given):
            return directions[False]
        return _then(lambda *cells: self._netted(list(directions), cells), *directions.values())

    def _netted(self, down: list[bool], tables: Sequence[CellTable]) -> Mapped:
        """(n_up contrast_up - n_down contrast_down) / (n_up + n_down), with n for their sizes.

        A direction without an estimate has no part in the cell, nor in its size.
        """
        every = CellTable.joined(list(tables))
        keys = every.cohort.factorize(sort=True)[0], every.time.factorize(sort=True)[0]
        cells = every.take(np.unique(np.column_stack(keys), axis=0, return_index=True)[1])
        rows = [table.positions_of(cells) for table in tables]
        live = [(at >= 0) & ~table.failed[at] for table, at in zip(tables, rows, strict=True)]
        estimated = np.any(live, axis=0)

        def function(*states: Any) -> Any:
            sums: list[Any] = [0.0, 0.0, 0.0]
            for table, state, at, alive, is_down in zip(
                tables, states, rows, live, down, strict=True
            ):
                size, sign = _where(alive, table.read(state, "share", at)), -1.0 if is_down else 1.0
                sums[0] += sign * size * table.read(state, "reduced_form", at)
                sums[1] += (
                    (sign if self.signed_first_stage else 1.0)
                    * size
                    * table.read(state, "first_stage", at)
                )
                sums[2] += size
            top, bottom, size = sums
            divisor = size + _by_cell(~estimated, size)
            return StateParts(top / divisor, bottom / divisor, size).joined()

        # The counts are of the directions that the estimate rests on or, failing any, of both.
        counted = [alive | ((at >= 0) & ~estimated) for alive, at in zip(live, rows, strict=True)]

        def column(name: str, empty: float) -> np.ndarray:
            values = np.array([getattr(t, name)[at] for t, at in zip(tables, rows, strict=True)])
            values[~np.array(counted)] = empty
            return values

        n_exposed, n_control = column("n_exposed", 0).sum(0), column("n_control", 0).max(0)
        control_set = column("control_set", 0).max(0)
        if self.followed_to_next_move:  # then the units on both sides come and go within a cohort
            control_set = np.unique([n_exposed, n_control], axis=1, return_inverse=True)[1].ravel()
        cells = replace(
            cells,
            status=np.where(estimated, OK, cells.status).astype(object),
            share=np.arange(len(cells)),
            part=np.zeros(len(cells), int),
            n_exposed=n_exposed,
            n_control=n_control,
            clusters=column("clusters", np.inf).min(0),
            control_set=control_set,
            moves=column("moves", 0).sum(0),
        )
        return Mapped(cells, function)


def _then(step: Callable[..., Mapped], *inputs: Mapped) -> Mapped:
    """A step on the results of others, as a function of the states that they began with."""
    cells, function = step(*(each.cells for each in inputs))
    return Mapped(cells, lambda *states: function(*(each.function(*states) for each in inputs)))


def with_own_sizes(cells: CellTable, sizes: CellTable) -> Mapped:
    """Each cell gets a size of its own, which is the other table's one estimate."""
    count, rows = len(cells), sizes.positions_of(cells)

    def function(state: Any, other: Any) -> Any:
        parts = StateParts.of(state, count)
        return parts._replace(size=sizes.read(other, "reduced_form", rows)).joined()

    return Mapped(replace(cells, share=np.arange(count)), function)


def shared_cells(cells: CellTable, other: CellTable) -> tuple[Int[np.ndarray, " some"], ...]:
    """Where the cells that both tables have are in each.

    A cell after exposure is the same effect from any base period, but a placebo is not.
    """
    right = other.positions_of(cells)
    left = np.flatnonzero((right >= 0) & (cells.post | same_base(cells, other, right)))
    return left, right[left]


def same_base(
    cells: CellTable, other: CellTable, rows: Int[np.ndarray, " cells"]
) -> Bool[np.ndarray, " cells"]:
    """Whether each cell starts from the same period as the other table's at `rows`.

    Each table counts event time in its own steps, so the two are compared in proportion.
    """
    ours = cells.base_event_time * other.event_time[rows]
    theirs = other.base_event_time[rows] * cells.event_time
    at_exposure = cells.event_time == 0
    equal = np.isclose(cells.base_event_time, other.base_event_time[rows])
    return np.where(at_exposure, equal, np.isclose(ours, theirs))


def over_other_sample(cells: CellTable, other: CellTable) -> Mapped:
    """The first table's reduced forms and sizes, with the second's contrasts as first stages."""
    left, right = shared_cells(cells, other)
    sizes, share = np.unique(cells.share[left], return_inverse=True)
    live = ~cells.failed[left] & ~other.failed[right]

    def function(state: Any, second: Any) -> Any:
        return StateParts(
            _where(live, cells.read(state, "reduced_form", left)),
            _where(live, other.read(second, "reduced_form", right)),
            StateParts.of(state, len(cells)).size[sizes],
        ).joined()

    status = cells.status[left]
    only_there = ~live & ~cells.failed[left]
    status[only_there] = "in treatment_data: " + other.status[right][only_there]
    both = replace(
        cells.take(left),
        status=status,
        share=share,
        clusters=np.minimum(cells.clusters[left], other.clusters[right]),
        control_set=cells.control_set[left] * (other.control_set.max() + 1)
        + other.control_set[right],
    )
    return Mapped(both, function)


def _where(chosen: Bool[np.ndarray, " cells"], values: Any) -> Any:
    """Zero in the other cells, also in draws in which those have failed."""
    if isinstance(values, np.ndarray):
        return np.where(_by_cell(chosen, values), values, 0.0)
    return values * chosen.astype(float)


def _by_cell(values: np.ndarray, like: Any) -> np.ndarray:
    """A number for each cell, to go with a block or with an array that may have draws."""
    return values.astype(float).reshape(-1, *[1] * (len(like.shape) - 1))
