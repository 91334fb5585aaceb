"""The result stage: a solution and its state as a record, with each cell's status and the notes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from jidid.design.variables import components_of
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.inference.cells import OK, PLACEBO, ZERO_FIRST_STAGE, CellTable
from jidid.inference.state import State
from jidid.passes.solution import Solution
from jidid.results.cautions import Cautions
from jidid.results.record import Link, Part, Record


def assemble(
    solution: Solution,
    state: State,
    options: dict[str, Any],
    reopen: Callable[[], AbstractContextManager[Solution]],
) -> Record:
    cells, keys = _cell_table(solution, state), _part_keys(solution)
    cautions = Cautions(solution, cells, state)
    return Record(
        cells,
        state,
        options,
        form="ratio" if solution.program.outputs == 2 else "level",
        several=bool(keys[0]),
        parts=tuple(Part(key, cautions.for_cells(cells.part == at)) for at, key in enumerate(keys)),
        sample=solution.tiling.sample,
        notes=(*solution.tiling.notes, *solution.estimator.notes, *cautions.for_study()),
        link=Link(reopen, state.value, lambda x: x, np.arange(len(cells))),
    )


def _cell_table(solution: Solution, state: State) -> CellTable:
    design, split = solution.design, solution.splits[0]
    cells, first_stage = design.cells, solution.entries.first_stage
    zero = np.abs(state.value[first_stage]) <= 1e-9 * np.sqrt(
        np.diag(state.covariance)[first_stage]
    )
    status = np.select([~cells.post, zero], [PLACEBO, ZERO_FIRST_STAGE], OK).astype(object)
    status[list(solution.failures)] = list(solution.failures.values())
    n_exposed, n_control = (
        split.moments.count[split.plan.sample_of[group], 0].round().astype(np.int64)
        for group in (EXPOSED, CONTROL)
    )
    return CellTable(
        cohort=design.clock.labels(design.cohorts[cells.cohort]),
        time=design.clock.labels(design.periods[cells.time]),
        event_time=cells.event_time,
        post=cells.post,
        anticipating=cells.anticipating,
        n_exposed=n_exposed,
        n_control=n_control,
        status=status,
        share=cells.by * len(design.cohorts) + cells.cohort,
        part=cells.by * len(design.positions) + cells.component,
    )


def _part_keys(solution: Solution) -> list[dict[str, Any]]:
    estimand = solution.estimator.method.estimand
    keys = [
        {} if solution.design.names.by is None else {"group": by}
        for by in solution.design.subgroups
    ]
    if estimand.components is None:
        return keys
    return [key | {"component": own} for key in keys for own in components_of(estimand)]
