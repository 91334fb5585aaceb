"""Several outcomes as one record, in which each is what its own fit would be."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.inference.cells import CellTable
from jidid.inference.state import State, StateParts
from jidid.options import Options
from jidid.passes.influence import Corrected
from jidid.passes.solution import Solution
from jidid.results.record import Own, Part, Record
from jidid.variance.covariance import estimate_state, state_with_influence
from jidid.variance.joint import joined_state, shared_outer_sums

Assembler = Callable[[Solution, State], Record]


class _Outcome(NamedTuple):
    record: Record
    entries: Int[np.ndarray, " entries"]  # among the solutions' states, end to end


def join_outcomes(solved: list[tuple[Solution, Assembler]], options: Options) -> Record:
    solutions = [solution for solution, _ in solved]
    found, corrected = dict[Any, _Outcome](), []
    for offset, (solution, assemble) in zip(
        np.cumsum([0, *(s.size for s in solutions)]), solved, strict=False
    ):
        wholes, influence = _by_outcome(solution, assemble)
        corrected.append(influence)
        for name, whole in zip(solution.design.names.outcomes, wholes, strict=True):
            parts = [at for at, part in enumerate(whole.parts) if part.key["outcome"] == name]
            record = _renamed(
                whole.restricted(parts, several=True), solution.design.names.outcome, name
            )
            found[name] = _Outcome(record, offset + whole.entries(parts))

    records, entries = zip(*(found[name] for name in options.outcomes), strict=True)
    taken = np.concatenate(entries)
    if len(solved) == 1 and not solutions[0].tiling.small:
        sandwich = wholes[0].state.covariance
    else:
        sandwich = shared_outer_sums(solutions, corrected)
    state = joined_state([each.state for each in records], sandwich[np.ix_(taken, taken)])

    # Each state has its reduced forms, first stages and sizes together, and so must the whole.
    places = np.split(np.arange(len(taken)), np.cumsum(list(map(len, entries)))[:-1])
    pieces = (StateParts.of(at, len(each.cells)) for at, each in zip(places, records, strict=True))
    order = np.concatenate([at for kind in zip(*pieces, strict=True) for at in kind])
    link = None
    if len(solved) == 1:
        value = np.zeros(solutions[0].size)
        value[taken] = state.value
        links = [each.linked("") for each in records]
        cells = np.concatenate([np.asarray(each.cells) for each in links])
        link = replace(links[0], value=value, transform=lambda x: x[taken[order]], cells=cells)

    common = [note for note in records[0].notes if all(note in each.notes for each in records)]
    return replace(
        records[0],
        cells=CellTable.joined([each.cells for each in records]),
        state=state.take(order),
        options=options.describe(),
        parts=tuple(part for each in records for part in _parts(each, common)),
        sample=_samples(dict(zip(options.outcomes, records, strict=True))),
        notes=tuple(common),
        link=link,
    )


def _by_outcome(solution: Solution, assemble: Assembler) -> tuple[list[Record], Corrected | None]:
    """The small-sample correction learns from an outcome's residuals, so each gets its own."""
    design, count = solution.design, len(solution.design.names.outcomes)
    if not solution.tiling.small:
        return [assemble(solution, estimate_state(solution))] * count, None
    outcome = design.names.outcome_of(design.cells.component, len(design.positions))
    views = [solution.only(outcome == at) for at in range(count)]
    states, corrected = zip(*map(state_with_influence, views), strict=True)
    return list(map(assemble, views, states)), corrected[0] and reduce(Corrected.beside, corrected)


def _renamed(record: Record, first: Any, name: Any) -> Record:
    """Rows without these outcomes were counted under the first of them."""
    old, new = f"missing {first}", f"missing {name}"
    notes = tuple(note.replace(f"({old})", f"({new})") for note in record.notes)
    return replace(record, sample=record.sample.rename({old: new}), notes=notes)


def _parts(record: Record, common: list[str]) -> Iterator[Part]:
    notes = [note for note in record.notes if note not in common]
    for at, part in enumerate(record.parts):
        own = Own(record.sample, record.state.working is not None, record.restricted([at]).link)
        yield Part(part.key, (*notes, *part.notes), own)


def _samples(records: dict[Any, Record]) -> pd.DataFrame:
    samples = [each.sample for each in records.values()]
    if all(each.equals(samples[0]) for each in samples):
        return samples[0]
    named = zip(records, samples, strict=True)
    return pd.concat([sample.set_axis(sample.index + f" for {name}") for name, sample in named])
