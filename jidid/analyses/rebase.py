"""A record whose cells are measured from all of the periods before exposure."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jidid.errors import InputError, check_choice, check_window
from jidid.inference import rebasing
from jidid.inference.cells import CellTable
from jidid.inference.first_stage import MARKS, first_stage_notes, statuses
from jidid.inference.selection import within
from jidid.inference.state import StateParts
from jidid.notes import warn
from jidid.results.record import Record

HOWS = ("mean", "trend", "efficient")


def rebased(record: Record, how: str, window: Any) -> Record:
    check_choice("how", how, HOWS)
    record.require_placebos("rebase()", universal=how != "efficient")
    cells = record.cells
    placebo = ~cells.post & ~cells.anticipating
    usable = placebo & within(cells, window, "window")
    if not (usable & ~cells.failed).any():
        raise InputError(f"No placebo cell lies within window={window}. Widen it.")
    matrix, widening = np.eye(len(record.state.value)), np.ones(len(record.state.value))
    failed, notes = cells.failed, []
    status = cells.status.copy()
    for position in range(len(record.parts)):
        rows, one = cells.part == position, record.restricted([position])
        entries, used = record.entries([position])[: 2 * rows.sum()], (usable & ~failed)[rows]
        lacking = ~np.isin(one.cells.share, one.cells.share[used])
        if how == "efficient":
            load = _checked_load(one, used)
            matrix[np.ix_(entries, entries)] = rebasing.by_projection(one.state, used)
            # Fitting the weights adds this share to the variance, and takes it from its estimate.
            widening[entries] = np.tile(1 / (1 - load), 2) if one.state.working else 1.0
        else:
            matrix[np.ix_(entries, entries)] = rebasing.by_line(
                one.cells, used, trend=how == "trend"
            )
        if how == "trend":
            status[np.flatnonzero(rows)[lacking]] = rebasing.TOO_FEW_PERIODS
        notes.append(_notes(one.cells, how, lacking, (usable & failed)[rows]))

    # Once projected out, the placebos are zero by construction.
    kept = np.flatnonzero(~placebo | (how != "efficient"))
    at = StateParts.of(np.arange(len(matrix)), len(cells))
    entries = StateParts(at.reduced_form[kept], at.first_stage[kept], at.size).joined()
    matrix, widening = matrix[entries], widening[entries]

    def transform(x: Any) -> Any:
        return matrix @ x

    state = record.state.transformed(transform)
    state = replace(state, covariance=state.covariance * np.outer(widening, widening))
    if record.state.effective is not None:
        state = replace(state, effective=record.state.effective[entries])
    table = replace(cells, status=status, base_event_time=np.full(len(cells), np.nan)).take(kept)
    table = replace(table, status=np.where(table.failed, table.status, statuses(table, state)))
    if table.failed[table.post].all():
        raise InputError(
            f"No cohort is left. {' '.join(record.by_part(notes))} Use rebase('mean')."
        )

    record = record.without_notes(MARKS)
    notes = [
        [*own, *first_stage_notes(table, state, table.part == at)] for at, own in enumerate(notes)
    ]
    warn(record.by_part(notes))
    ends = (
        None
        if window is None
        else [None if np.isinf(end) else end for end in check_window("window", window)]
    )
    parts = [
        replace(part, notes=(*part.notes, *more))
        for part, more in zip(record.parts, notes, strict=True)
    ]
    for position, part in enumerate(parts):
        if part.own is not None and part.own.link is not None:
            before, rows = record.entries([position]), np.flatnonzero(cells.part == position)
            own_map = partial(operator.matmul, matrix[np.ix_(np.isin(entries, before), before)])
            link = part.own.link.then(own_map, np.flatnonzero(np.isin(rows, kept)))
            parts[position] = replace(part, own=part.own._replace(link=link))
    return replace(
        record,
        cells=table,
        state=state,
        options=record.options | {"rebase": how, "rebase_window": ends},
        parts=tuple(parts),
        link=record.link and record.link.then(transform, kept),
    )


def _checked_load(record: Record, used: Bool[np.ndarray, " cells"]) -> Float[np.ndarray, " cells"]:
    cells = record.cells
    load = np.where(cells.failed, 0.0, rebasing.load(cells, record.state, used))
    if (over := load > rebasing.MOST_LOAD).any():
        raise InputError(
            "There are too few clusters to estimate the covariance that 'efficient' inverts, and "
            f"it would overfit. It needs {1 / rebasing.MOST_LOAD:.0f} effective clusters to each "
            f"placebo estimate, and has as few as {1 / load.max():.2g}, in {cells.names(over)}. "
            "Use rebase('mean'), or fewer placebos with window=."
        )
    return load


def _notes(
    cells: CellTable,
    how: str,
    lacking: Bool[np.ndarray, " cells"],
    failed: Bool[np.ndarray, " cells"],
) -> list[str]:
    notes = [f"Rebasing leaves out the failed placebos of {cells.names(failed)}."] * bool(
        failed.any()
    )
    if how == "trend" and lacking.any():
        notes.append(f"No estimate in {cells.names(lacking)}: {rebasing.TOO_FEW_PERIODS}.")
    if how == "mean" and lacking.any():
        notes.append(
            f"There is no placebo cell to average for {cells.names(lacking)}, so the one base "
            "period stays."
        )
    return notes
