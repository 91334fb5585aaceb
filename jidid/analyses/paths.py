"""Units' outcomes, treatments and instruments over all periods, as the table has them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.design import Design
from jidid.design.rows.batch import Batch, Cut
from jidid.design.rows.placing import over_all_periods
from jidid.design.study import Study
from jidid.design.timing.cohorts import last_clean_period
from jidid.passes.solution import Solution
from jidid.reading.clock import Ticks
from jidid.results.rows import Rows
from jidid.runtime.team import Team

OUTCOME, TREATMENT, INSTRUMENT = range(3)
_UNITS_AT_ONCE = 2**14


class UnitPaths(NamedTuple):
    """Some units of one cohort, over all periods. In cross-sections, rows over their one period."""

    cohort: int
    periods: slice
    cluster: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, "n periods"]
    seen: Bool[np.ndarray, "n periods"]
    values: Float[np.ndarray, "3 n periods"]  # without a treatment, the instrument is its own


@dataclass(frozen=True)
class Paths:
    """Of one subgroup and outcome. An absorbed group is a unit, with its means and weights."""

    units: Callable[[], Iterator[UnitPaths]]
    cohorts: Ticks  # of moves: the period of the first
    periods: Ticks
    panel: bool  # whether a unit has more than one period
    team: Team

    def cohort_totals(self) -> Float[np.ndarray, "4 cohorts periods"]:
        """The sums of the weights, and of each variable times them."""
        sums = np.zeros((4, len(self.cohorts), len(self.periods)))
        for paths in self.units():
            weight = paths.weight * paths.seen
            totals = np.vstack([weight.sum(0), (weight * paths.values).sum(1)])
            sums[:, paths.cohort, paths.periods] += totals
        return self.team.sum(sums)


def means_of(totals: Float[np.ndarray, "4 *shape"]) -> Float[np.ndarray, "3 *shape"]:
    return totals[1:] / np.where(totals[0] > 0, totals[0], np.nan)


@contextmanager
def open_paths(rows: Rows, solution: Solution, cell: int) -> Iterator[Paths]:
    """Of a cell's subgroup and outcome. Episodes and absorbed groups are read again."""
    design, names = solution.design, solution.design.names
    by, cohorts = design.cells.by[cell], design.cohorts[: len(design.cohorts) - design.copies]
    outcome = names.outcome_of(design.cells.component[cell], len(design.positions))
    variables = [names.outcome_positions[outcome], *([] if names.treatment is None else [1])]
    if not design.by_moves and names.absorb is None:
        units = partial(_from_tiles, solution, by, variables)
        yield Paths(units, cohorts, design.periods, names.panel, solution.team)
        return
    with rows.read_again(solution) as study:
        if design.by_moves:
            cohorts = np.append(_some_cut(study).moves.periods, np.inf)
        read = _from_batches if names.panel else _from_groups
        yield Paths(
            partial(read, study, cohorts, by, variables),
            cohorts,
            design.periods,
            True,
            solution.team,
        )


def _with_instrument(
    values: Float[np.ndarray, "variables n periods"], instrument: np.ndarray
) -> Float[np.ndarray, "3 n periods"]:
    instrument = np.broadcast_to(instrument, values.shape[1:])
    treatment = values[TREATMENT] if len(values) > 1 else instrument
    return np.stack([values[OUTCOME], treatment, instrument])


def _from_tiles(solution: Solution, by: int, variables: list[int]) -> Iterator[UnitPaths]:
    tiles, design = solution.tiling.splits[0], solution.design
    groups, originals = tiles.groups, len(design.cohorts) - design.copies
    for tile in np.flatnonzero(((groups.by == by) & (groups.cohort < originals))[tiles.group]):
        at, size, group = tiles.position[tile], tiles.size[tile], tiles.group[tile]
        slab, members = tiles.slabs[tiles.slab[tile]], tiles.members[tiles.slab[tile]]
        values = slab.values[at, variables, :, :size].swapaxes(1, 2)
        seen = np.ones(values.shape[1:], bool) if slab.seen is None else slab.seen[at, :, :size].T
        periods = slice(groups.period[group], groups.period[group] + seen.shape[1])
        yield UnitPaths(
            groups.cohort[group],
            periods,
            members.cluster[at, :size],
            np.broadcast_to(slab.weight[at, :, :size].T, seen.shape),
            seen,
            _with_instrument(
                values, design.periods[periods] >= design.cohorts[groups.cohort[group]]
            ),
        )


def _some_cut(study: Study) -> Cut:
    cut = next(iter(study.batches())).cut
    assert cut is not None
    return cut


def _instrument(
    cut: Cut, key: Int[np.ndarray, " n"], design: Design
) -> Float[np.ndarray, "n periods"]:
    moves = cut.moves
    return np.nan_to_num(moves.values[np.ix_(key, np.searchsorted(moves.periods, design.periods))])


def _from_groups(
    study: Study, cohorts: Ticks, by: int, variables: list[int]
) -> Iterator[UnitPaths]:
    design, absorption = study.design, study.absorption
    assert absorption is not None
    lines = absorption.lines
    cluster = study.clusters.get_indexer(lines.get("cluster", lines["group"]))
    chosen = (lines["by"] == by).to_numpy() & (cluster >= 0)  # the others are another process's
    if design.by_moves:
        cut = _some_cut(study)
        key = cut.moves.keys.get_indexer(lines.get("instrument_by", lines["group"]))
        cohort, instrument = (
            np.searchsorted(cohorts, lines["cohort"]),
            _instrument(cut, key, design),
        )
    else:
        cohort = design.cohort_of_code[lines["cohort"]].to_numpy()
        instrument = design.periods >= cohorts[cohort, None]
        clean = last_clean_period(cohorts, design.periods, design.clock, design.rules.anticipation)
        chosen &= clean[cohort] >= 0
    values = _with_instrument(absorption.means[variables], instrument)
    for each in np.unique(cohort[chosen]):
        own = chosen & (cohort == each)
        weight = absorption.weight[own]
        yield UnitPaths(each, slice(None), cluster[own], weight, weight > 0, values[:, own])


def _from_batches(
    study: Study, cohorts: Ticks, by: int, variables: list[int]
) -> Iterator[UnitPaths]:
    design, first = study.design, 0
    for episodes in study.batches():
        assert episodes.cut is not None
        batch, labels = episodes.uncut, episodes.uncut.labels
        layout, chosen = over_all_periods(batch, design), in_subgroup(batch, design, by)
        seen = np.ones((layout.units, layout.periods), bool) if layout.seen is None else layout.seen
        if design.rules.unbalanced == "complete":
            chosen &= seen.all(1)
        cluster = first + np.arange(layout.units)
        if "cluster" in labels:
            cluster = labels["cluster"].recode(study.clusters)
        first += layout.units
        cohort = np.searchsorted(cohorts, labels["cohort"].levels)[labels["cohort"].codes]
        for each in np.unique(cohort[chosen]):
            members = np.flatnonzero(chosen & (cohort == each))
            for units in np.array_split(members, 1 + len(members) // _UNITS_AT_ONCE):
                read = layout.reader(units[None])
                values = np.array(
                    [read(batch.variables.arrays[at])[0].T for at in variables], float
                )
                weight = np.ones(values.shape[1:])
                if (given := batch.weight) is not None:
                    weight *= (
                        given.values[units, None] if given.per_unit else read(given.values)[0].T
                    )
                values = _with_instrument(
                    values, _instrument(episodes.cut, episodes.cut.key[units], design)
                )
                yield UnitPaths(each, slice(None), cluster[units], weight, seen[units], values)


def in_subgroup(batch: Batch, design: Design, by: int) -> Bool[np.ndarray, " units"]:
    if "by" not in batch.labels:
        return np.ones(batch.layout.units, bool)
    return design.codes("by", batch.labels["by"]) == by
