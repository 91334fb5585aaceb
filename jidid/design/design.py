"""The design: what all batches, in all processes, agree on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.design.choices import Names, Rules
from jidid.design.columns.covariates import Level, check_width
from jidid.design.columns.variables import Extent
from jidid.design.moves.cohorts import directed
from jidid.design.rows.excerpt import Excerpt
from jidid.design.rows.layout import check_period_count
from jidid.design.rows.outline import Outline
from jidid.design.timing.cells import Cells, check_cell_count, list_cells, why_no_cells
from jidid.design.timing.cohorts import last_clean_period, settle_cohorts
from jidid.design.timing.event_time import coding_of
from jidid.errors import SEE_DESIGNS, InputError, listing, show
from jidid.notes import Kind, Note
from jidid.reading.clock import Clock, Ticks
from jidid.reading.columns import Labels, union


@dataclass(frozen=True)
class Design:
    """The study's periods, cohorts, cells and covariate columns."""

    names: Names
    rules: Rules
    clock: Clock
    periods: Ticks
    cohorts: Ticks  # sorted, with infinity for the never exposed; and then any copies
    cohort_of_code: pd.Series  # from the table's codes to positions in `cohorts`
    levels: dict[str, pd.Index]
    cells: Cells
    columns: tuple[str, ...]  # of the design matrix, after the intercept
    terms: tuple[str, ...]
    indicates: tuple[Level | None, ...]  # None: the column is a number
    centres: Float[np.ndarray, " columns"]  # subtracted, so that offsets cost no precision
    changes: frozenset[str]  # the columns that are a later level less an earlier
    excerpts: list[Excerpt]  # of the covariates, from every batch
    positions: list[dict[str, int]]  # of each component's variables
    extents: list[Extent]
    varying: bool
    notes: tuple[Note, ...]
    subgroup_notes: list[tuple[Note, ...]]  # on each one's own cohorts and cells
    by_moves: bool  # whether the units are the episodes of an instrument that is not the paper's
    down: Bool[np.ndarray, " cohorts"]  # whether a cohort's instrument moves down
    copies: int = 0  # of cohorts, with just the exposed that some cells keep under overlap="drop"

    @property
    def clustered(self) -> bool:
        """Whether one independent draw can be in several rows of the tiles."""
        return self.names.cluster is not None or self.by_moves or self.copies > 0

    def cohort_labels(self) -> list[Any]:
        finite = np.isfinite(self.cohorts)
        dated = iter(self.clock.labels(self.cohorts[finite]))
        return [next(dated) if exposed else "never" for exposed in finite]

    @property
    def subgroups(self) -> list[Any]:
        return self.levels["by"].tolist() if "by" in self.levels else [None]

    def codes(self, role: str, labels: Labels) -> Int[np.ndarray, " units"]:
        """A batch's labels as positions among the study's."""
        if role == "period":
            return labels.recode(pd.Index(self.periods))
        codes = labels.recode(self.levels[role])
        cohorts = self.cohort_of_code.to_numpy()
        if role != "cohort" or (cohorts == np.arange(len(cohorts))).all():
            return codes
        return cohorts[codes]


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
    has_code = _codes_by_subgroup(outlines, levels)
    settle = partial(
        settle_cohorts,
        levels["cohort"].to_numpy(),
        periods,
        clock,
        names.cohort if names.start is None else None,
        rules.anticipation,
    )
    cohorts, cohort_at = np.unique(settle(np.ones(has_code.shape[1], bool))[0], return_inverse=True)
    cohort_of_code = pd.Series(cohort_at, levels["cohort"])
    down, spans = np.zeros(len(cohorts), bool), None
    if by_moves := outlines[0].episodes is not None:
        kinds = pd.concat([outline.episodes for outline in outlines])
        subgroups = levels.get("by", pd.Index([0]))
        cohorts, down, cohort_of_code, spans = directed(
            kinds, cohorts, cohort_of_code, periods, subgroups
        )

    # Subgroups with the same cohorts, as a Monte Carlo's replications are, share their list.
    listed: dict[bytes, tuple[Cells, list[Note]]] = {}
    parts, subgroup_notes = [], []
    for by, codes in enumerate(has_code):
        own = None if spans is None else spans[by]
        key = codes.tobytes() + (b"" if own is None else own.tobytes())
        if key not in listed:
            present = (
                np.isin(np.arange(len(cohorts)), cohort_at[codes])
                if own is None
                else own[:, -1] >= 0
            )
            cells, left_out = list_cells(cohorts, present, periods, clock, rules, own)
            if not len(cells):
                where = f"Where {names.by} is {show(levels['by'][by])}: " if "by" in levels else ""
                column = show(names.instrument if names.cohort is None else names.cohort)
                why = why_no_cells(
                    cohorts[present], periods, clock, rules, column, by_moves=by_moves
                )
                raise InputError(where + why, advice=SEE_DESIGNS)
            early = _without_base_period(np.unique(cohorts[present]), periods, clock, rules)
            listed[key] = cells, [*settle(codes)[1], *early, *left_out]
        cells, cohort_notes = listed[key]
        subgroup_notes.append(tuple(cohort_notes))
        for component in range(components):
            parts.append(replace(cells, by=cells.by + by, component=cells.component + component))
        check_cell_count(sum(map(len, parts)))

    notes = _reading_of_periods(clock, periods, names.time)
    columns: dict[str, tuple[str, float, Level | None]] = {}
    for outline in outlines:
        columns |= {name: found for name, found in outline.columns.items() if name not in columns}
    check_width(len(columns))
    changes = frozenset[str]().union(*(outline.changes for outline in outlines))
    varying = sorted(set().union(*(outline.varying for outline in outlines)))
    if varying:
        text = (
            f"These covariates vary within units: {listing(varying)}. Each cell takes them from "
            "the earlier of its two periods."
        )
        notes.append(Note(Kind.MEANING, text))
    return Design(
        names,
        rules,
        clock,
        periods,
        cohorts,
        cohort_of_code,
        levels,
        Cells.joined(parts),
        columns=tuple(columns),
        terms=tuple(term for term, *_ in columns.values()),
        indicates=tuple(level for *_, level in columns.values()),
        centres=np.array([centre for _, centre, _ in columns.values()]),
        changes=changes,
        excerpts=[outline.excerpt for outline in outlines],
        positions=outlines[0].positions,
        extents=[Extent.merged(each) for each in zip(*(s.extents for s in outlines), strict=True)],
        varying=bool(varying or changes),
        notes=tuple(notes),
        subgroup_notes=subgroup_notes,
        by_moves=by_moves,
        down=down,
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


def _codes_by_subgroup(
    outlines: list[Outline], levels: dict[str, pd.Index]
) -> Bool[np.ndarray, "subgroups codes"]:
    """Which cohort codes each subgroup has, in any batch."""
    found = np.zeros((len(levels.get("by", [0])), len(levels["cohort"])), bool)
    for outline in outlines:
        by, code = np.nonzero(outline.cohorts_by)
        if "by" in levels:
            by = levels["by"].get_indexer(outline.levels["by"])[by]
        found[by, levels["cohort"].get_indexer(outline.levels["cohort"])[code]] = True
    return found


def _reading_of_periods(clock: Clock, periods: Ticks, column: Any) -> list[Note]:
    if coding := coding_of(clock, periods):
        unit = "those steps" if coding.unit == 1 else "the column's units"
        text = (
            f"The periods in {show(column)} are read as {coding.name}, and event times are in "
            f"{unit}."
        )
        return [Note(Kind.READING, text, "If that is wrong, number the periods 1, 2, 3.")]
    if clock.kind == "fiscal year":
        return [Note(Kind.READING, f"The periods in {show(column)} are read as fiscal years.")]
    return []


def _without_base_period(cohorts: Ticks, periods: Ticks, clock: Clock, rules: Rules) -> list[Note]:
    early = last_clean_period(cohorts, periods, clock, rules.anticipation) < 0
    if not early.any():
        return []
    names = listing(map(clock.name, cohorts[early]))
    text = f"Cohorts without a base period before their exposure are dropped: {names}."
    return [Note(Kind.LEFT_OUT, text)]
