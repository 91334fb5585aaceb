"""Which groups each cell reads, and the distinct fits and samples that the cells need."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.design import Design
from jidid.errors import InputError, listing, show
from jidid.estimands.groups import CONTROL, EXPOSED, Group
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.program import Program
from jidid.nuisance.learners import Model
from jidid.tiles.tiles import Tiles


class Roles(NamedTuple):
    """What a tile's group is to a cell."""

    among: Bool[Any, "*lanes terms"]  # counted in each term
    in_fit: Bool[Any, "*lanes nuisances"]  # in each nuisance's sample
    label: Bool[Any, "*lanes nuisances"]  # in a propensity's `of` group


class Sample(NamedTuple):
    """Some groups' units that are seen in two periods, and one variable of theirs in the first."""

    groups: tuple[int, ...]
    now: int
    base: int
    variable: int = 0
    where: int = -1  # a variable that must be 1 in the first period; -1: none

    @property
    def window(self) -> tuple[int, ...]:
        """What a lane reads: the two periods, the variable, and last any `where`."""
        read = self.now, self.base, self.variable
        return read if self.where < 0 else (*read, self.where)


class FitKey(NamedTuple):
    """Two cells that need the same key share the fit."""

    model: Model
    rows: Sample
    of: tuple[int, ...] | None  # the groups with label 1, outside which the response is 0
    change: bool
    weighted_by: int | None
    propensity: bool  # whether the response is the label itself


class FitSamples(NamedTuple):
    """Positions among the samples: of the design, and of what the response adds and subtracts."""

    design: int
    plus: int
    minus: int  # -1: nothing


class Extrapolation(NamedTuple):
    """A cell applies a model from one sample to another, whose covariates the first must span."""

    cell: int
    nuisance: int
    fitted_on: int
    applied_to: int


class RestrictedUse(NamedTuple):
    """A cell applies a fit that has a `where` to a sample, or to as much of it as it needs."""

    cell: int
    nuisance: int
    fit: int
    applied_to: int


@dataclass
class Plan:
    """A pair is one cell and one of its groups."""

    cell: Int[np.ndarray, " pairs"]
    group: Int[np.ndarray, " pairs"]
    window: Int[np.ndarray, "pairs 2+variables"]
    exposed: Bool[np.ndarray, " pairs"]
    roles: Roles
    fit: Int[np.ndarray, "pairs nuisances"]  # the fit that predicts for the pair
    static: bool  # whether a sample is the same whichever two periods it is taken for
    fits: dict[FitKey, int] = field(default_factory=dict)
    fit_samples: list[FitSamples] = field(default_factory=list)
    samples: dict[Sample, int] = field(default_factory=dict)
    sample_of: dict[Group, list[int]] = field(default_factory=dict)  # cell by cell
    extrapolations: list[Extrapolation] = field(default_factory=list)
    restricted: list[RestrictedUse] = field(default_factory=list)

    def periods_of(self, now: int, base: int) -> tuple[int, int]:
        """Two periods, spelled the same way wherever they give the same rows and covariates."""
        return (0, 0) if self.static else (max(now, base), min(now, base))

    def pairs_of(self, cell: int) -> slice:
        return slice(*np.searchsorted(self.cell, [cell, cell + 1]))


def make_plan(design: Design, tiles: Tiles, program: Program) -> Plan:
    return _Planner(design, tiles, program).plan


def stratum_code(design: Design, group: Group) -> int:
    levels = design.levels.get("strata")
    if levels is None:
        raise InputError("Group.within needs the estimand's `strata` column. Set it on its class.")
    if group.stratum not in levels.tolist():
        raise InputError(
            f"The estimand needs stratum {show(group.stratum)}, but its strata column holds "
            f"{listing(map(show, levels))}. Recode the column."
        )
    return levels.tolist().index(group.stratum)


class _Training(NamedTuple):
    """One fit of a nuisance. Without cross-fitting a cell has one, and it predicts for all."""

    members: tuple[int, ...]
    of: tuple[int, ...] | None
    predicted: list[int]  # among the cell's pairs


class _Reading(NamedTuple):
    """The groups that a cell reads."""

    members: list[tuple[int, ...]]  # of each of `Plan.sample_of`
    applied: list[tuple[int, ...]]  # for which each nuisance predicts
    trainings: list[list[_Training]]  # of each nuisance


class _Planner:
    def __init__(self, design: Design, tiles: Tiles, program: Program) -> None:
        self.design, self.groups, self.program = design, tiles.groups, program
        cells, panel = design.cells, program.setting.panel
        self.cell, self.group = self._pairs()
        self.exposed = self.groups.cohort[self.group] == cells.cohort[self.cell]
        self.fold = self.groups.folds[self.group]
        self.cross_fitted = bool(self.groups.folds.any())
        self._members: dict[Group, np.ndarray] = {}
        self._fits = [[0] * len(self.cell) for _ in program.nuisances]
        self._samples: dict[tuple, int] = {}

        positions = program.positions(design.positions)
        # A cross-section's row needs the cell's periods only to tell whether its group has both.
        timed = panel or not tiles.balanced
        window = np.column_stack(
            [cells.time * timed, cells.base * timed, positions[cells.component]]
        )
        label = self._columns([n.of for n in program.nuisances])
        in_fit = label | self._columns([n.among for n in program.nuisances])
        roles = Roles(self._columns(list(program.groups)), in_fit, label)
        fit = np.zeros(label.shape, int)
        static = tiles.balanced and not design.varying
        self.plan = Plan(self.cell, self.group, window[self.cell], self.exposed, roles, fit, static)

        needed = [EXPOSED, CONTROL, *program.groups]
        needed += [g for n in program.nuisances for g in (n.among, n.of) if g is not None]
        self.plan.sample_of = {group: [] for group in needed}
        self.applied = [
            roles.among[:, [term for term, at in program.depends if at == j]].any(1)
            for j in range(len(program.nuisances))
        ]
        edges = np.searchsorted(self.cell, np.arange(len(cells) + 1)).tolist()
        # Many cells read the same groups in the same roles, and differ only in their periods.
        roles_of_pair = np.column_stack(
            [self.group, *map(self._member, needed), *self.applied, in_fit, label]
        )
        known: dict[bytes, _Reading] = {}
        for cell, row in enumerate(window.tolist()):
            pairs = slice(edges[cell], edges[cell + 1])
            if (key := roles_of_pair[pairs].tobytes()) not in known:
                known[key] = self._reading(pairs)
            self._add_cell(cell, pairs.start, known[key], row)
        self.plan.fit[:] = np.reshape(self._fits, fit.shape[::-1]).T

    def _pairs(self) -> tuple[np.ndarray, np.ndarray]:
        cells, groups = self.design.cells, self.groups
        pairs = []
        for by in np.unique(cells.by):
            cell, group = np.flatnonzero(cells.by == by)[:, None], np.flatnonzero(groups.by == by)
            cohort, period = groups.cohort[group], groups.period[group]
            read = cells.controls[cell, cohort] | (cells.cohort[cell] == cohort)
            if not self.program.setting.panel:
                read &= (cells.time[cell] == period) | (cells.base[cell] == period)
            row, column = np.nonzero(read)
            pairs.append((cell[row, 0], group[column]))
        return np.concatenate([c for c, _ in pairs]), np.concatenate([g for _, g in pairs])

    def _member(self, group: Group) -> Bool[np.ndarray, " pairs"]:
        if group not in self._members:
            member = np.ones(len(self.cell), bool)
            if group.role is not None:
                member &= self.exposed == (group.role == "exposed")
            if group.period is not None:
                now = self.groups.period[self.group] == self.design.cells.time[self.cell]
                member &= now == (group.period == "now")
            if group.stratum is not None:
                member &= self.groups.strata[self.group] == stratum_code(self.design, group)
            self._members[group] = member
        return self._members[group]

    def _columns(self, groups: list[Group | None]) -> Bool[np.ndarray, "pairs groups"]:
        columns = np.zeros((len(self.cell), len(groups)), bool)
        for at, group in enumerate(groups):
            columns[:, at] = group is not None and self._member(group)
        return columns

    def _rows(self, groups: tuple[int, ...], now: int, base: int, variable: int = -1) -> Sample:
        """A sample, spelled the same way wherever it is the same. Variable -1: any will do."""
        if variable < 0:
            now, base = self.plan.periods_of(now, base)
        return Sample(groups, now, now if self.plan.static else base, max(variable, 0))

    def _sample(self, groups: tuple[int, ...], now: int, base: int, variable: int = -1) -> int:
        key = groups, now, base, variable
        if key not in self._samples:
            self._samples[key] = self._listed(self._rows(*key))
        return self._samples[key]

    def _listed(self, sample: Sample) -> int:
        return self.plan.samples.setdefault(sample, len(self.plan.samples))

    def _reading(self, pairs: slice) -> _Reading:
        groups, fold, roles = self.group[pairs].tolist(), self.fold[pairs], self.plan.roles

        def chosen(member: np.ndarray) -> tuple[int, ...]:
            return tuple(compress(groups, member.tolist()))

        held_out = [fold == f for f in np.unique(fold)] if self.cross_fitted else []
        splits = [(~out, out) for out in held_out] or [(fold >= 0, fold >= 0)]
        trainings = [
            [
                _Training(
                    chosen(roles.in_fit[pairs, j] & training),
                    None if nuisance.of is None else chosen(roles.label[pairs, j] & training),
                    predicted.nonzero()[0].tolist(),
                )
                for training, predicted in splits
            ]
            for j, nuisance in enumerate(self.program.nuisances)
        ]
        members = [chosen(self._member(group)[pairs]) for group in self.plan.sample_of]
        return _Reading(members, [chosen(each[pairs]) for each in self.applied], trainings)

    def _add_cell(self, cell: int, first_pair: int, reading: _Reading, window: list[int]) -> None:
        plan, periods = self.plan, window[:2]
        for groups, samples in zip(reading.members, plan.sample_of.values(), strict=True):
            samples.append(self._sample(groups, *periods))
        for j, nuisance in enumerate(self.program.nuisances):
            if nuisance.of is None:
                applied_to = self._sample(reading.applied[j], *periods)
            else:
                applied_to = plan.sample_of[nuisance.of][cell]
            fitted_on = plan.sample_of[nuisance.among][cell]
            if not nuisance.optional and nuisance.where is None:
                plan.extrapolations.append(Extrapolation(cell, j, fitted_on, applied_to))
            for members, of, predicted in reading.trainings[j]:
                parent = None
                if nuisance.weighted_by is not None and predicted:
                    at = self.program.nuisances.index(nuisance.weighted_by)
                    parent = self._fits[at][first_pair + predicted[0]]
                fit = self._fit(nuisance, members, of, window, parent)
                for pair in predicted:
                    self._fits[j][first_pair + pair] = fit
                if nuisance.where is not None:
                    plan.restricted.append(RestrictedUse(cell, j, fit, applied_to))

    def _fit(
        self,
        nuisance: Nuisance,
        members: tuple[int, ...],
        of: tuple[int, ...] | None,
        window: list[int],
        parent: int | None,
    ) -> int:
        now, base = window[1::-1] if nuisance.period == "base" else window[:2]
        change, variable = nuisance.period == "change", -1
        if nuisance.variable is not None:
            variable = window[2 + self.program.variables.index(nuisance.variable)]
        rows = self._rows(members, now, base, variable)
        rows = rows._replace(base=base) if change else rows
        if nuisance.where is not None:
            rows = rows._replace(where=window[2 + self.program.variables.index(nuisance.where)])
        key = FitKey(nuisance.model, rows, of, change, parent, nuisance.variable is None)
        fit = self.plan.fits.setdefault(key, len(self.plan.fits))
        if fit == len(self.plan.fit_samples):
            self.plan.fit_samples.append(self._samples_of(key, now, base, variable))
        return fit

    def _samples_of(self, key: FitKey, now: int, base: int, variable: int) -> FitSamples:
        if key.rows.where >= 0:
            return FitSamples(self._listed(key.rows), self._listed(key.rows), -1)
        members = key.rows.groups
        plus = self._sample(members if key.of is None else key.of, now, base, variable)
        minus = self._sample(members, base, now, variable) if key.change else -1
        return FitSamples(self._sample(members, now, base), plus, minus)
