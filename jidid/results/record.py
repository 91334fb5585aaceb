"""All that a result knows without the rows: its parts, and their joint state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jidid.engine import Run
from jidid.errors import counted
from jidid.inference.cells import CellTable
from jidid.inference.first_stage import with_statuses
from jidid.inference.state import State, StateParts
from jidid.notes import Kind, Note, distinct, merged
from jidid.results.lineage import CellMap, Step
from jidid.results.part import Part
from jidid.specification import Facts, Inference, Sample, Specification

# Parts that each lose other cells would bury every other note of their whole.
_MOST_FAILURE_NOTES = 4


@dataclass(frozen=True)
class Whole:
    """What a mapping of parts has that none of them has alone."""

    specification: Specification
    samples: tuple[Sample, ...]  # over all subgroups: one, or one for each outcome if they differ
    # For each outcome, the used clusters that each two of its subgroups share, if any do.
    shared_clusters: tuple[list[list[int]] | None, ...] = ()

    @property
    def outcomes(self) -> list[Any]:
        outcome = self.specification.outcome
        return outcome if isinstance(outcome, list) else [outcome]

    def sample_of(self, outcome: Any) -> Sample:
        return self.samples[self.outcomes.index(outcome) if self.samples[1:] else 0]


class Bootstrap(NamedTuple):
    failed_draws: int
    seed: int | None  # None if an old release saved it


class Derivation(NamedTuple):
    """A new part, as a map of the cells of some of a record's."""

    map: CellMap
    inputs: tuple[int, ...]
    part: Part  # with its facts; its cells and lineage are yet to be made


@dataclass(frozen=True, eq=False)
class Record:
    """The state has every part's reduced forms, then their first stages, and then their sizes."""

    parts: tuple[Part, ...]
    state: State
    whole: Whole | None = None  # None: the record is of its one part
    bootstrap: Bootstrap | None = None
    run: Run | None = None  # None once it has been saved

    @property
    def part(self) -> Part:
        (part,) = self.parts
        return part

    @property
    def specification(self) -> Specification:
        return (self.whole or self.part).specification

    @cached_property
    def cells(self) -> CellTable:
        return CellTable.joined([part.cells for part in self.parts])

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        if self.whole is None:
            return distinct([*self.part.sample.notes, *self.part.notes])
        samples = zip(self.whole.outcomes, self.whole.samples, strict=False)
        on_rows = merged({f"outcome = {name!r}": sample.notes for name, sample in samples})
        return (*on_rows, *self.by_part([part.notes for part in self.parts]))

    @cached_property
    def facts(self) -> Facts:
        inference = inference_of(self.state)
        if self.whole is None:
            part = self.part
            return Facts(part.specification, (part.sample,), inference, self.notes, part.name)
        return Facts(self.whole.specification, self.whole.samples, inference, self.notes)

    def by_part(self, notes: Sequence[Sequence[Note]]) -> list[Note]:
        """Some notes on each part, as notes on all. One that only some have says where it holds."""
        found = merged({part.name: each for part, each in zip(self.parts, notes, strict=True)})
        failures = [note for note in found if note.kind is Kind.FAILED_CELLS and note.where]
        if len(failures) <= _MOST_FAILURE_NOTES:
            return found
        folded = set(failures[_MOST_FAILURE_NOTES - 1 :])
        text = f"Other parts have {counted(len(folded), 'more note')} on cells without an estimate."
        rest = Note(Kind.FAILED_CELLS, text, "See each part's notes, or the cells' status.")
        return [*(note for note in found if note not in folded), rest]

    def entries(self, part: int) -> Int[np.ndarray, " entries"]:
        """Where one part's state is in this one."""
        cells, sizes = self._edges
        rows = np.arange(cells[part], cells[part + 1])
        shares = 2 * cells[-1] + np.arange(sizes[part], sizes[part + 1])
        return np.concatenate([rows, cells[-1] + rows, shares])

    @cached_property
    def _edges(self) -> Int[np.ndarray, "2 parts+1"]:
        counts = [(len(part.cells), part.cells.sizes) for part in self.parts]
        return np.cumsum([(0, 0), *counts], axis=0).T

    def member(self, part: int) -> Record:
        """The record of one part alone."""
        return self.restricted([part], None)

    def restricted(self, positions: Sequence[int], whole: Whole | None) -> Record:
        parts = tuple(self.parts[at] for at in positions)
        entries = side_by_side([self.entries(at) for at in positions], parts)
        return replace(self, parts=parts, state=own_state(self.state, entries, parts), whole=whole)

    def derived(self, derivations: Sequence[Derivation], whole: Whole | None) -> Record:
        """The record of new parts, each with the map that made it added to its lineage."""
        plans = [each.map(*(self.parts[at].cells for at in each.inputs)) for each in derivations]
        counts = [len(plan.cells) for plan in plans]

        def function(state: Any) -> Any:
            states = [
                plan.function(*(state[self.entries(at)] for at in each.inputs))
                for each, plan in zip(derivations, plans, strict=True)
            ]
            return StateParts.side_by_side(states, counts)

        parts = []
        for each, plan in zip(derivations, plans, strict=True):
            inputs = tuple(filter(None, (self.parts[at].lineage for at in each.inputs)))
            lineage = Step(each.map, plan, inputs) if inputs else None
            parts.append(replace(each.part, cells=plan.cells, lineage=lineage))
        record = replace(self, parts=tuple(parts), state=self.state.transformed(function))
        return replace(record, whole=whole)._with_statuses_and_counts()

    def _with_statuses_and_counts(self) -> Record:
        """A map can make a first stage zero, and changes which clusters each entry rests on."""
        state, variance, parts = self.state, np.diag(self.state.covariance), []
        for at, part in enumerate(self.parts):
            entries = self.entries(at)
            cells = with_statuses(part.cells, state.value[entries], variance[entries])
            parts.append(replace(part, cells=cells))
        if state.effective is not None:
            fewest, sizes = self.cells.clusters.min(1), np.full(self.cells.sizes, np.inf)
            state = replace(state, effective=StateParts(fewest, fewest, sizes).joined())
        if not any(part.small for part in parts):
            state = replace(state, working=None)
        return replace(self, parts=tuple(parts), state=state)

    def with_notes(self, notes: Sequence[Sequence[Note]]) -> Record:
        """With these in place of each part's."""
        pairs = zip(self.parts, notes, strict=True)
        return replace(self, parts=tuple(replace(p, notes=distinct(new)) for p, new in pairs))


def side_by_side(states: Sequence[Any], parts: Sequence[Part]) -> Any:
    """A record's vector, from one for each of its parts."""
    if len(parts) == 1:
        return states[0]
    return StateParts.side_by_side(states, [len(part.cells) for part in parts])


def own_state(state: State, entries: Int[np.ndarray, " some"], parts: Sequence[Part]) -> State:
    """Some parts' state, which is asymptotic unless one of them has few clusters."""
    if not any(part.small for part in parts):
        state = replace(state, working=None)
    return state.take(entries)


def inference_of(state: State) -> Inference:
    return Inference(state.inference, state.fewest, state.draw_count)
