"""The way from a record back to its rows, for the calls that need them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.study import Study
from jidid.engine import Run
from jidid.errors import InputError
from jidid.influence.block import gradient_of
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.results.lineage import Lineage, Replayed, Restriction, States
from jidid.results.record import Record, side_by_side


class Located(NamedTuple):
    """Some of a record's cells, in the solution that they come from."""

    solution: Solution
    cells: Int[np.ndarray, " some"]  # among the solution's
    rows: Int[np.ndarray, " some"]  # among the record's; twice, if a cell has both directions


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
        return gradient_of(self.state, value).influence

    def replay(self, root: Float[np.ndarray, " root"]) -> Replayed:
        """The cells and state that a record of one part would have had after another fit."""
        (lineage,) = self.lineages
        states = self._split(root)
        return lineage.replay(lambda origin: origin.under(states))

    def solution_of(self, source: Restriction) -> Solution:
        return self.solutions[self.places.index(source.solution)]

    def located(self) -> list[Located]:
        """The cells behind the record's estimates, solution by solution."""
        if any(part.specification.difference for part in self.record.parts):
            raise InputError(
                "This describes one group, and the fit is a difference of two.",
                advice=f"Call {self.call} on each group's fit.",
            )
        found: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
        first = 0
        for part, lineage in zip(self.record.parts, self.lineages, strict=True):
            for source in lineage.sources:
                if source.role is not Role.SIZES:
                    at = source.cells.positions_of(part.cells)
                    pair = source.positions[at[at >= 0]], first + np.flatnonzero(at >= 0)
                    found.setdefault(source.solution, []).append(pair)
            first += len(part.cells)
        return [
            Located(
                self.solutions[self.places.index(place)],
                *map(np.concatenate, zip(*pairs, strict=True)),
            )
            for place, pairs in sorted(found.items())
        ]

    def of_one_table(self, why: str) -> Located:
        """For a call that needs the outcome and the treatment of the same rows."""
        if self.record.specification.treatment_data is not None:
            raise InputError(
                f"{why}, and this fit's treatment is from another table.",
                advice=f"Call {self.call} on a fit to one table.",
            )
        return self.located()[0]

    @contextmanager
    def read_again(self, solution: Solution) -> Iterator[Study]:
        """A solution's units as the table has them, before they were cut or reweighted."""
        place = next(
            at for at, each in zip(self.places, self.solutions, strict=True) if each is solution
        )
        with run_of(self.record, self.call).study(place) as study:
            yield study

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
