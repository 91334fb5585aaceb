"""Which of a batch's units a design takes, and the reason to drop each of the others."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Copied, Layout
from jidid.design.rows.placing import Placed, over_all_periods, placed, without_gaps
from jidid.design.rows.sample import UNNEEDED, UNPAIRED, Entries, Tally, tally_by_subgroup
from jidid.design.rows.support import Support
from jidid.reading.columns import Labels
from jidid.runtime.arrays import pick
from jidid.specification import USED

NO_BASE = "cohort has no base period"
INCOMPLETE = "not seen in every period"
NO_CONTROL = "no control in its category"


class Admission(NamedTuple):
    layout: Layout | Copied  # over all of the study's periods
    codes: dict[str, Int[np.ndarray, " units"]]  # by role
    kept: Int[np.ndarray, " kept"] | None  # None: all of them
    copies: dict[int, Int[np.ndarray, " some"]]  # the units that each copy of a cohort has
    tallies: list[Tally]
    compared: Bool[np.ndarray, " units"] | None  # of episodes: exposed in a cell after the move


def admit(batch: Batch, design: Design, support: Support | None) -> Admission:
    place = placed(batch, design)
    keep, lines, copies = place.kept, {NO_BASE: ~place.has_base}, dict[int, np.ndarray]()
    if place.complete is not None:
        lines[INCOMPLETE] = place.has_base & ~place.complete
    if support is not None:
        in_cohort, copies = support.membership(batch, place)
        lines[NO_CONTROL] = keep & ~in_cohort
        keep = keep & in_cohort
        copies = {copy: units[keep[units]] for copy, units in copies.items()}

    cells = design.cells
    exposed = cells.cohort[:, None] == np.arange(len(design.cohorts))
    needed, paired = _in_a_cell(design, batch, place, exposed | cells.controls)
    lines[UNNEEDED] = keep & ~needed
    if paired is not needed:
        lines[UNPAIRED] = keep & needed & ~paired
    lines[USED] = keep & paired
    compared, layout = None, place.layout
    if batch.cut is not None:
        compared = keep & _in_a_cell(design, batch, place, exposed & cells.post[:, None])[1]
        lines, layout = _of_uncut_units(lines, batch), over_all_periods(batch.uncut, design)
    tallies = [
        tally
        for reason, units in lines.items()
        if units.any()
        for tally in _tallies(reason, units, batch.uncut.labels, layout)
    ]
    tiled = place.layout if place.complete is None else without_gaps(place.layout)
    kept = None if keep.all() else np.flatnonzero(keep)
    return Admission(tiled, place.codes, kept, copies, tallies, compared)


def _of_uncut_units(lines: dict[str, np.ndarray], batch: Batch) -> dict[str, np.ndarray]:
    """A unit is used if any of its episodes is, and is otherwise in the first line that fits."""
    assert batch.cut is not None
    left, found = np.ones(batch.uncut.layout.units, bool), {}
    for reason in (USED, INCOMPLETE, NO_CONTROL, UNPAIRED, NO_BASE):
        if reason in lines:
            found[reason] = np.zeros(len(left), bool)
            found[reason][batch.cut.owner[lines[reason]]] = True
            found[reason] &= left
            left &= ~found[reason]
    return found | {UNNEEDED: left}


def _tallies(
    reason: str,
    units: Bool[np.ndarray, " units"],
    labels: dict[str, Labels],
    layout: Layout | Copied,
) -> list[Tally]:
    """One of all these units, and one of each subgroup's."""
    count = int(np.count_nonzero(units))
    chosen = slice(None) if count == len(units) else units
    seen = None if layout.seen is None else layout.seen[chosen]
    whole = Tally(
        reason,
        rows=count * layout.periods if seen is None else int(np.count_nonzero(seen)),
        units=len(labels["unit"].present(units)) if "unit" in labels else count,
        clusters=labels["cluster"].present(units) if "cluster" in labels else None,
        cohorts=labels["cohort"].present(units),
    )
    if "by" not in labels:
        return [whole]
    entries = Entries(
        rows=layout.periods if seen is None else np.count_nonzero(seen, axis=1),
        unit=labels["unit"][chosen] if "unit" in labels else None,
        cluster=labels["cluster"][chosen] if "cluster" in labels else None,
        cohort=labels["cohort"][chosen],
    )
    return [whole, *tally_by_subgroup(reason, entries, labels["by"][chosen])]


def _in_a_cell(
    design: Design, batch: Batch, place: Placed, reads: Bool[np.ndarray, "cells cohorts"]
) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """Whether some cell reads each unit's cohort, and whether one can use the unit itself."""
    cells, codes, panel = design.cells, place.codes, design.names.panel
    cohorts, periods = len(design.cohorts), len(design.periods)
    cell, cohort = np.nonzero(reads)
    owner, time, base = cells.by[cell] * cohorts + cohort, cells.time[cell], cells.base[cell]
    own = codes["cohort"] + codes["by"] * cohorts if "by" in codes else codes["cohort"]
    needed = np.zeros((len(design.subgroups) * cohorts, periods), bool)
    needed[owner, time] = needed[owner, base] = True
    if panel:
        wanted = np.take(needed.any(1), own)
    else:
        wanted = pick(needed.ravel(), own * periods + codes["period"])
    every = place.layout.seen if panel else batch.waves
    if every is None:
        return wanted, wanted
    found = wanted.copy()
    gappy = np.flatnonzero(found & ~every.all(1))
    for value in np.flatnonzero(np.bincount(own[gappy])):
        units = gappy[own[gappy] == value]
        paired = np.zeros((periods, periods), np.float32)
        paired[time[owner == value], base[owner == value]] = 1
        seen = every[units]
        if panel:
            found[units] = ((seen.astype(np.float32) @ paired) * seen).any(1)
        else:
            found[units] = ((paired + paired.T > 0)[codes["period"][units]] & seen).any(1)
    return wanted, found
