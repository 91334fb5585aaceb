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
from jidid.design.estimator import Estimator, bind, check_unchanged
from jidid.design.rows.outcomes import on_the_same_rows, only_columns
from jidid.design.study import design_study
from jidid.errors import InputError, listing, naming, show
from jidid.options import Options
from jidid.passes.nuisances import fit_nuisances
from jidid.passes.rehearsal import rehearse
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.passes.totals import total_cells
from jidid.reading.source import Source, Supply
from jidid.reading.supply import open_supply
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.tiles.tiling import Tiling, tile


@dataclass(frozen=True)
class Problem:
    """What to estimate, from which table, and on which devices and processes."""

    supply: Supply
    options: Options
    hardware: Hardware
    team: Team

    @classmethod
    def of(cls, data: Any, options: Options, *, repeated: bool = False) -> Problem:
        team, hardware = Team.current(), Hardware.resolve(options.devices, repeated=repeated)
        with team.together():
            return cls(open_supply(data), options, hardware, team)

    def with_derived_columns(self) -> Supply:
        """The table, with the columns that the options' expressions and joint ids make."""
        return with_derived(self.supply, self.options.names, self.team)


def solve(problem: Problem) -> Solutions:
    """Every cell's value and influence. Outcomes on the same rows share one solution.

    Across hosts, call this under `team.together()`, so that an error in one is an error in all.
    """
    return Solutions(_solve_cells(problem, *each) for each in list(_tilings(problem)))


def _tilings(problem: Problem) -> Iterator[tuple[Tiling, Estimator]]:
    """The stages that read the table. Its columns are let go once the tiles are written."""
    options, supply = problem.options, problem.with_derived_columns()
    covariates = Covariates.parse(options.covariates, supply.columns)
    columns = options.names.needed(covariates.columns, supply.columns)
    with supply.read(columns, together=options.names.unit) as source:
        groups = _outcome_groups(source, options, problem.team)
        for outcomes in groups:
            named = f"For the outcome {listing(map(show, outcomes))}" if groups[1:] else ""
            own = replace(options, outcome=outcomes) if groups[1:] else options
            rows = only_columns(source, own.names.needed(covariates.columns, supply.columns))
            with naming(named):
                yield _tile(replace(problem, options=own), rows, covariates)


def _tile(problem: Problem, source: Source, covariates: Covariates) -> tuple[Tiling, Estimator]:
    options, team = problem.options, problem.team
    study = design_study(
        source, options.names, covariates, options.estimand, options.rules, options.folding, team
    )
    estimator = bind(options.fitting, study.design, team.size)
    tiling = tile(study, options.inference, problem.hardware, team, source.streamed)
    return tiling, estimator


def _solve_cells(problem: Problem, tiling: Tiling, estimator: Estimator) -> Solution:
    """The stages that read the tiles."""
    compile_ahead = partial(rehearse, tiling, estimator)
    nuisances = fit_nuisances(tiling, estimator, problem.hardware, problem.team, compile_ahead)
    splits = [total_cells(each, tiling.design, estimator) for each in nuisances]
    return Solution(tiling, estimator, splits, problem.team)


def _outcome_groups(source: Source, options: Options, team: Team) -> list[list[Any]]:
    if len(options.outcomes) == 1:
        return [options.outcomes]
    if options.folding.folds > 1 and options.unit is None and options.cluster is None:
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
            yield Solutions(self._again(self._solved[at]) for at in wanted)

    def _again(self, solved: _Solved) -> Solution:
        check_unchanged(solved.estimator)
        if solved.solution is not None:
            return solved.solution
        options = replace(self.problem.options, outcome=solved.outcomes)
        solution = solve(replace(self.problem, options=options))[0]
        values, rounding = solution.splits[0].values, 1e-9 * np.abs(solved.values).max()
        if values.shape != solved.values.shape or not np.allclose(
            values, solved.values, 1e-6, rounding
        ):
            raise InputError(
                "The table or the estimand has changed since this fit was made. Estimate again."
            )
        return solution
