"""The design: what all batches, in all processes, agree on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.design.choices import Names, Rules
from jidid.design.columns.covariates import Level, check_width
from jidid.design.columns.variables import Extent
from jidid.design.rows.layout import check_period_count
from jidid.design.rows.outline import Outline
from jidid.design.timing.cells import Cells, check_cell_count, list_cells, why_no_cells
from jidid.design.timing.cohorts import last_clean_period, settle_cohorts
from jidid.design.timing.event_time import coding_of
from jidid.errors import InputError, listing, show
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import Labels, union


@dataclass(frozen=True)
class Design:
    """The study's periods, cohorts, cells and covariate columns."""

    names: Names
    rules: Rules
    clock: Clock
    periods: Ticks
    cohorts: Ticks  # sorted, with infinity for the never exposed
    cohort_of_code: pd.Series  # from the table's codes to positions in `cohorts`
    levels: dict[str, pd.Index]
    cells: Cells
    columns: tuple[str, ...]  # of the design matrix, after the intercept
    terms: tuple[str, ...]
    indicates: tuple[Level | None, ...]  # None: the column is a number
    centres: Float[np.ndarray, " columns"]  # subtracted, so that offsets cost no precision
    positions: list[dict[str, int]]  # of each component's variables
    extents: list[Extent]
    varying: bool
    notes: tuple[str, ...]

    @property
    def subgroups(self) -> list[Any]:
        return self.levels["by"].tolist() if "by" in self.levels else [None]

    def codes(self, role: str, labels: Labels) -> Int[np.ndarray, " units"]:
        """A batch's labels as positions among the study's."""
        if role == "period":
            return labels.recode(pd.Index(self.periods))
        codes = labels.recode(self.levels[role])
        return self.cohort_of_code.to_numpy()[codes] if role == "cohort" else codes


def agree(outlines: list[Outline], names: Names, rules: Rules, components: int) -> Design:
    clock = outlines[0].clock
    _check_types(outlines)
    periods = np.unique(np.concatenate([outline.periods for outline in outlines]))
    check_period_count(len(periods), sum(outline.rows for outline in outlines), names.time)
    if len(periods) < 2:
        raise InputError(
            f"The time column {show(names.time)} has one period, {clock.name(periods[0])}, in "
            "the usable rows. A difference in differences needs one before exposure and one after."
        )
    levels = {role: union(s.levels[role] for s in outlines) for role in outlines[0].levels}
    settled, notes = settle_cohorts(
        levels["cohort"].to_numpy(),
        periods,
        clock,
        names.cohort if names.start is None else None,
        rules.anticipation,
    )
    if coding := coding_of(clock, periods):
        unit = "those steps" if coding.unit == 1 else "the column's units"
        notes.append(
            f"The periods in {show(names.time)} are read as {coding.name}, and event times are in "
            f"{unit}. If that is wrong, number the periods 1, 2, 3."
        )
    elif clock.kind == "fiscal year":
        notes.append(f"The periods in {show(names.time)} are read as fiscal years.")
    cohorts, cohort_at = np.unique(settled, return_inverse=True)
    cohort_of_code = pd.Series(cohort_at, levels["cohort"])

    present = np.zeros((len(levels.get("by", [0])), len(cohorts)), bool)
    for outline in outlines:
        by, code = np.nonzero(outline.cohorts_by)
        if "by" in levels:
            by = levels["by"].get_indexer(outline.levels["by"])[by]
        present[by, cohort_at[levels["cohort"].get_indexer(outline.levels["cohort"])][code]] = True
    cells, cell_notes = _cells(
        cohorts, present, periods, clock, levels.get("by"), names, rules, components
    )
    if (early := last_clean_period(cohorts, periods, clock, rules.anticipation) < 0).any():
        notes.append(
            "Cohorts without a base period before their exposure are dropped: "
            f"{listing(map(clock.name, cohorts[early]))}."
        )

    columns: dict[str, tuple[str, float, Level | None]] = {}
    for outline in outlines:
        columns |= {name: found for name, found in outline.columns.items() if name not in columns}
    check_width(len(columns))
    varying = sorted(set().union(*(outline.varying for outline in outlines)))
    if varying:
        notes.append(
            f"These vary within units: {listing(varying)}. Each cell takes them from the earlier "
            "of its two periods."
        )
    return Design(
        names,
        rules,
        clock,
        periods,
        cohorts,
        cohort_of_code,
        levels,
        cells,
        columns=tuple(columns),
        terms=tuple(term for term, *_ in columns.values()),
        indicates=tuple(level for *_, level in columns.values()),
        centres=np.array([centre for _, centre, _ in columns.values()]),
        positions=outlines[0].positions,
        extents=[Extent.merged(each) for each in zip(*(s.extents for s in outlines), strict=True)],
        varying=bool(varying),
        notes=(*notes, *cell_notes),
    )


def _check_types(outlines: list[Outline]) -> None:
    kinds: dict[str, str] = {}
    for outline in outlines:
        for name, kind in outline.kinds.items():
            if kinds.setdefault(name, kind) != kind:
                raise InputError(
                    f"{name} is {kinds[name]} in some rows and {kind} in others. Give it one type "
                    "in every file and process."
                )


def _cells(
    cohorts: Ticks,
    present: np.ndarray,
    periods: Ticks,
    clock: Clock,
    subgroups: pd.Index | None,
    names: Names,
    rules: Rules,
    components: int,
) -> tuple[Cells, list[str]]:
    parts, notes, count = [], [], 0
    listed: dict[bytes, tuple[Cells, list[str]]] = {}
    for by, has in enumerate(present):
        where = "" if subgroups is None else f"Where {names.by} is {show(subgroups[by])}: "
        if has.tobytes() not in listed:
            listed[has.tobytes()] = list_cells(cohorts, has, periods, clock, rules)
        cells, left_out = listed[has.tobytes()]
        if not len(cells):
            column = show(names.instrument if names.cohort is None else names.cohort)
            raise InputError(where + why_no_cells(cohorts[has], periods, clock, rules, column))
        notes += left_out if has.all() else [where + note for note in left_out]
        for component in range(components):
            parts.append(replace(cells, by=cells.by + by, component=cells.component + component))
            check_cell_count(count := count + len(cells))
    return Cells.joined(parts), list(dict.fromkeys(notes))
