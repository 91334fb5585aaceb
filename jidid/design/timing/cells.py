"""Which cells a study has, with their base periods and their control cohorts."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.choices import Rules
from jidid.design.timing.cohorts import last_clean_period
from jidid.design.timing.event_time import event_times
from jidid.errors import InputError, check_window, counted, listing
from jidid.notes import Kind, Note
from jidid.reading.clock import ZERO_ONE_ADVICE, Clock, Ticks

MAX_CELLS = 10_000


@dataclass(frozen=True)
class Cells:
    """Positions among the study's subgroups, components, cohorts and periods."""

    by: Int[np.ndarray, " cells"]
    component: Int[np.ndarray, " cells"]
    cohort: Int[np.ndarray, " cells"]
    time: Int[np.ndarray, " cells"]
    base: Int[np.ndarray, " cells"]
    event_time: Float[np.ndarray, " cells"]
    base_event_time: Float[np.ndarray, " cells"]
    post: Bool[np.ndarray, " cells"]
    anticipating: Bool[np.ndarray, " cells"]
    controls: Bool[np.ndarray, "cells cohorts"]

    def __len__(self) -> int:
        return len(self.by)

    @classmethod
    def joined(cls, parts: list[Cells]) -> Cells:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def list_cells(
    cohorts: Ticks,
    present: Bool[np.ndarray, " cohorts"],
    periods: Ticks,
    clock: Clock,
    rules: Rules,
    spans: Int[np.ndarray, "cohorts periods"] | None = None,
) -> tuple[Cells, list[Note]]:
    """The cells of the `present` cohorts, by cohort and time, and notes on those left out.

    Episodes cover only some periods. `spans` has the last that one covers along with each period.
    """
    clean = last_clean_period(cohorts, periods, clock, rules.anticipation)
    usable = present & (clean >= 0)
    exposed = np.flatnonzero(usable & (cohorts <= periods[-1]))
    if len(exposed) > MAX_CELLS // 5:
        raise InputError(
            f"There are {len(exposed):,} cohorts, and the limit is {MAX_CELLS // 5:,}. Round each "
            "cohort to the first exposed period of the time column."
        )
    cohort, time = (
        grid.ravel() for grid in np.meshgrid(exposed, range(len(periods)), indexing="ij")
    )
    post = periods[time] >= cohorts[cohort]
    base = np.where(
        (time > clean[cohort]) | (rules.base_period == "universal"), clean[cohort], time - 1
    )
    event_time = np.zeros(0)
    if len(cohort):
        event_time = event_times(clock, periods[time], cohorts[cohort], periods)
    low, high = check_window("horizon", rules.horizon or (None, None))
    wanted = post | (rules.placebo & (base != time) & (base >= 0))
    wanted &= (low <= event_time) & (event_time <= high)

    candidate = usable & (np.isinf(cohorts) | (rules.control != "never"))
    earlier, later = np.minimum(time, base), np.maximum(time, base)

    def controls_of(cells: np.ndarray) -> Bool[np.ndarray, "cells cohorts"]:
        """The other cohorts that are still clean in both of a cell's periods."""
        found = (
            candidate & (later[cells, None] <= clean) & (cohorts != cohorts[cohort[cells], None])
        )
        return found if spans is None else found & (later[cells, None] <= spans.T[earlier[cells]])

    if spans is None:
        # There are controls if the latest candidate is one, which spares a look at all the others.
        latest = np.flatnonzero(candidate)[-1:]
        controlled = ((later[:, None] <= clean[latest]) & (cohort[:, None] != latest)).any(1)
    else:
        controlled = later <= spans[cohort, earlier]
        wanted &= controlled
        if rules.control != "dose":
            controlled[controlled] = controls_of(np.flatnonzero(controlled)).any(1)
    listed = wanted & controlled & np.isin(cohort, cohort[post & controlled])
    check_cell_count(int(listed.sum()))

    notes = []
    # Moves that no cell can use have an account of their own.
    if spans is None and (unlisted := np.setdiff1d(exposed, cohort[listed])).size and listed.any():
        text = (
            "These cohorts have no cell of their own, because they have no controls, or no "
            f"period within the horizon: {listing(map(clock.name, cohorts[unlisted]))}."
        )
        notes.append(Note(Kind.LEFT_OUT, text))
    if (lost := wanted & ~listed & np.isin(cohort, cohort[listed])).any():
        names = listing(map(clock.name, periods[np.unique(time[lost])]))
        text = (
            f"No control cohort is left for {counted(lost.sum(), 'cell')} in periods {names}, "
            "which are not listed."
        )
        notes.append(Note(Kind.LEFT_OUT, text))
    controls = controls_of(np.flatnonzero(listed))
    cohort, time, base = cohort[listed], time[listed], base[listed]
    zeros, post = np.zeros(len(cohort), int), post[listed]
    anticipating = ~post & (time > clean[cohort])
    origin = event_times(clock, periods[base], cohorts[cohort], periods) if len(base) else zeros
    cells = Cells(
        zeros, zeros, cohort, time, base, event_time[listed], origin, post, anticipating, controls
    )
    return cells, notes


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(
            f"This design has {count:,} cells, and the limit is {MAX_CELLS:,}. Use coarser "
            "periods, or keep an event-time window with horizon=(low, high)."
        )


def why_no_cells(
    cohorts: Ticks, periods: Ticks, clock: Clock, rules: Rules, column: str, *, by_moves: bool
) -> str:
    span = f"the periods run from {clock.name(periods[0])} to {clock.name(periods[-1])}"
    finite = np.unique(cohorts[cohorts <= periods[-1]])
    if not len(finite) and by_moves:
        return (
            f"The instrument {column} never moves from one period to the next, so nothing is "
            "exposed to a change. Leave out those rows."
        )
    if not len(finite):
        return (
            f"No unit is exposed according to column {column}, where {span}. A cohort is the "
            "first exposed period, in the time column's own units."
        )
    if finite.tolist() == [1] and periods[0] >= 1 and not by_moves:
        return f"Column {column} holds 0 and 1, not first exposed periods. {ZERO_ONE_ADVICE}"
    if (last_clean_period(finite, periods, clock, rules.anticipation) < 0).all():
        return (
            f"No cohort in column {column} has a period before its exposure (and anticipation): "
            f"the cohorts are {listing(map(clock.name, finite))}, and {span}. A cohort is the "
            "first exposed period, in the time column's own units."
        )
    if np.isfinite(cohorts).all() and rules.control == "never":
        return (
            f"There is no control group: no unit in column {column} is never exposed (coded 0, "
            "missing or inf). Use control='notyet' to compare with cohorts exposed later."
        )
    if rules.horizon is not None:
        return f"No cell with a control group lies within horizon={rules.horizon}. Widen it."
    return (
        f"There is no control group: in column {column}, no cohort is still unexposed when another "
        "is exposed. Add units that are exposed later, or never."
    )
