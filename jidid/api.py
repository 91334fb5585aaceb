"""`estimate` and `load`. `_record` and `_solve`, below them, are a fit from top to bottom."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Required, TypedDict, Unpack, overload

import numpy as np

from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import with_derived
from jidid.design.estimator import Estimator, bind, check_unchanged
from jidid.design.rows.outcomes import Opened, on_the_same_rows
from jidid.design.study import design_study
from jidid.errors import InputError
from jidid.estimands import Estimand
from jidid.notes import warn
from jidid.options import Options
from jidid.passes.nuisances import fit_nuisances
from jidid.passes.rehearsal import rehearse
from jidid.passes.solution import Solution
from jidid.passes.totals import total_cells
from jidid.reading.source import Supply
from jidid.reading.supply import open_supply
from jidid.results.assembly import assemble
from jidid.results.fit import Fit
from jidid.results.fits import Fits, result_of
from jidid.results.outcomes import Assembler, join_outcomes
from jidid.results.record import Call, Record
from jidid.results.saving import read_record
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.tiles.tiling import tile
from jidid.variance.covariance import estimate_state


class _Others(TypedDict, total=False):
    """The options that do not decide what `estimate` returns."""

    time: Required[str]
    treatment: str | None
    cohort: str | None
    exposed: str | None
    start: Any
    instrument: str | None
    instrument_by: str | None
    unit: str | list[str] | None
    covariates: Sequence[str] | str | None
    weights: str | None
    cluster: str | list[str] | None
    control: str
    outcome_model: Any
    treatment_model: Any
    propensity_model: Any
    composition: str
    variance: str
    inference: str
    placebo: bool
    base_period: str
    anticipation: int
    horizon: tuple[float | None, float | None] | None
    unbalanced: str
    trim: float | None
    folds: int | str | None
    repeats: int
    seed: int
    level: float
    devices: Any


@overload
def estimate(
    data: Any, *, outcome: str, method: str = ..., by: None = ..., **options: Unpack[_Others]
) -> Fit: ...
@overload
def estimate(
    data: Any, *, outcome: str, method: str | Estimand = ..., by: str, **options: Unpack[_Others]
) -> Fits: ...
@overload
def estimate(
    data: Any,
    *,
    outcome: list[str],
    method: str | Estimand = ...,
    by: str | None = ...,
    **options: Unpack[_Others],
) -> Fits: ...
@overload
def estimate(
    data: Any,
    *,
    outcome: str,
    method: str | Estimand = ...,
    by: str | None = ...,
    **options: Unpack[_Others],
) -> Fit | Fits: ...
def estimate(
    data: Any,
    *,
    outcome: str | list[str],
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    exposed: str | None = None,
    start: Any = None,
    instrument: str | None = None,
    instrument_by: str | None = None,
    unit: str | list[str] | None = None,
    covariates: Sequence[str] | str | None = None,
    weights: str | None = None,
    cluster: str | list[str] | None = None,
    control: str = "never",
    method: str | Estimand = "dr",
    outcome_model: Any = "linear",
    treatment_model: Any = "linear",
    propensity_model: Any = "logit",
    composition: str = "stable",
    variance: str = "full",
    inference: str = "auto",
    placebo: bool = False,
    base_period: str = "universal",
    anticipation: int = 0,
    horizon: tuple[float | None, float | None] | None = None,
    unbalanced: str = "pairs",
    trim: float | None = None,
    by: str | None = None,
    folds: int | str | None = None,
    repeats: int = 1,
    seed: int = 0,
    level: float = 0.95,
    devices: Any = None,
) -> Fit | Fits:
    """Estimate LATT(e, t), the effect on cohort e's compliers in period t, for every cell.

    Each is a difference in differences of the outcome (the reduced form) over the same contrast
    of the treatment (the first stage). See Raaschou-Pedersen (2026), arXiv:2605.03699.

    >>> fit = jidid.estimate(data, outcome="earn", treatment="trained", time="year",
    ...                      cohort="first_exposed", unit="id", covariates=["age"])
    >>> fit.aggregate("dynamic").bands()

    Args:
        data: a pandas, polars or pyarrow table in long format, or a path. Parquet is streamed.
        outcome: a column, or an expression such as "log(wage)". A list gives `Fits`.
        time: the period's column.
        treatment: a column or an expression. Left out, the estimates are plain
            difference-in-differences effects.
        cohort: each unit's first exposed period; 0, missing or infinite for the never exposed.
        exposed, start: in place of `cohort`, a 0/1 column and the period from which its 1s are
            exposed; or any column, and a dict from its exposed values to their periods.
        instrument: a 0/1 column of exposure, in place of `cohort`.
        instrument_by: the column at which exposure is assigned. Cross-sections need it.
        unit: a column, or a list that makes one id. Left out, the rows are cross-sections.
        covariates: column names, or a formula such as "age + I(age**2) + C(region)".
        weights: sampling weights.
        cluster: the independent draws; by default the units, or else the rows. A list makes one
            id, and is not two-way clustering.
        control: "never" or "notyet" exposed.
        method: "dr", "dml", "reg", "ipw", "std_ipw", "improved", or an `Estimand`.
        outcome_model: "linear", "logit", "poisson" or, with cross-fitting, a learner.
        treatment_model: the same choices.
        propensity_model: "logit", "tilting" or, with cross-fitting, a classifier.
        composition: of cross-sections. With "changing", the covariates' distribution may move over
            time, and a cell's target is the exposed in its own period.
        variance: "full" includes the effect of fitting the GLMs; "eif" holds them fixed.
        inference: "small" corrects for few clusters, and "asymptotic" does not. "auto" corrects
            unless every cohort and control group has 200 effective clusters.
        placebo: add the cells before exposure.
        base_period: placebo cells start from the "universal" base, or from the previous period
            ("varying").
        anticipation: how many periods before exposure may already be affected.
        horizon: keep the cells with event times from low to high.
        unbalanced: each cell takes the units seen in its two periods ("pairs"), only those seen
            in all periods ("complete"), or all rows as cross-sections ("pooled").
        trim: drop the controls whose propensity is above this.
        by: estimate within each value of this column.
        folds: a count or a column, for "dml" (5 unless given). It cross-fits an `Estimand` too.
        repeats: how many splits into folds to average.
        seed: for the folds and the learners.
        level: of intervals and bands.
        devices: "all", a platform, a count, or JAX devices to share the tiles between.

    Returns:
        A `Fit`; or `Fits`, a mapping of them, with several outcomes, `by` or components.

    Raises:
        InputError: naming what is wrong with the data or an option, and the fix.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "data"})
    record = fit_record(data, options)
    warn(record.all_notes)
    return result_of(record)


def load(path: str | os.PathLike[str]) -> Fit | Fits:
    """The `Fit` or `Fits` that `save` wrote. It can do whatever needs no rows."""
    return result_of(read_record(path))


def fit_record(data: Any, options: Options, *, repeated: bool = False) -> Record:
    team, hardware = Team.current(), Hardware.resolve(options.devices, repeated=repeated)
    with team.together():
        supply = with_derived(open_supply(data), options.names, alone=team.size == 1)
    stages = _outcomes if isinstance(options.outcome, list) else _record
    return stages(hardware, team, supply, options)


def _record(hardware: Hardware, team: Team, supply: Supply, options: Options) -> Record:
    with _solve(hardware, team, supply, options) as solution:
        state = estimate_state(solution)
        return _assembler(hardware, supply, options, solution)(solution, state)


@contextmanager
def _solve(hardware: Hardware, team: Team, supply: Supply, options: Options) -> Iterator[Solution]:
    names, method = options.names, options.fitting
    with team.together(), ExitStack() as stack:
        covariates = Covariates.parse(options.covariates, supply.columns)
        columns = names.needed(covariates.columns, supply.columns)
        source = stack.enter_context(supply.read(columns, together=names.unit))
        study = design_study(
            source, names, covariates, method.estimand, options.rules, options.folding, team
        )
        estimator = bind(method, study.design, team.size)
        tiling = tile(study, options.inference, hardware, team, source.streamed)
        nuisances = fit_nuisances(
            tiling, estimator, hardware, team, partial(rehearse, tiling, estimator)
        )
        splits = [total_cells(each, tiling.design, estimator) for each in nuisances]
        del source, study  # the tiles have what is needed of the rows
        yield Solution(tiling, estimator, splits, team)


def _outcomes(hardware: Hardware, team: Team, supply: Supply, options: Options) -> Record:
    """The table is read once, and outcomes on the same rows are solved together."""
    with team.together(), ExitStack() as stack:
        covariates = Covariates.parse(options.covariates, supply.columns)
        columns = options.names.needed(covariates.columns, supply.columns)
        source = stack.enter_context(supply.read(columns, together=options.names.unit))
        solved = []
        if options.folding.folds > 1 and options.unit is None and options.cluster is None:
            groups = [[name] for name in options.outcomes]  # a row's fold goes by its outcome too
        else:
            groups = on_the_same_rows(source, options.outcomes, team)
        for outcomes in groups:
            own = replace(options, outcome=outcomes)
            solution = stack.enter_context(
                _solve(hardware, team, Opened(source, supply.columns), own)
            )
            solved.append((solution, _assembler(hardware, supply, own, solution)))
        return join_outcomes(solved, options)


def _assembler(
    hardware: Hardware, supply: Supply, options: Options, solution: Solution
) -> Assembler:
    """The result stage, with the way back to the rows."""
    team = solution.team
    call = Call(supply, options, partial(_solve, hardware, team), partial(_record, hardware, team))
    # Tiles on disk go with their folder, so later calls that need the rows solve again.
    again = partial(call.solve, supply, options)
    reopen = again if solution.tiling.on_disk else partial(team.together, solution)
    reopen = partial(_as_before, reopen, solution.estimator, solution.splits[0].values)
    return partial(assemble, call=call, reopen=reopen)


@contextmanager
def _as_before(
    reopen: Callable[[], AbstractContextManager[Solution]], estimator: Estimator, values: np.ndarray
) -> Iterator[Solution]:
    check_unchanged(estimator)
    with reopen() as solution:
        if not np.allclose(solution.splits[0].values, values, 1e-6, 1e-9 * np.abs(values).max()):
            raise InputError("The estimand has changed since this fit was made. Estimate again.")
        yield solution
