"""Shared calls. Most tests keep to one table shape, so that they share compiled kernels."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import jidid
from jidid.results.rows import open_rows

COLUMNS = {name: name for name in ("outcome", "treatment", "time", "cohort", "unit")}
PLAIN = {"treatment": None, "covariates": None}
NUMBERS = ["estimate", "se", "first_stage", "first_stage_se", "reduced_form", "reduced_form_se"]
seeds = st.integers(0, 2**31)


def fit(data, **options):
    return jidid.estimate(data, **COLUMNS | {"covariates": ["x", "z"]} | options)


def assert_same(actual, expected, tolerance=1e-9):
    actual, expected = actual.to_frame(), expected.to_frame()
    columns = [name for name in NUMBERS if name in expected]
    assert expected["estimate"].notna().any()
    np.testing.assert_allclose(actual[columns], expected[columns], rtol=tolerance, atol=tolerance)


def noted(result, text):
    return any(text in note for note in result.notes)


def states(cohorts, periods=4, people=1, seed=0, drift=0.0):
    """A policy that varies between states, so many to each cohort. The effect is 1."""
    rng = np.random.default_rng(seed)
    cohort, time = np.repeat(list(cohorts), list(cohorts.values())), np.arange(1, periods + 1)
    state = np.arange(len(cohort)).repeat(people)[:, None]
    shocks = 0.05 * rng.standard_normal((2, len(cohort), periods)).cumsum(2)[:, state[:, 0]]
    shocks += 0.03 * rng.standard_normal(shocks.shape)
    exposed = cohort[state] > 0
    treatment = exposed * (time >= cohort[state]) + shocks[0]
    columns = {"unit": np.arange(len(state))[:, None], "state": state, "time": time}
    columns |= {"cohort": cohort[state], "x": rng.standard_normal(state.shape)}
    columns |= {"treatment": treatment, "outcome": treatment + shocks[1] + drift * exposed * time}
    return pd.DataFrame(
        {n: np.broadcast_to(v, treatment.shape).ravel() for n, v in columns.items()}
    )


def relabelled(data, periods):
    labels = pd.Series(periods, index=range(1, 5))
    return data.assign(**{c: labels.reindex(data[c]).array for c in ("time", "cohort")})


def did(data, cohort, now, base):
    """The difference of mean changes in the outcome, against cohort 0."""
    means = data.groupby(["cohort", "time"])["outcome"].mean()
    return means[cohort, now] - means[cohort, base] - (means[0, now] - means[0, base])


def solution_of(result):
    with open_rows(result._record, "A test") as rows:
        return rows.solutions[0]
