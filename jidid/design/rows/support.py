"""Common support: the exposed whose category has no control in a cell leave that cell.

Cells of one cohort may so have different exposed. Each distinct set of them becomes a cohort of its
own, a *copy*, whose units are tiled once more. Its size then weights just its cells, and nothing
after the tiles needs to know. Most often a cohort has one such set, and no copy.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.design.rows.placing import Placed, placed
from jidid.errors import InputError, counted, listing
from jidid.notes import Kind, Note
from jidid.reading.columns import distinct_rows
from jidid.runtime.team import Team

_ALWAYS = 0  # the period at which a category is read if it is constant within units
# Each level that makes a unit leave: its column of the design, and the period at which it is read.
Unsupported = frozenset[tuple[int, int]]


class _Set(NamedTuple):
    """The exposed of some of a cohort's cells."""

    by: int
    cohort: int
    without: Unsupported
    tiled_as: int  # the cohort itself, or a copy


class Membership(NamedTuple):
    in_cohort: Bool[np.ndarray, " units"]  # False for those who leave every cell
    copies: dict[int, Int[np.ndarray, " some"]]  # the units of each


@dataclass(frozen=True)
class Support:
    design: Design  # with the copies, and the notes on who left
    sets: list[_Set]  # of the cohorts that anyone leaves

    def membership(self, batch: Batch, place: Placed) -> Membership:
        levels = list(_levels(batch, place, self.design))
        by = place.codes.get("by", 0)
        in_cohort, copies = np.ones(place.layout.units, bool), dict[int, np.ndarray]()
        for each in self.sets:
            units = np.flatnonzero((place.codes["cohort"] == each.cohort) & (by == each.by))
            leaves = np.zeros(len(units), bool)
            for period in {period for _, period in each.without}:
                columns = [column for column, read_at in each.without if read_at == period]
                for level in levels:
                    leaves |= np.isin(level[units, min(period, level.shape[1] - 1)], columns)
            if each.tiled_as == each.cohort:
                in_cohort[units[leaves]] = False
            else:
                earlier = copies.get(each.tiled_as, units[:0])
                copies[each.tiled_as] = np.sort(np.append(earlier, units[~leaves]))
        return Membership(in_cohort, copies)


def find_support(design: Design, batches: Iterable[Batch], team: Team) -> Support:
    categorical = np.array([level is not None for level in design.indicates], bool)
    if not categorical.any():
        raise InputError(
            "overlap='drop' leaves out the exposed whose category has no control, and no term "
            "of the covariates is a category on its own. Add one, as C(region), or leave the "
            "option out."
        )
    waves, strata = 1 if design.names.panel else 2, len(design.levels.get("strata", [0]))
    exposed = np.zeros((len(design.cells), len(design.columns)), bool)
    controls = np.zeros((len(design.cells), waves, strata, len(design.columns)), bool)
    varying = set[int]()
    for batch in batches:
        place = placed(batch, design)
        for level in _levels(batch, place, design):
            _mark_levels(design, batch, place, level, exposed, controls)
            varying |= set(np.unique(level).tolist()) if level.shape[1] > 1 else set()
    exposed, controls = (np.any(team.gather(each), 0) for each in (exposed, controls))
    varying = set().union(*team.gather(varying))

    lacking, terms = exposed & ~controls.all((1, 2)), np.array(design.terms)
    for term in set(terms[categorical]):
        # Such a category tells the two sides apart. Its cells fail, and say so.
        own = terms == term
        lacking[np.ix_((lacking == exposed)[:, own].all(1), own)] = False
    earlier = np.minimum(design.cells.time, design.cells.base).tolist()
    unsupported = [
        frozenset((at, period if at in varying else _ALWAYS) for at in np.flatnonzero(row).tolist())
        for row, period in zip(lacking, earlier, strict=True)
    ]
    return _with_copies(replace(design, subgroup_notes=_notes(design, lacking)), unsupported)


def _levels(
    batch: Batch, place: Placed, design: Design
) -> Iterator[Int[np.ndarray, "units periods"]]:
    """For each category, the units' levels as columns of the design. One period stands for all."""
    position = {name: at for at, name in enumerate(design.columns)}

    def codes(category: Covariate) -> np.ndarray:
        if category.per_unit:
            return category.values[:, None]
        return place.layout.reader(np.arange(place.layout.units)[None])(category.values)[0].T

    for category in batch.covariates:
        if category.categorical:
            yield np.array([position[name] for name in category.names], np.int16)[codes(category)]


def _mark_levels(
    design: Design,
    batch: Batch,
    place: Placed,
    level: Int[np.ndarray, "units periods"],
    exposed: Bool[np.ndarray, "cells columns"],
    controls: Bool[np.ndarray, "cells waves strata columns"],
) -> None:
    """Mark the levels of one category that each cell's exposed have, and its controls."""
    cells, zeros = design.cells, np.zeros(len(level), int)
    roles = [place.codes.get(role, zeros) for role in ("by", "cohort", "strata", "period")]
    seen = place.layout.seen if design.names.panel else batch.waves
    patterns = [] if seen is None else list(np.packbits(seen, axis=1).T)
    units = distinct_rows([*roles, *level.T, *patterns, place.kept])
    units = units[place.kept[units]]
    (by, cohort, stratum, period), level = (role[units] for role in roles), level[units]

    shape = len(design.subgroups), len(design.cohorts), *controls.shape[2:]
    pairs = np.column_stack([cells.time, cells.base])
    for now, base in np.unique(pairs, axis=0).tolist():
        own = np.flatnonzero((pairs == (now, base)).all(1))
        paired = np.ones(len(units), bool) if seen is None else seen[units, now] & seen[units, base]
        column = level[:, min(now, base, level.shape[1] - 1)]
        samples = [paired] if design.names.panel else [paired & (period == t) for t in (now, base)]
        for wave, sample in enumerate(samples):
            present = np.zeros(shape, bool)
            present[by[sample], cohort[sample], stratum[sample], column[sample]] = True
            exposed[own] |= present[cells.by[own], cells.cohort[own]].any(1)
            for cell in own.tolist():
                controls[cell, wave] |= present[cells.by[cell], cells.controls[cell]].any(0)


def _with_copies(design: Design, unsupported: list[Unsupported]) -> Support:
    cells, count = design.cells, len(design.cohorts)
    cohort_of_cell, sets = cells.cohort.copy(), []
    copies: dict[tuple[int, int], int] = {}  # subgroups share a cohort's first copy, second, ...
    losing = np.array(list(map(bool, unsupported)))
    for by, cohort in np.unique(np.column_stack([cells.by, cells.cohort])[losing], axis=0).tolist():
        own = np.flatnonzero((cells.by == by) & (cells.cohort == cohort))
        distinct = list(dict.fromkeys(unsupported[cell] for cell in own))
        # The cohort itself keeps everyone whom some cell needs.
        is_control = cells.controls[cells.by == by, cohort].any()
        common = frozenset() if is_control else frozenset.intersection(*distinct)
        sets.append(_Set(by, cohort, common, cohort))
        for nth, without in enumerate(each for each in distinct if each != common):
            copy = copies.setdefault((cohort, nth), count + len(copies))
            sets.append(_Set(by, cohort, without, copy))
            cohort_of_cell[[cell for cell in own if unsupported[cell] == without]] = copy
    originals = np.array([*range(count), *(cohort for cohort, _ in copies)])
    controls = np.pad(cells.controls, [(0, 0), (0, len(copies))])
    design = replace(
        design,
        cohorts=design.cohorts[originals],
        down=design.down[originals],
        copies=len(copies),
        cells=replace(cells, cohort=cohort_of_cell, controls=controls),
    )
    return Support(design, sets)


def _notes(design: Design, lacking: Bool[np.ndarray, "cells columns"]) -> list[tuple[Note, ...]]:
    """Each subgroup's, with one more on who left."""
    cells, notes = design.cells, []
    for by, earlier in enumerate(design.subgroup_notes):
        own = (cells.by == by) & (cells.component == 0)
        keys = np.column_stack([design.cohorts[cells.cohort], cells.time])
        losing = np.unique(keys[own & lacking.any(1)], axis=0)
        if not len(losing):
            notes.append(earlier)
            continue
        levels = listing(np.array(design.columns)[lacking[own].any(0)], 12)
        cohorts = listing(map(design.clock.name, np.unique(losing[:, 0])), 8)
        text = (
            f"The exposed in {levels} leave the cells in which their category has no control: "
            f"{len(losing):,} of {counted(len(np.unique(keys[own], axis=0)), 'cell')}, in cohorts "
            f"{cohorts}. The target has narrowed: those cells are effects on the exposed who stay."
        )
        notes.append((*earlier, Note(Kind.DROPPED_ROWS, text, "See n_exposed and fit.sample.")))
    return notes
