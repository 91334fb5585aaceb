"""Which of a batch's units a design takes, and the reason to drop each of the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Layout, Scattered, widened
from jidid.design.rows.sample import UNNEEDED, UNPAIRED, Entries, Tally, tally_by_subgroup
from jidid.design.timing.cohorts import last_clean_period
from jidid.reading.columns import Labels
from jidid.specification import USED


class Admission(NamedTuple):
    layout: Layout  # over all of the study's periods
    codes: dict[str, Int[np.ndarray, " units"]]  # by role
    kept: Int[np.ndarray, " kept"] | None  # None: all of them
    tallies: list[Tally]


def admit(batch: Batch, design: Design) -> Admission:
    layout, periods, labels = batch.layout, design.periods, batch.labels
    if design.names.panel:
        layout = widened(layout, np.searchsorted(periods, batch.periods), len(periods))
    codes = {
        role: design.codes(role, labels[role]) for role in labels if role not in ("cluster", "unit")
    }
    clean = last_clean_period(design.cohorts, periods, design.clock, design.rules.anticipation)
    keep, seen = (clean >= 0)[codes["cohort"]], layout.seen
    lines = {"cohort has no base period": ~keep}
    complete = design.rules.unbalanced == "complete"
    if complete and seen is not None:
        lines["not seen in every period"] = keep & ~seen.all(1)
        keep = keep & seen.all(1)
    needed, paired = _in_a_cell(design, layout, codes)
    lines[UNNEEDED] = keep & ~needed
    if seen is not None:
        lines[UNPAIRED] = keep & needed & ~paired
    lines[USED] = keep & paired
    tallies = [
        tally
        for reason, units in lines.items()
        if units.any()
        for tally in _tallies(reason, units, batch.labels, layout)
    ]
    if complete and isinstance(layout, Scattered):
        layout = replace(layout, seen=None)
    return Admission(layout, codes, None if keep.all() else np.flatnonzero(keep), tallies)


def _tallies(
    reason: str, units: Bool[np.ndarray, " units"], labels: dict[str, Labels], layout: Layout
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
    design: Design, layout: Layout, codes: dict[str, np.ndarray]
) -> tuple[Bool[np.ndarray, " n"], Bool[np.ndarray, " n"]]:
    """Whether some cell needs each unit's cohort, and whether one can use the unit itself."""
    cells, subgroups, cohorts = design.cells, len(design.subgroups), len(design.cohorts)
    cell, cohort = np.nonzero(cells.controls | (cells.cohort[:, None] == np.arange(cohorts)))
    owner, time, base = cells.by[cell] * cohorts + cohort, cells.time[cell], cells.base[cell]
    own = codes["cohort"] + codes["by"] * cohorts if "by" in codes else codes["cohort"]
    needed = np.zeros((subgroups * cohorts, len(design.periods)), bool)
    needed[owner, time] = needed[owner, base] = True
    if not design.names.panel:
        found = needed[own, codes["period"]]
        return found, found
    wanted = np.take(needed.any(1), own)
    found = wanted.copy()
    if layout.seen is not None:
        gappy = np.flatnonzero(found & ~layout.seen.all(1))
        for value in np.flatnonzero(np.bincount(own[gappy])):
            units = gappy[own[gappy] == value]
            paired = np.zeros((layout.periods,) * 2, np.float32)
            paired[time[owner == value], base[owner == value]] = 1
            seen = layout.seen[units]
            found[units] = ((seen.astype(np.float32) @ paired) * seen).any(1)
    return wanted, found
