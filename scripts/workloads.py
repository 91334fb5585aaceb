"""Simulated tables for the benchmark: staggered exposure, with any number of covariates."""

import numpy as np

Columns = dict[str, np.ndarray]


def staggered_columns(
    units: int, periods: int = 10, covariates: int = 5, *, panel: bool = True, seed: int = 0
) -> Columns:
    """Cohorts 2 to `periods` and the never exposed, of about equal size, in sorted rows."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((covariates, units))
    signal = x.sum(0) / covariates**0.5
    cumulative = np.exp(np.linspace(0.0, 0.5, periods)[:, None] * signal).cumsum(0)
    cohort = np.r_[0, 2 : periods + 1][(cumulative < rng.random(units) * cumulative[-1]).sum(0)]
    unit = np.arange(units).repeat(periods if panel else 1)
    time = (
        np.tile(np.arange(1, periods + 1), units) if panel else rng.integers(1, periods + 1, units)
    )
    cohort, signal, confounder = cohort[unit], signal[unit], rng.standard_normal(len(unit))
    index = (
        -0.6 + 0.5 * signal + confounder + time / (8 * periods) + ((cohort > 0) & (time >= cohort))
    )
    treatment = (rng.logistic(size=len(unit)) < index).astype(np.int64)
    outcome = (
        (1 + time / periods) * signal + confounder + treatment + rng.standard_normal(len(unit))
    )
    columns = {"id": unit, "t": time, "E": cohort, "D": treatment, "Y": outcome}
    return columns | {f"x{at}": values[unit] for at, values in enumerate(x)}


def shuffled_with_gaps(columns: Columns, missing: float = 0.05) -> Columns:
    rows = np.random.default_rng(1).permutation(len(columns["id"]))
    return {name: values[rows[int(missing * len(rows)) :]] for name, values in columns.items()}
