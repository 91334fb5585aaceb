"""The stages of a fit, from a table to solved cells. Calls that need the rows come here too."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import with_derived
from jidid.design.estimator import Estimator, bind, centred_variables, check_unchanged
from jidid.design.rows.cleaning import without_clusters
from jidid.design.rows.outcomes import on_the_same_rows, only_columns
from jidid.design.rows.support import find_support
from jidid.design.study import Study, design_study
from jidid.errors import InputError, listing, naming, show
from jidid.options import Options
from jidid.passes.nuisances import fit_nuisances
from jidid.passes.probes import check_directions
from jidid.passes.rehearsal import rehearse
from jidid.passes.sizes import sizing
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.passes.totals import total_cells
from jidid.reading.source import Source, Supply
from jidid.reading.supply import open_supply
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.tiles.tiling import Tiling, tile

_SECOND_TABLE = "In treatment_data"


@dataclass(frozen=True)
class Problem:
    """What to estimate, from which table, and on which devices and processes."""

    supply: Supply
    options: Options
    hardware: Hardware
    team: Team
    treatment_supply: Supply | None = None
    without: tuple[Any, list[Any]] | None = None  # the clusters' column, and some to leave out

    @classmethod
    def of(cls, data: Any, options: Options, *, repeated: bool = False) -> Problem:
        team, hardware = Team.current(), Hardware.resolve(options.devices, repeated=repeated)
        with team.together():
            supply, second = open_supply(data), None
            if options.treatment_data is not None:
                with naming(_SECOND_TABLE):
                    second = open_supply(options.treatment_data)
            return cls(supply, options, hardware, team, second)

    def with_derived_columns(self) -> Supply:
        """The table, with the columns that the options' expressions and joint ids make."""
        return with_derived(self.supply, self.options.names, self.team)

    def of_one_table(self, role: Role, outcomes: list[Any] | None = None) -> Problem:
        """The problem that gives the solutions in one role, of some or all of the outcomes."""
        options, supply = self.options, self.supply
        if role is Role.TREATMENT and self.treatment_supply is not None:
            options, supply = options.of_treatment(), self.treatment_supply
        elif self.treatment_supply is not None:
            options = options.of_outcomes()
        if outcomes is not None:
            options = replace(options, outcome=outcomes)
        return replace(self, supply=supply, options=options, treatment_supply=None)


def solve(problem: Problem) -> Solutions:
    """Every cell's value and influence. Outcomes on the same rows share one solution.

    Across hosts, call this under `team.together()`, so that an error in one is an error in all.
    """
    if problem.treatment_supply is None:
        return Solutions(_solve_table(problem, Role.OUTCOMES))
    solutions = _solve_table(problem.of_one_table(Role.OUTCOMES), Role.OUTCOMES)
    with naming(_SECOND_TABLE):
        solutions += _solve_table(problem.of_one_table(Role.TREATMENT), Role.TREATMENT)
    return Solutions(solutions)


def _solve_table(problem: Problem, role: Role) -> list[Solution]:
    solutions = []
    for tiling, estimator in list(_tilings(problem)):
        if role is Role.TREATMENT:
            tiling = tiling.of_other_rows()
        solutions.append(_solve_cells(problem, tiling, estimator, role))
        if tiling.design.by_moves and role is Role.OUTCOMES:
            solutions.append(_solve_cells(problem, *sizing(solutions[-1]), Role.SIZES))
    return solutions


@contextmanager
def _read(problem: Problem) -> Iterator[tuple[Source, Covariates, Sequence[Any]]]:
    """The table's rows, its covariates, and the names of all of its columns."""
    names, supply = problem.options.names, problem.with_derived_columns()
    covariates = Covariates.parse(problem.options.covariates, supply.columns)
    columns = names.needed(covariates.columns, supply.columns)
    with supply.read(columns, together=names.unit) as source:
        if problem.without:
            source = without_clusters(source, names, *problem.without)
        yield source, covariates, supply.columns


def _tilings(problem: Problem) -> Iterator[tuple[Tiling, Estimator]]:
    """The stages that read the table. Its columns are let go once the tiles are written."""
    options = problem.options
    with _read(problem) as (source, covariates, available):
        groups = _outcome_groups(source, options, problem.team)
        for outcomes in groups:
            named = f"For the outcome {listing(map(show, outcomes))}" if groups[1:] else ""
            own = replace(options, outcome=outcomes) if groups[1:] else options
            rows = only_columns(source, own.names.needed(covariates.columns, available))
            with naming(named):
                yield _tile(replace(problem, options=own), rows, covariates)


def _design(problem: Problem, source: Source, covariates: Covariates) -> Study:
    options = problem.options
    choices = options.estimand, options.rules, options.folding
    return design_study(source, options.names, covariates, *choices, problem.team)


def _tile(problem: Problem, source: Source, covariates: Covariates) -> tuple[Tiling, Estimator]:
    options, team, support = problem.options, problem.team, None
    study = _design(problem, source, covariates)
    estimator = bind(options.fitting, study.design, team.size)
    check_directions(estimator.program, study.design, problem.hardware.device)
    study = study.absorbed(centred_variables(estimator, study.design))
    if options.overlap == "drop":
        support = find_support(study.design, study.batches(), team)
    tiling = tile(study, support, options.inference, problem.hardware, team, source.streamed)
    return tiling, estimator


def _solve_cells(problem: Problem, tiling: Tiling, estimator: Estimator, role: Role) -> Solution:
    """The stages that read the tiles."""
    compile_ahead = partial(rehearse, tiling, estimator)
    nuisances = fit_nuisances(tiling, estimator, problem.hardware, problem.team, compile_ahead)
    splits = [total_cells(each, tiling.design, estimator) for each in nuisances]
    return Solution(tiling, estimator, splits, problem.team, role)


def _outcome_groups(source: Source, options: Options, team: Team) -> list[list[Any]]:
    if len(options.outcomes) == 1:
        return [options.outcomes]
    if options.folding.folds > 1 and options.unit is None and options.names.cluster is None:
        # A row has no name, so its fold goes by its contents, and its outcome is among those.
        return [[name] for name in options.outcomes]
    return on_the_same_rows(source, options.outcomes, team)


class LeftBehind:
    """What reaches the rows. A pickled result, like a saved one, has None in its place."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> Any:
        return self


@dataclass(frozen=True)
class _Solved:
    solution: Solution | None  # None if its tiles were on disk, and are not worth their room
    role: Role
    outcomes: list[Any]
    estimator: Estimator
    values: Float[np.ndarray, "cells outputs"]


class Run(LeftBehind):
    """A problem that has been solved, and the way back to its solutions."""

    def __init__(self, problem: Problem, solutions: Solutions) -> None:
        self.problem = problem
        self._solved = [
            _Solved(
                None if solution.tiling.on_disk else solution,
                solution.role,
                solution.design.names.outcomes,
                solution.estimator,
                solution.splits[0].values,
            )
            for solution in solutions
        ]

    @contextmanager
    def reopened(self, wanted: Sequence[int]) -> Iterator[Solutions]:
        """Some of the solutions: those that were kept, or else the same stages' once more."""
        with self.problem.team.together():
            again: dict[int, Solution] = {}
            yield Solutions(self._again(at, again) for at in wanted)

    @contextmanager
    def study(self, place: int) -> Iterator[Study]:
        """The design stage of one solution, once more."""
        solved = self._solved[place]
        problem = self.problem.of_one_table(solved.role, solved.outcomes)
        with _read(problem) as (source, covariates, _):
            yield _design(problem, source, covariates)

    def _again(self, place: int, again: dict[int, Solution]) -> Solution:
        """`again` has those solved so far. A solution's sizes follow it, and are solved with it."""
        solved = self._solved[place]
        check_unchanged(solved.estimator)
        if solved.solution is not None:
            return solved.solution
        if place not in again:
            problem = self.problem.of_one_table(solved.role, solved.outcomes)
            again |= dict(enumerate(_solve_table(problem, solved.role), place))
        solution = again[place]
        values, rounding = solution.splits[0].values, 1e-9 * np.abs(solved.values).max()
        if values.shape != solved.values.shape or not np.allclose(
            values, solved.values, 1e-6, rounding
        ):
            raise InputError(
                "The table or the estimand has changed since this fit was made. Estimate again."
            )
        return solution
