"""The result stage: a solution and its state as a record, with each cell's status and the notes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from jidid.design.columns.variables import components_of
from jidid.design.rows.sample import dropped_rows
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.inference.cells import OK, CellTable
from jidid.inference.first_stage import statuses
from jidid.inference.state import State
from jidid.options import Options
from jidid.passes.solution import Solution
from jidid.results.cautions import Cautions
from jidid.results.record import Call, Link, Part, Record


def assemble(
    solution: Solution,
    state: State,
    call: Call,
    reopen: Callable[[], AbstractContextManager[Solution]],
) -> Record:
    cells, keys = _cell_table(solution, state), _part_keys(solution, call.options)
    cautions = Cautions(solution, cells, state)
    tiling, design = solution.tiling, solution.design
    sample = tiling.account.sample()
    notes = [
        *dropped_rows(sample),
        *tiling.notes,
        *dict.fromkeys(n for own in design.subgroup_notes for n in own),
    ]
    if design.names.panel:
        notes += tiling.account.idle_units()
    return Record(
        cells,
        state,
        call.options.describe(),
        form="ratio" if solution.program.outputs == 2 else "level",
        several=bool(keys[0]),
        parts=tuple(Part(key, cautions.for_cells(cells.part == at)) for at, key in enumerate(keys)),
        sample=sample.to_frame(),
        notes=(*map(str, notes), *cautions.for_study()),
        link=Link(call, solution.design, reopen, state.value, lambda x: x, np.arange(len(cells))),
    )


def _cell_table(solution: Solution, state: State) -> CellTable:
    design, split = solution.design, solution.splits[0]
    cells = design.cells
    n_exposed, n_control = (
        split.moments.count[split.plan.sample_of[group], 0].round().astype(np.int64)
        for group in (EXPOSED, CONTROL)
    )
    table = CellTable(
        cohort=design.clock.labels(design.cohorts[cells.cohort]),
        time=design.clock.labels(design.periods[cells.time]),
        event_time=cells.event_time,
        post=cells.post,
        anticipating=cells.anticipating,
        n_exposed=n_exposed,
        n_control=n_control,
        status=np.full(len(cells), OK, object),
        share=cells.by * len(design.cohorts) + cells.cohort,
        part=cells.by * len(design.positions) + cells.component,
        base_event_time=cells.base_event_time,
        clusters=solution.tiling.arms.sides(design),
    )
    status = statuses(table, state)
    status[list(solution.failures)] = list(solution.failures.values())
    return replace(table, status=status)


def _part_keys(solution: Solution, options: Options) -> list[dict[str, Any]]:
    design, estimand = solution.design, solution.estimator.method.estimand
    every = product(design.subgroups, design.names.outcomes, components_of(estimand))
    several = {
        "outcome": isinstance(options.outcome, list),
        "group": design.names.by is not None,
        "component": estimand.components is not None,
    }
    return [
        {n: value for n, value in zip(several, (outcome, by, own), strict=True) if several[n]}
        for by, outcome, own in every
    ]
