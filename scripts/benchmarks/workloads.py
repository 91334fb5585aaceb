"""Simulated tables for the benchmark: staggered exposure, with any number of covariates."""

import numpy as np

Columns = dict[str, np.ndarray]

# The options that make a fit of `tax_columns` the IV-WAS estimator.
EVERY_MOVE = {"cohort": None, "instrument": "Z", "moves": "all", "control": "notyet"}
EVERY_MOVE |= {"horizon": (0, 0), "treatment_model": "linear"}


def staggered_columns(
    units: int,
    periods: int = 10,
    covariates: int = 5,
    *,
    panel: bool = True,
    cohorts: int | None = None,
    seed: int = 0,
) -> Columns:
    """Cohorts and the never exposed, of about equal size, in sorted rows.

    A cohort begins in every period but the first or, given `cohorts`, in so many of them.
    """
    starts = np.linspace(2, periods, cohorts or periods - 1).round().astype(int)
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((covariates, units))
    signal = x.sum(0) / covariates**0.5
    cumulative = np.exp(np.linspace(0.0, 0.5, 1 + len(starts))[:, None] * signal).cumsum(0)
    cohort = np.r_[0, starts][(cumulative < rng.random(units) * cumulative[-1]).sum(0)]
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


def four_cohorts(units: int, *, panel: bool = True) -> Columns:
    """Nine periods and four covariates, with weights and 60 states that lie within the cohorts."""
    columns = staggered_columns(units, 9, 4, panel=panel, cohorts=4)
    state = 12 * np.unique(columns["E"], return_inverse=True)[1] + columns["id"] % 12
    weight = np.random.default_rng(1).lognormal(0, 0.5, units)[columns["id"]]
    return columns | {"state": state, "w": weight}


def tax_columns(units: int, periods: int = 10) -> Columns:
    """A tax Z that moves up or down for a fifth of the units in each period."""
    rng, shape = np.random.default_rng(0), (units, periods)
    steps = (rng.random(shape) < 0.2) * rng.normal(0.5, 1, shape)
    tax = rng.normal(10, 2, (units, 1)) + steps.cumsum(1)
    confounder = rng.standard_normal(shape)
    treatment = 0.8 * tax + confounder
    outcome = treatment + confounder + rng.standard_normal(shape)
    unit, time = np.indices(shape)
    columns = {"id": unit, "t": time + 1, "Z": tax, "D": treatment, "Y": outcome}
    return {name: values.ravel() for name, values in columns.items()}


def shuffled_with_gaps(columns: Columns, missing: float = 0.05) -> Columns:
    rows = np.random.default_rng(1).permutation(len(columns["id"]))
    return {name: values[rows[int(missing * len(rows)) :]] for name, values in columns.items()}


def _people(
    rng: np.random.Generator, count: int, levels: tuple[int, ...]
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """Categories, the signal in them, and a state."""
    codes = {f"c{at}": rng.integers(size, size=count) for at, size in enumerate(levels)}
    signal = sum(0.4 * np.sin(code) for code in codes.values())
    state = (rng.random(count) ** np.exp(0.1 * signal) * 60).astype(int)
    return codes, signal, state


def _responses(
    rng: np.random.Generator, time: np.ndarray, state: np.ndarray, signal: np.ndarray
) -> Columns:
    cohort, confounder = np.array([0, 3, 5, 7, 9])[state // 12], rng.standard_normal(len(time))
    index = -0.6 + 0.5 * signal + confounder + ((cohort > 0) & (time >= cohort))
    treatment = (rng.logistic(size=len(time)) < index).astype(np.int64)
    outcome = (1 + time / 12) * signal + confounder + treatment + rng.standard_normal(len(time))
    return {"t": time, "E": cohort, "D": treatment, "Y": outcome, "state": state}


def survey_columns(rows: int = 2_000_000, levels: tuple[int, ...] = (4, 6, 15, 18)) -> Columns:
    """Cross-sections over 12 years. Columns that begin with c are the codes of categories."""
    rng = np.random.default_rng(0)
    codes, signal, state = _people(rng, rows, levels)
    x = {f"x{at}": rng.standard_normal(rows) for at in range(2)}
    columns = _responses(rng, rng.integers(1, 13, rows), state, signal + sum(x.values()) / 2)
    return columns | x | codes | {"id": np.arange(rows), "w": rng.lognormal(0, 0.5, rows)}


def register_columns(units: int = 300_000, levels: tuple[int, ...] = (5, 8, 20)) -> Columns:
    """A panel stacked year by year, in which a tenth enter late and a tenth leave early."""
    rng = np.random.default_rng(0)
    codes, signal, state = _people(rng, units, levels)
    first = np.where(rng.random(units) < 0.1, rng.integers(2, 6, units), 1)
    last = np.where(rng.random(units) < 0.1, rng.integers(8, 12, units), 12)
    years = np.arange(1, 13)[:, None]
    year, unit = np.nonzero((first <= years) & (years <= last))
    x = {
        f"x{at}": rng.standard_normal(units)[unit] + 0.3 * rng.standard_normal(len(unit))
        for at in range(2)
    }
    columns = _responses(rng, year + 1, state[unit], signal[unit] + sum(x.values()) / 2)
    own = codes | {"id": rng.permutation(units), "w": rng.lognormal(0, 0.5, units)}
    return columns | x | {name: values[unit] for name, values in own.items()}


def complete_units(columns: Columns) -> Columns:
    counts = np.bincount(columns["id"])
    kept = np.flatnonzero(counts[columns["id"]] == counts.max())
    kept = kept[np.argsort(columns["id"][kept], kind="stable")]
    return {name: values[kept] for name, values in columns.items()}


def with_dummies(columns: Columns) -> Columns:
    """As a tool without categories needs them."""
    plain = {name: values for name, values in columns.items() if not name.startswith("c")}
    return plain | {
        f"x{name}_{level}": (codes == level).astype(float)
        for name, codes in columns.items()
        if name not in plain
        for level in range(1, codes.max() + 1)
    }


def without(columns: Columns, *names: str) -> Columns:
    return {name: values for name, values in columns.items() if name not in names}
