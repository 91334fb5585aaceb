"""What all batches, in all processes, must agree on before any is tiled."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.design.batch import Batch
from jidid.design.cells import Cells, check_cell_count, last_clean_period, list_cells, why_no_cells
from jidid.design.cleaning import threads_for
from jidid.design.covariates import check_width
from jidid.design.exposure import settle_cohorts
from jidid.design.layout import check_period_count
from jidid.design.variables import Extent, components_of
from jidid.errors import InputError, listing, show
from jidid.options import Options
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import union
from jidid.runtime.threads import in_threads


@dataclass(frozen=True)
class Survey:
    """A batch's summary. It holds no rows."""

    rows: int
    clock: Clock
    periods: Ticks
    levels: dict[str, pd.Index]  # of "cohort", "by", "strata" and "folds"
    cohorts_by: np.ndarray  # whether each subgroup has each cohort
    columns: dict[str, tuple[str, float]]  # each design column's term, and a typical value
    varying: set[str]
    slots: list[dict[str, int]]
    extents: list[Extent]

    @classmethod
    def of(cls, batch: Batch, clock: Clock) -> Survey:
        roles = ("cohort", "by", "strata", "folds")
        levels = {role: batch.labels[role].levels for role in roles if role in batch.labels}
        cohorts_by = np.ones((len(levels.get("by", [0])), len(levels["cohort"])), bool)
        if "by" in levels:
            cohorts_by[:] = False
            cohorts_by[batch.labels["by"].codes, batch.labels["cohort"].codes] = True
        columns: dict[str, tuple[str, float]] = {}
        for covariate in batch.covariates:
            some = np.sort(covariate.values[:: 1 + len(covariate.values) // 1000])
            typical = 0.0 if covariate.categorical else float(some[len(some) // 2])
            columns |= dict.fromkeys(covariate.names, (covariate.term, typical))
        features = [*batch.covariates, *filter(None, [batch.weight])]
        varying = {feature.term for feature in features if not feature.per_unit}
        arrays, slots = batch.variables.arrays, batch.variables.slots
        extents = list(in_threads(Extent.of, arrays, threads_for(len(arrays[0]))))
        rows = len(arrays[0])
        return cls(rows, clock, batch.periods, levels, cohorts_by, columns, varying, slots, extents)


@dataclass(frozen=True)
class Design:
    """The study's periods, cohorts, cells and covariate columns."""

    clock: Clock
    periods: Ticks
    cohorts: Ticks  # sorted, with infinity for the never exposed
    cohort_of_code: pd.Series  # from the table's codes to positions in `cohorts`
    levels: dict[str, pd.Index]
    cells: Cells
    columns: tuple[str, ...]  # of the design matrix, after the intercept
    terms: tuple[str, ...]
    centres: Float[np.ndarray, " columns"]  # subtracted, so that offsets cost no precision
    slots: list[dict[str, int]]
    extents: list[Extent]
    varying: bool
    notes: tuple[str, ...]

    @property
    def subgroups(self) -> list[Any]:
        return self.levels["by"].tolist() if "by" in self.levels else [None]


def agree(surveys: list[Survey], options: Options) -> Design:
    clock = surveys[0].clock
    if any(survey.clock.kind != clock.kind for survey in surveys):
        raise InputError(f"The time column {show(options.time)} must have one type everywhere.")
    periods = np.unique(np.concatenate([survey.periods for survey in surveys]))
    check_period_count(len(periods), sum(survey.rows for survey in surveys), options.time)
    if len(periods) < 2:
        raise InputError(
            f"The time column {show(options.time)} has one period, {clock.name(periods[0])}, in "
            "the usable rows. A difference in differences needs one before exposure and one after."
        )
    levels = {role: union(s.levels[role] for s in surveys) for role in surveys[0].levels}
    settled, notes = settle_cohorts(levels["cohort"].to_numpy(), periods, clock, options.cohort)
    cohorts, positions = np.unique(settled, return_inverse=True)
    cohort_of_code = pd.Series(positions, levels["cohort"])

    present = np.zeros((len(levels.get("by", [0])), len(cohorts)), bool)
    for survey in surveys:
        by, code = np.nonzero(survey.cohorts_by)
        if "by" in levels:
            by = levels["by"].get_indexer(survey.levels["by"])[by]
        present[by, positions[levels["cohort"].get_indexer(survey.levels["cohort"])][code]] = True
    cells, cell_notes = _cells(cohorts, present, periods, clock, levels.get("by"), options)
    if (early := last_clean_period(cohorts, periods, options.anticipation) < 0).any():
        notes.append(
            "Cohorts without a base period before their exposure are dropped: "
            f"{listing(map(clock.name, cohorts[early]))}."
        )

    columns: dict[str, tuple[str, float]] = {}
    for survey in surveys:
        columns |= {name: found for name, found in survey.columns.items() if name not in columns}
    check_width(len(columns))
    varying = sorted(set().union(*(survey.varying for survey in surveys)))
    if varying:
        notes.append(
            f"These vary within units: {listing(varying)}. Each cell takes them from the earlier "
            "of its two periods."
        )
    return Design(
        clock,
        periods,
        cohorts,
        cohort_of_code,
        levels,
        cells,
        columns=tuple(columns),
        terms=tuple(term for term, _ in columns.values()),
        centres=np.array([centre for _, centre in columns.values()]),
        slots=surveys[0].slots,
        extents=[Extent.merged(each) for each in zip(*(s.extents for s in surveys), strict=True)],
        varying=bool(varying),
        notes=(*notes, *cell_notes),
    )


def _cells(
    cohorts: Ticks,
    present: np.ndarray,
    periods: Ticks,
    clock: Clock,
    subgroups: pd.Index | None,
    options: Options,
) -> tuple[Cells, list[str]]:
    parts, notes, count = [], [], 0
    listed: dict[bytes, tuple[Cells, list[str]]] = {}
    for by, has in enumerate(present):
        where = "" if subgroups is None else f"Where {options.by} is {show(subgroups[by])}: "
        if has.tobytes() not in listed:
            listed[has.tobytes()] = list_cells(cohorts, has, periods, clock, options)
        cells, left_out = listed[has.tobytes()]
        if not len(cells):
            raise InputError(where + why_no_cells(cohorts[has], periods, clock, options))
        notes += left_out if has.all() else [where + note for note in left_out]
        for component in range(len(components_of(options))):
            parts.append(replace(cells, by=cells.by + by, component=cells.component + component))
            check_cell_count(count := count + len(cells))
    return Cells.joined(parts), list(dict.fromkeys(notes))
