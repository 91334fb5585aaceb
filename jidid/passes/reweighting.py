"""The solutions' states as a JAX function of a multiplier for each unit, from rows in memory.

The states are sums of pieces. A piece is some entries of them: a stack of cells, which run under
`vmap`, or some cohorts' sizes. Each has its values and their slopes in the multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jidid.influence.settings import EXACT_MATH, own_settings
from jidid.passes.gateaux import CellData, Route, cell_rows, outputs, padded_length
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.passes.totals import Split

Multiplier = Float[Array, " units"]

_SIDE_BY_SIDE = 4  # cells under one vmap; the batches then run in a loop, which bounds the memory
_LARGE_DESIGN = 2**21  # numbers in a cell's covariates, from which it is a batch by itself


class Found(NamedTuple):
    """What a piece adds to some entries."""

    entries: Int[Any, " some"]
    values: Float[Any, " some"]
    slopes: Float[Any, "some units"] | None


class Cells(eqx.Module):
    """Cells of one split into folds. The last batch is filled up with copies."""

    route: Route = eqx.field(static=True)
    splits: int = eqx.field(static=True)  # the state is the mean of theirs
    entries: Int[Any, " some"]  # cell by cell, and then output by output
    data: CellData  # with two more axes in front: the batches, and the cells of a batch

    def __call__(self, multiplier: Multiplier, *, slopes: bool) -> Found:
        if slopes:
            return self.found(*_slopes(self.route, self.data, multiplier))
        return self.found(_values(self.route, self.data, multiplier), None)

    def found(self, values: Any, slopes: Any) -> Found:
        def kept(array: Any) -> Any:
            return array.reshape(-1, *array.shape[3:])[: len(self.entries)] / self.splits

        return Found(self.entries, kept(values), None if slopes is None else kept(slopes))


class Sizes(eqx.Module):
    """Cohorts' total weights, which are linear in the multipliers."""

    entries: Int[Any, " some"]
    weights: Float[Any, "some units"]

    def __call__(self, multiplier: Multiplier, *, slopes: bool) -> Found:
        return Found(self.entries, self.weights @ multiplier, self.weights if slopes else None)


def _over_cells(function: Callable[[CellData], Any], data: CellData) -> Any:
    return jax.lax.map(jax.vmap(function), data)


def _values(route: Route, data: CellData, multiplier: Multiplier) -> Array:
    return _over_cells(lambda cell: outputs(route, cell, multiplier[cell.unit]), data)


def _slopes(route: Route, data: CellData, multiplier: Multiplier) -> tuple[Array, Array]:
    """A cell has one or two outputs, so its whole Jacobian takes that many passes backwards."""

    def of_cell(cell: CellData) -> tuple[Array, Array]:
        values, pullback = jax.vjp(lambda at: outputs(route, cell, at[cell.unit]), multiplier)
        return values, jax.vmap(pullback)(jnp.eye(len(values)))[0]

    return _over_cells(of_cell, data)


_slopes_on_their_own = jax.jit(_slopes, static_argnums=0, compiler_options=EXACT_MATH)


class Reweighting:
    """Makes the pieces for the `wanted` entries of the solutions' states, end to end."""

    def __init__(self, solutions: Solutions, wanted: Bool[np.ndarray, " root"]) -> None:
        self.units = len(solutions.units)
        self._parts = [
            _Part(solution, place.start, wanted[place], solutions.units)
            for solution, place in zip(solutions, solutions.slices, strict=True)
        ]

    @property
    def bytes_held(self) -> int:
        """By all pieces at once, with their slopes."""
        return sum(part.bytes_held() for part in self._parts)

    def refitted(self) -> list[Cells | Sizes]:
        """Pieces in which every GLM is fitted anew."""
        pieces: list[Cells | Sizes] = []
        for part in self._parts:
            if len(part.cells):
                for split in part.solution.splits:
                    route = Route.of(part.solution, split, refit=True, zeros=True)
                    pieces.append(part.stack(split, route, part.cells))
            pieces.append(part.sizes())
        return pieces

    def at_ones(self) -> Iterator[Found]:
        """Values and slopes at the fit's weights, with the rows of one batch in memory at a time.

        The nuisances are refitted just if the fit's variance counts them.
        """
        ones = np.ones(self.units)
        for part in self._parts:
            refit = part.solution.estimator.method.fits_count
            for split in part.solution.splits:
                route = Route.of(part.solution, split, refit=refit)
                for batch in part.batches():
                    cells = part.stack(split, route, batch)
                    with own_settings(split.scheduler.hardware.device):
                        found = _slopes_on_their_own(cells.route, cells.data, ones)
                        values, slopes = map(np.asarray, found)
                    yield cells.found(values, slopes)
            yield part.sizes()(ones, slopes=True)  # type: ignore[arg-type]


class _Part:
    """One solution's share of the work."""

    def __init__(
        self, solution: Solution, start: int, wanted: Bool[np.ndarray, " state"], units: pd.Index
    ) -> None:
        self.solution, self._start, self._units = solution, start, len(units)
        every = np.arange(len(solution.design.cells))
        cells = np.flatnonzero(wanted[solution.output_entries(every)].any(0))
        self.cells = np.setdiff1d(cells, np.array(list(solution.failures), int))
        self._sizes = solution.entries.size[wanted[solution.entries.size]]
        self._position = units.get_indexer(solution.tiling.ids).astype(np.int32)
        first = solution.splits[0]
        self._length = padded_length(first, self.cells) if len(self.cells) else 0
        large = self._length * first.scheduler.shape.k > _LARGE_DESIGN
        self._width = 1 if large or len(every) == 1 else _SIDE_BY_SIDE

    def bytes_held(self) -> int:
        program, k = self.solution.program, self.solution.splits[0].scheduler.shape.k
        numbers = k + 2 * len(program.variables) + 2  # with the weight, the unit and the fold
        flags = len(program.groups) + 2 * len(program.nuisances)
        of_cell = self._length * (8 * numbers + flags) + 8 * program.outputs * self._units
        folds = Route.of(self.solution, self.solution.splits[0], refit=True).folds
        of_cell += 8 * folds * len(program.nuisances) * k**2
        cells = len(self.cells) * len(self.solution.splits)
        return cells * of_cell + 8 * len(self._sizes) * self._units

    def batches(self) -> list[Int[np.ndarray, " some"]]:
        return [self.cells[at : at + self._width] for at in range(0, len(self.cells), self._width)]

    def stack(self, split: Split, route: Route, cells: Int[np.ndarray, " some"]) -> Cells:
        solution = self.solution
        each = [cell_rows(solution, split, route, cell, self._length)[1] for cell in cells.tolist()]
        each += each[-1:] * (-len(each) % self._width)
        batches = len(each) // self._width
        data = jax.tree.map(
            lambda *parts: np.reshape(parts, (batches, self._width, *parts[0].shape)), *each
        )
        entries = self._start + solution.output_entries(cells).T.ravel()
        data = data._replace(unit=self._position[data.unit])
        return Cells(route, len(solution.splits), entries, data)

    def sizes(self) -> Sizes:
        tiles = self.solution.tiling.splits[0]
        entry = self.solution.size_entries(tiles.groups)[tiles.group]
        weights = np.zeros((len(self._sizes), self._units))
        for at, members in enumerate(tiles.members):
            own = entry[tiles.slab == at]
            counted = np.flatnonzero(np.isin(own, self._sizes))
            place = np.searchsorted(self._sizes, own[counted])[:, None]
            unit = self._position[members.unit[counted]]
            np.add.at(weights, (place, unit), tiles.size_weight(at)[counted])
        return Sizes(self._start + self._sizes, weights)
