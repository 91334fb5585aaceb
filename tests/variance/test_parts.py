"""Parts of the correction that no other test would miss, each against what the noise must give."""

import numpy as np
import pandas as pd
import pytest
from common import PLAIN, assert_same, fit, states
from scipy import stats

import jidid


def change_only(cohort, change, **columns):
    units = pd.DataFrame({"unit": np.arange(len(change)), "cohort": cohort, **columns})
    return pd.concat([units.assign(time=1, outcome=0.0), units.assign(time=2, outcome=change)])


def test_a_small_lone_state_is_taken_to_be_noisier_than_large_ones():
    """People are the only noise, so a state of 4 has a standard deviation of 1 / 2."""
    people = np.array([4, *np.tile([3, 10, 100], 50)])
    state = np.repeat(np.arange(len(people)), people)
    change = np.random.default_rng(0).standard_normal(len(state))
    data = change_only(2 * (state == 0), change, state=state)
    assert fit(data, cluster="state", **PLAIN).to_frame()["se"][0] == pytest.approx(0.5, rel=0.15)


def test_a_state_counts_at_its_size_in_the_cell():
    """As above, but the lone state had 100 people, and 96 of them left."""
    people = np.array([100, *np.tile([3, 10, 100], 50)])
    state = np.repeat(np.arange(len(people)), people)
    change = np.random.default_rng(0).standard_normal(len(state))
    data = change_only(2 * (state == 0), change, state=state)
    data = data[(data["time"] == 1) | (data["unit"] >= 96)]
    assert fit(data, cluster="state", **PLAIN).to_frame()["se"][0] == pytest.approx(0.5, rel=0.15)


@pytest.mark.parametrize("size", [300, 1500])
def test_the_one_unit_that_attrition_leaves_borrows_its_noise(size):
    data = states({3: size, 0: size}).query("time < 4 or cohort == 0 or unit == 0")
    wide = data.query("cohort == 0").pivot(index="unit", columns="time", values="outcome")
    result = fit(data, **PLAIN)
    assert result.to_frame()["se"][1] == pytest.approx((wide[4] - wide[2]).std(), rel=0.01)
    assert "1 effective cluster" in result.to_text()


def test_controls_that_span_cohorts_are_corrected_as_the_clusters_that_they_are():
    """Five states hold the controls, however many not-yet cohorts those are in."""
    data = states({2: 6, 3: 5, 4: 5, 0: 5})
    data["state"] = np.where(data["cohort"] == 2, data["unit"], 6 + data["unit"] % 5)
    spanning = fit(data, cluster="state", control="notyet", **PLAIN).to_frame().iloc[0]
    data["cohort"] = data["cohort"].where(data["cohort"] == 2, 0)
    merged = fit(data, cluster="state", **PLAIN).to_frame().iloc[0]
    assert spanning["se"] == pytest.approx(merged["se"])
    assert spanning["df"] <= 6 + 5 - 2


def test_a_lone_state_links_its_own_cells_to_those_in_which_it_is_a_control():
    """Both cells are the change from period 2 to 3, whose variance is v.

    The lone state is one of 13 controls in the first and the exposed in the second, which gives
    -v / 13. The 12 controls that they share give +v / 13. So the cells do not covary.
    """
    data = states({3: 6, 4: 1, 0: 12})
    result = fit(data, control="notyet", placebo=True, base_period="varying", **PLAIN)
    cells, covariance = result.to_frame(), result.vcov("reduced_form").to_numpy()
    first, second = np.flatnonzero(cells["time"] == 3)
    assert abs(covariance[first, second]) < 0.4 * covariance[second, second] / 14


def test_a_band_on_few_clusters_does_not_trust_their_correlations():
    """Four clusters give 11 independent rows a covariance of rank 2. Sidak's tail is right."""
    rng, time = np.random.default_rng(0), np.arange(1, 13)
    data = states({12: 1, 0: 3}, periods=len(time))
    data["outcome"] = rng.standard_normal((4, len(time))).cumsum(1).ravel()
    rows = fit(data, placebo=True, base_period="varying", **PLAIN).aggregate("dynamic").bands()
    quantile = (rows["band_high"] - rows["estimate"]) / rows["se"]
    tail = 2 * stats.t.sf(quantile, rows["df"]).mean()
    assert tail == pytest.approx(1 - 0.95 ** (1 / len(rows)), rel=0.2)


def test_a_survey_of_states_gets_the_errors_of_the_panel_of_their_means():
    """A state's covariate takes nothing from the exposed's residuals in either."""
    data = states({3: 5, 0: 20}, people=3)
    data["x"] = np.random.default_rng(1).standard_normal(25)[data["state"]]
    means = data.groupby(["state", "time"], as_index=False).mean()
    survey = fit(data, unit=None, cluster="state", covariates=["x"], treatment=None).to_frame()
    panel = fit(means, unit="state", covariates=["x"], treatment=None).to_frame()
    np.testing.assert_allclose(survey["se"], panel["se"], rtol=1e-6)


def test_a_states_level_cancels_although_its_sample_changes_in_size():
    """Weights keep each state's share, so adding levels changes no estimate, nor any noise."""
    rng = np.random.default_rng(0)
    people = rng.choice([2, 30], (20, 2))
    state, wave = np.divmod(np.arange(people.size).repeat(people.ravel()), 2)
    data = pd.DataFrame({"state": state, "time": 1 + wave, "cohort": 2 * (state < 2)})
    data = data.assign(w=1 / people[state, wave], outcome=rng.standard_normal(len(data)))
    raised = data.assign(outcome=data["outcome"] + 100 * rng.standard_normal(20)[state])
    call = {"unit": None, "cluster": "state", "weights": "w", **PLAIN}
    assert_same(fit(raised, **call), fit(data, **call), 1e-6)


def with_gaps(seed):
    """Two lone states borrow, from donors that differ from cell to cell."""
    data = states({2: 1, 3: 1, 0: 12}, periods=6, seed=seed)
    missing = (np.random.default_rng(seed).random(len(data)) < 0.25) & (data["cohort"] == 0)
    return data[~missing]


def test_a_larger_effect_leaves_the_borrowed_error_of_a_ratio_as_it_is():
    data = with_gaps(0)
    larger = data.assign(outcome=data["outcome"] + 50 * data["treatment"])
    fits = [fit(each, covariates=None) for each in (data, larger)]
    np.testing.assert_allclose(fits[1].vcov(), fits[0].vcov(), rtol=1e-6, atol=1e-10)


def test_a_subgroup_borrows_as_it_would_alone_from_states_that_it_shares():
    tables = [
        with_gaps(seed).assign(group=seed, unit=lambda d: d["unit"] + 99 * d["group"])
        for seed in (0, 1)
    ]
    call = {"cluster": "state", "covariates": None}
    together = fit(pd.concat(tables), by="group", **call)
    np.testing.assert_allclose(together[0].vcov(), fit(tables[0], **call).vcov(), atol=1e-10)


def test_borrowed_variance_keeps_its_correlation_between_outcomes_and_tables():
    rng = np.random.default_rng(0)
    unit, time = np.indices((20, 4)).reshape(2, -1)
    cohort = np.select([unit == 0, unit < 3], [2, 3], 0)
    y, noise = rng.standard_normal((2, len(unit)))
    treatment = (cohort > 0) * (time >= cohort) + 0.1 * y + 0.05 * noise
    data = pd.DataFrame(dict(unit=unit, time=time, cohort=cohort, y=y, d=treatment))
    data["near"] = y + 0.05 * noise
    call = dict(time="time", cohort="cohort", unit="unit")

    def errors(result):
        return result.to_frame()["se"].to_numpy()

    both = jidid.estimate(data, outcome=["near", "y"], **call).difference("near", "y")
    np.testing.assert_allclose(
        errors(both), errors(jidid.estimate(data, outcome="near - y", **call))
    )
    call |= dict(outcome="y", treatment="d")
    two = jidid.estimate(data, treatment_data=data, **call)
    np.testing.assert_allclose(errors(two), errors(jidid.estimate(data, **call)))
