"""How a part's cells came from the engine's, so that every later call can do the same again.

A part begins as a restriction of one solution to some of its cells. Rebasing and differencing are
maps on cells, and each adds a step. The bootstrap and the influence function go through the steps
as the fit planned them. Leaving a cluster out may make cells fail, so it plans each step anew from
the statuses that it finds, as a new fit would.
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
    cells: CellTable
    positions: Int[np.ndarray, " cells"]  # among the solution's cells
    entries: Int[np.ndarray, " entries"]  # in the solution's state

    @property
    def sources(self) -> list[Restriction]:
        return [self]

    def state(self, states: States) -> Any:
        return states[self.solution][self.entries]

    def replay(self, states: States) -> Replayed:
        """Under one refit, whose failed cells are NaN."""
        value = self.state(states)
        finite = StateParts.of(np.isfinite(value), len(self.cells))
        status = np.where(finite.reduced_form & finite.first_stage, OK, "failed").astype(object)
        # Sums that give a failed cell no weight must not meet its NaN.
        value = np.where(np.isfinite(value), value, 0.0)
        return Replayed(with_statuses(replace(self.cells, status=status), value), value)


@dataclass(frozen=True, eq=False)
class Step(LeftBehind):
    """A map, applied to the cells of one or more parts."""

    map: CellMap
    planned: Mapped  # on the fit's own statuses
    inputs: tuple[Lineage, ...]

    @property
    def sources(self) -> list[Restriction]:
        return [source for each in self.inputs for source in each.sources]

    def state(self, states: States) -> Any:
        return self.planned.function(*(each.state(states) for each in self.inputs))

    def replay(self, states: States) -> Replayed:
        inputs = [each.replay(states) for each in self.inputs]
        mapped = self.map(*(each.cells for each in inputs))
        value = mapped.function(*(each.value for each in inputs))
        return Replayed(with_statuses(mapped.cells, value), value)


Lineage = Restriction | Step
