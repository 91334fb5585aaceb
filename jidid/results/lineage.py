"""How a part's cells came from the engine's, so that every later call can do the same again.

A part's origin is some of the engine's cells, joined if they are of several solutions or
directions. Rebasing and differencing are maps on cells, and each adds a step. The bootstrap and the
influence function go through the steps as the fit planned them. Leaving a cluster out may make
cells fail, so it plans each step anew from the statuses that it finds, as a new fit would.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.engine import LeftBehind
from jidid.inference.cells import OK, CellTable
from jidid.inference.first_stage import with_statuses
from jidid.inference.state import StateParts
from jidid.passes.solution import Role
from jidid.passes.solutions import Solutions

# Each solution's state, by its place in the run: blocks, or arrays with or without draws.
States = Mapping[int, Any]


class Mapped(NamedTuple):
    """New cells with their statuses, and the function that gives their state from the old ones'."""

    cells: CellTable
    function: Callable[..., Any]


# From the cells of one or more parts. It may not look at their numbers.
CellMap = Callable[..., Mapped]


class Replayed(NamedTuple):
    cells: CellTable
    value: Float[np.ndarray, " entries"]


@dataclass(frozen=True, eq=False)
class Restriction(LeftBehind):
    """The cells of one outcome, subgroup and component, among those of a solution."""

    solution: int
    role: Role
    down: bool  # whether they are of the cohorts whose instrument moves down
    outcome: int  # among the solution's
    cells: CellTable
    positions: Int[np.ndarray, " cells"]  # among the solution's cells
    entries: Int[np.ndarray, " entries"]  # in the solution's state

    def state(self, states: States) -> Any:
        return states[self.solution][self.entries]

    def under(self, states: States) -> Replayed:
        """Under one refit, whose failed cells are NaN."""
        value = self.state(states)
        finite = StateParts.of(np.isfinite(value), len(self.cells))
        status = np.where(finite.reduced_form & finite.first_stage, OK, "failed").astype(object)
        # Sums that give a failed cell no weight must not meet its NaN.
        value = np.where(np.isfinite(value), value, 0.0)
        return Replayed(with_statuses(replace(self.cells, status=status), value), value)


@dataclass(frozen=True, eq=False)
class Origin(LeftBehind):
    """A part as `estimate` made it."""

    key: dict[str, Any]
    sources: tuple[Restriction, ...]
    join: CellMap | None  # None: its one source is all of it
    planned: Mapped

    @classmethod
    def of(
        cls, key: dict[str, Any], sources: tuple[Restriction, ...], join: CellMap | None
    ) -> Origin:
        if join is None:
            return cls(key, sources, None, Mapped(sources[0].cells, lambda state: state))
        return cls(key, sources, join, join(*(each.cells for each in sources)))

    def state(self, states: States) -> Any:
        return self.planned.function(*(each.state(states) for each in self.sources))

    def under(self, states: States) -> Replayed:
        inputs = [each.under(states) for each in self.sources]
        return inputs[0] if self.join is None else _mapped(self.join, inputs)

    def replay(self, refit: Refit) -> Replayed:
        return refit(self)


Refit = Callable[[Origin], Replayed]  # what each origin has become in another fit


@dataclass(frozen=True, eq=False)
class Step(LeftBehind):
    """A map, applied to the cells of one or more parts."""

    map: CellMap
    planned: Mapped  # on the fit's own statuses
    inputs: tuple[Lineage, ...]

    @property
    def sources(self) -> tuple[Restriction, ...]:
        return tuple(source for each in self.inputs for source in each.sources)

    def state(self, states: States) -> Any:
        return self.planned.function(*(each.state(states) for each in self.inputs))

    def replay(self, refit: Refit) -> Replayed:
        return _mapped(self.map, [each.replay(refit) for each in self.inputs])


def _mapped(cell_map: CellMap, inputs: list[Replayed]) -> Replayed:
    mapped = cell_map(*(each.cells for each in inputs))
    value = mapped.function(*(each.value for each in inputs))
    return Replayed(with_statuses(mapped.cells, value), value)


def point_states(solutions: Solutions) -> States:
    """The solutions' own values, in the form of a refit's: NaN where a cell has failed."""
    states = {}
    for place, solution in enumerate(solutions):
        states[place] = solution.states().mean(1)
        states[place][solution.entries.of_cells(np.array(list(solution.failures), int))] = np.nan
    return states


Lineage = Origin | Step
