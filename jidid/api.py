"""`estimate` and `load`: arguments in, a result out. `engine.py` has the stages between."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Required, TypedDict, Unpack, overload

from jidid.engine import Problem
from jidid.estimands import Estimand
from jidid.notes import warn
from jidid.options import Options
from jidid.results.assembly import fit_record
from jidid.results.fit import Fit
from jidid.results.fits import Fits, result_of
from jidid.results.saving import read_record


class _Others(TypedDict, total=False):
    """The options that do not decide what `estimate` returns."""

    time: Required[str]
    treatment: str | None
    cohort: str | None
    exposed: str | None
    start: Any
    instrument: str | None
    instrument_by: str | None
    moves: str | None
    absorb: str | list[str] | None
    treatment_data: Any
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
    overlap: str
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
    moves: str | None = None,
    absorb: str | list[str] | None = None,
    treatment_data: Any = None,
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
    overlap: str = "fail",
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

    Say who was exposed, and when, in one of three ways: by `cohort`, by `exposed` with `start`, or
    by `instrument`. The manual's page "Which call fits my design?" (docs/designs.md) has a call for
    each common design. A study may have up to 10,000 cells, 1,000 periods and 1,000 covariate
    columns.

    Args:
        data: a pandas, polars or pyarrow table in long format, or a path. Parquet is streamed.
        outcome: a column, or an expression such as "log(wage)". A list gives `Fits`.
        time: the period's column.
        treatment: a column or an expression. Left out, the estimates are plain
            difference-in-differences effects.
        cohort: each unit's first exposed period; 0, missing or infinite for the never exposed.
        exposed: in place of `cohort`, a 0/1 column or expression that marks the exposed group; or
            any column whose values `start` lists.
        start: the period from which that group is exposed, or a dict from the values of `exposed`
            to their periods.
        instrument: in place of `cohort`, a column or an expression with the instrument's value in
            each period. It may be 0 or 1, a dose, or a tax that rises and falls.
        instrument_by: the column at which exposure is assigned. Cross-sections need it.
        moves: for an instrument that moves more than once. "first" follows each unit from its
            first move, and "all" follows every move until the next.
        absorb: in cross-sections, a column whose groups, such as districts, have their own levels.
            They are the clusters too, unless `cluster` names something coarser.
        treatment_data: another table or path, from which the first stage is estimated. Clusters or
            units with the same label in both tables are the same.
        unit: a column, or a list that makes one id. Left out, the rows are cross-sections.
        covariates: column names, or a formula such as "age + I(age**2) + C(region)". In a panel,
            "change(x)" is the change in x between a cell's two periods.
        weights: sampling weights.
        cluster: the independent draws; by default the units, or else the rows. A list makes one
            id, and is not two-way clustering.
        control: the "never" or the "notyet" exposed; or "dose", which compares larger moves of the
            instrument with smaller ones.
        method: "dr", "dml", "reg", "ipw", "std_ipw", "improved", or an `Estimand`.
        outcome_model: "linear", "logit", "probit", "poisson", a `Family` or, with cross-fitting, a
            learner.
        treatment_model: the same choices.
        propensity_model: "logit", "probit", "tilting", a `Family` or, with cross-fitting, a
            classifier.
        composition: of cross-sections. With "changing", the covariates' distribution may move over
            time, and a cell's target is the exposed in its own period.
        variance: "full" includes the effect of fitting the GLMs; "eif" holds them fixed.
        inference: "small" corrects for few clusters, and "asymptotic" does not. "auto" corrects
            unless every cohort and control group has 200 effective clusters.
        placebo: add the cells before exposure.
        base_period: placebo cells start from the "universal" base, or from the previous period
            ("varying").
        anticipation: how many periods before exposure may already be affected, up to 1,000.
        horizon: keep the cells with event times from low to high.
        unbalanced: each cell takes the units seen in its two periods ("pairs"), only those seen
            in all periods ("complete"), or all rows as cross-sections ("pooled").
        trim: drop the controls whose propensity is above this.
        overlap: if a category of the covariates has exposed and no control in a cell, the cell can
            "fail", or "drop" those exposed.
        by: estimate within each value of this column.
        folds: a count up to 100 or a column, for "dml" (5 unless given). It cross-fits an
            `Estimand` too.
        repeats: how many splits into folds to average, up to 1,000.
        seed: for the folds and the learners.
        level: of intervals and bands.
        devices: "all", a platform, a count, or JAX devices to share the tiles between.

    Returns:
        A `Fit`; or `Fits`, a mapping of them, with several outcomes, `by` or components.

    Raises:
        InputError: naming what is wrong with the data or an option, and the fix.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "data"})
    record = fit_record(Problem.of(data, options))
    warn(record.notes)
    return result_of(record)


def load(path: str | os.PathLike[str]) -> Fit | Fits:
    """The `Fit` or `Fits` that `save` wrote. It can do whatever needs no rows."""
    return result_of(read_record(path))
