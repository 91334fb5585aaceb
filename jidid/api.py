"""`estimate` and `load`."""

import os
from collections.abc import Sequence
from typing import Any

from jidid.errors import warn
from jidid.estimands import Estimand
from jidid.options import Options
from jidid.passes.access import Microdata
from jidid.results.assembly import build_record
from jidid.results.fits import result_of
from jidid.results.saving import read_record


def estimate(
    data: Any,
    *,
    outcome: str,
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    instrument: str | None = None,
    instrument_by: str | None = None,
    unit: str | None = None,
    covariates: Sequence[str] | str | None = None,
    weights: str | None = None,
    cluster: str | None = None,
    control: str = "never",
    method: str | Estimand = "dr",
    outcome_model: Any = "linear",
    treatment_model: Any = "linear",
    propensity_model: Any = "logit",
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
) -> Any:
    """Estimate LATT(e, t), the effect on cohort e's compliers in period t, for every cell.

    Each is a difference in differences of the outcome (the reduced form) over the same contrast
    of the treatment (the first stage). See Raaschou-Pedersen (2026), arXiv:2605.03699.

    >>> fit = jidid.estimate(data, outcome="earn", treatment="trained", time="year",
    ...                      cohort="first_exposed", unit="id", covariates=["age"])
    >>> fit.aggregate("dynamic").bands()

    Args:
        data: a pandas, polars or pyarrow table in long format, or a path. Parquet is streamed.
        outcome, time: column names.
        treatment: left out, the estimates are plain difference-in-differences effects.
        cohort: each unit's first exposed period; 0, missing or infinite for the never exposed.
        instrument: a 0/1 column of exposure, in place of `cohort`.
        instrument_by: the column at which exposure is assigned. Cross-sections need it.
        unit: left out, the rows are repeated cross-sections.
        covariates: column names, or a formula such as "age + I(age**2) + C(region)".
        weights: sampling weights.
        cluster: the independent draws. By default the units, or else the rows.
        control: "never" or "notyet" exposed.
        method: "dr", "dml", "reg", "ipw", "std_ipw", "improved", or an `Estimand`.
        outcome_model: "linear", "logit", "poisson" or, with cross-fitting, a learner.
        treatment_model: the same choices.
        propensity_model: "logit", "tilting" or, with cross-fitting, a classifier.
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
        A `Fit`; or `Fits`, a mapping of them, with `by` or an estimand that has components.

    Raises:
        InputError: naming what is wrong with the data or an option, and the fix.
    """
    options = Options(**{name: value for name, value in locals().items() if name != "data"})
    record = build_record(Microdata(data, options))
    warn(record.all_notes)
    return result_of(record)


def load(path: str | os.PathLike[str]) -> Any:
    """The `Fit` or `Fits` that `save` wrote. It can do whatever needs no rows."""
    return result_of(read_record(path))
