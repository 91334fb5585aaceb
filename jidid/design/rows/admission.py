"""Which of a batch's units a design takes, and the reason to drop each of the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Layout, Scattered, widened
from jidid.design.rows.sample import IN_NO_CELL, USED, Tally
from jidid.design.timing.cohorts import last_clean_period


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
    in_a_cell = _in_a_cell(design, layout, codes)
    lines |= {IN_NO_CELL: keep & ~in_a_cell, USED: keep & in_a_cell}

    tallies = []
    for reason, units in lines.items():
        if count := int(np.count_nonzero(units)):
            chosen = slice(None) if count == len(units) else units
            rows = count * layout.periods if seen is None else np.count_nonzero(seen[chosen])
            clusters = labels["cluster"].present(units) if "cluster" in labels else None
            if "unit" in labels:
                count = len(labels["unit"].present(units))
            cohorts = labels["cohort"].present(units)
            tallies.append(Tally(reason, int(rows), count, clusters, cohorts))
    if complete and isinstance(layout, Scattered):
        layout = replace(layout, seen=None)
    return Admission(layout, codes, None if keep.all() else np.flatnonzero(keep), tallies)


def _in_a_cell(
    design: Design, layout: Layout, codes: dict[str, np.ndarray]
) -> Bool[np.ndarray, " n"]:
    cells, subgroups, cohorts = design.cells, len(design.subgroups), len(design.cohorts)
    cell, cohort = np.nonzero(cells.controls | (cells.cohort[:, None] == np.arange(cohorts)))
    owner, time, base = cells.by[cell] * cohorts + cohort, cells.time[cell], cells.base[cell]
    own = codes["cohort"] + codes["by"] * cohorts if "by" in codes else codes["cohort"]
    needed = np.zeros((subgroups * cohorts, len(design.periods)), bool)
    needed[owner, time] = needed[owner, base] = True
    if not design.names.panel:
        return needed[own, codes["period"]]
    found = np.take(needed.any(1), own)
    if layout.seen is not None:
        gappy = np.flatnonzero(found & ~layout.seen.all(1))
        for value in np.flatnonzero(np.bincount(own[gappy])):
            units = gappy[own[gappy] == value]
            paired = np.zeros((layout.periods,) * 2, np.float32)
            paired[time[owner == value], base[owner == value]] = 1
            seen = layout.seen[units]
            found[units] = ((seen.astype(np.float32) @ paired) * seen).any(1)
    return found
