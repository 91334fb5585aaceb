"""From a run to its record: the state, each cell's status, and the notes."""

from __future__ import annotations

from typing import Any

import numpy as np

from jidid.clusters.correction import correct
from jidid.clusters.summary import working_model
from jidid.design.variables import components_of
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.inference.cells import OK, PLACEBO, ZERO_FIRST_STAGE, CellTable
from jidid.inference.state import State
from jidid.passes import influence as spread
from jidid.passes.access import Microdata
from jidid.passes.solution import Run
from jidid.results.cautions import Cautions
from jidid.results.record import Link, Part, Record


def build_record(microdata: Microdata) -> Record:
    with microdata.open() as run:
        state = _state(run)
        cells = _cell_table(run, state)
        cautions = Cautions(run, cells, state)
    options, keys = run.options, _part_keys(run)
    return Record(
        cells,
        state,
        options.describe(),
        form="ratio" if run.program.outputs == 2 else "level",
        several=bool(keys[0]),
        parts=tuple(Part(key, cautions.for_cells(cells.part == at)) for at, key in enumerate(keys)),
        sample=run.study.sample,
        notes=(*run.notes, *cautions.for_study()),
        link=Link(microdata, state.value, lambda x: x, np.arange(len(cells))),
    )


def _state(run: Run) -> State:
    """Several splits are averaged, and the spread between them is added to the covariance."""
    states = [run.state(each.runner, each.values[:, None], run.failures) for each in run.solutions]
    values, working = np.hstack(states), None
    value, covariance = values.mean(1), np.zeros((run.size, run.size))
    for solution in run.solutions:
        if run.small and run.arms is not None:
            correction = correct(run, solution)
            covariance += correction.covariance
            shared = run.options.panel or run.options.cluster_column is not None
            waves, cells = 2 - run.options.panel, run.study.design.cells
            working = working or working_model(
                correction,
                run.arms,
                cells,
                outputs=run.program.outputs,
                waves=waves,
                shared_waves=shared,
            )
        else:
            covariance += spread.covariance(run, solution)
    if len(run.solutions) > 1:
        covariance += (values - value[:, None]) @ (values - value[:, None]).T
        covariance /= len(run.solutions)

    # A contrast of a variable that does not move is rounding error, and must not pass for a value.
    size = [max(abs(extent.low), abs(extent.high)) for extent in run.study.design.extents]
    noise = np.zeros(run.size)
    if isinstance(run.options.method, str):
        noise[: run.cells] = 1e-14 * size[0]
    if run.program.outputs == 2 and run.options.treatment is not None:
        noise[run.cells : 2 * run.cells] = 1e-13 * size[1]
    exact = np.sqrt(np.diag(covariance)) <= noise
    covariance[exact] = covariance[:, exact] = 0.0
    value = np.where(exact & (np.abs(value) <= noise), 0.0, value)
    effective = None
    if run.arms is not None:
        effective = np.full(run.size, np.inf)
        effective[: 2 * run.cells] = np.tile(run.arms.fewest(run.study.design), 2)
    return State(value, covariance, None, working, effective)


def _cell_table(run: Run, state: State) -> CellTable:
    design, solution = run.study.design, run.solutions[0]
    cells, first_stage = design.cells, slice(run.cells, 2 * run.cells)
    zero = np.abs(state.value[first_stage]) <= 1e-9 * np.sqrt(
        np.diag(state.covariance)[first_stage]
    )
    status = np.select([~cells.post, zero], [PLACEBO, ZERO_FIRST_STAGE], OK).astype(object)
    status[list(run.failures)] = list(run.failures.values())
    n_exposed, n_control = (
        solution.moments.count[solution.plan.sample_of[group], 0].round().astype(np.int64)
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
        part=cells.by * len(design.slots) + cells.component,
    )


def _part_keys(run: Run) -> list[dict[str, Any]]:
    options = run.options
    keys = [{} if options.by is None else {"group": by} for by in run.study.design.subgroups]
    if options.estimand.components is None:
        return keys
    return [key | {"component": own} for key in keys for own in components_of(options)]
