"""The way from a record back to its rows, for the calls that need them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.engine import Run
from jidid.errors import InputError
from jidid.influence.block import basis
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.results.lineage import Lineage, Replayed, Restriction, States
from jidid.results.record import Record, side_by_side


class Located(NamedTuple):
    """Some of a record's cells, in the solution that they come from."""

    solution: Solution
    cells: Int[np.ndarray, " some"]  # among the solution's
    rows: Int[np.ndarray, " some"]  # among the record's


@dataclass(frozen=True)
class Rows:
    """The solutions that a record rests on. Their states, end to end, are its root."""

    record: Record
    lineages: list[Lineage]  # of each part
    places: list[int]  # of the solutions, in the run
    solutions: Solutions
    call: str

    def state(self, root: Any) -> Any:
        """The record's state from the root's, as a block or in several draws."""
        states = self._split(root)
        return side_by_side([each.state(states) for each in self.lineages], self.record.parts)

    def gradient(self) -> Float[np.ndarray, "entries root"]:
        """Of the record's state. It carries the root's influence over to the record's."""
        value = np.concatenate([solution.states().mean(1) for solution in self.solutions])
        return self.state(basis(value)).influence

    def replay(self, root: Float[np.ndarray, " root"]) -> Replayed:
        """The cells and state that a record of one part would have had after another fit."""
        (lineage,) = self.lineages
        return lineage.replay(self._split(root))

    def solution_of(self, source: Restriction) -> Solution:
        return self.solutions[self.places.index(source.solution)]

    def located(self) -> list[Located]:
        """Every cell of the record, solution by solution."""
        places, cells = [], []
        for part, lineage in zip(self.record.parts, self.lineages, strict=True):
            source, *others = lineage.sources
            if others:
                raise InputError(
                    "This describes one group, and the fit is a difference of two.",
                    advice=f"Call {self.call} on each group's fit.",
                )
            cells.append(source.positions[source.cells.positions_of(part.cells)])
            places.append(np.full(len(part.cells), source.solution))
        place, cell = np.concatenate(places), np.concatenate(cells)
        return [
            Located(solution, cell[place == at], np.flatnonzero(place == at))
            for at, solution in zip(self.places, self.solutions, strict=True)
        ]

    def _split(self, root: Any) -> States:
        return dict(zip(self.places, (root[at] for at in self.solutions.slices), strict=True))


def run_of(record: Record, call: str) -> Run:
    if record.run is None:
        raise InputError(
            "This needs the rows, which a saved fit does not hold.",
            advice=f"Call {call} on the result of jidid.estimate, where the data is.",
        )
    return record.run


@contextmanager
def open_rows(record: Record, call: str) -> Iterator[Rows]:
    """`call` names what the user asked for, in case it must be refused."""
    run = run_of(record, call)
    lineages = [part.lineage for part in record.parts if part.lineage is not None]
    places = sorted({source.solution for lineage in lineages for source in lineage.sources})
    with run.reopened(places) as solutions:
        yield Rows(record, lineages, places, solutions, call)
