from functools import partial

import numpy as np
import pytest
from common import NUMBERS, fit

import jidid
from jidid import simulate


@pytest.mark.parametrize("simulator", [simulate.two_period, simulate.staggered, simulate.one_sided])
def test_simulated_tables(simulator):
    data = simulator(500, seed=1, truth=True, group=True)
    assert data.equals(simulator(500, seed=1, truth=True, group=True))
    assert list(data)[:5] == ["unit", "time", "cohort", "treatment", "outcome"]
    unexposed = (data["cohort"] == 0) | (data["time"] < data["cohort"])
    assert (data["treatment"] == data["treatment_unexposed"])[unexposed].all()
    assert (data["treatment"] >= data["treatment_unexposed"]).all()
    observed = data["outcome_treated"].where(data["treatment"] == 1, data["outcome_untreated"])
    assert (data["outcome"] == observed).all()
    assert simulator(500, panel=False)["unit"].tolist() == list(range(500))


def test_the_one_sided_design_has_the_papers_figures():
    data = simulate.one_sided(400_000, truth=True)
    truth = simulate.true_effects(data).set_index(["cohort", "time"])["true_effect"]
    treated = data.query("cohort == 2 and time == 4 and treatment == 1")
    weights = treated["first_treated"].value_counts(normalize=True).sort_index()
    assert truth[2, 4] == pytest.approx(1.25, abs=0.012)
    np.testing.assert_allclose(weights, [0.615, 0.266, 0.119], atol=0.006)


@pytest.mark.parametrize("panel", [True, False])
@pytest.mark.slow
@pytest.mark.guard
def test_a_replication_equals_estimate_on_its_draw(panel):
    simulator = partial(simulate.two_period, 1_500, panel=panel)
    call = {"unit": "unit" if panel else None, "covariates": ["x1", "x2"], "method": "dml"}
    results = simulate.monte_carlo(simulator, {"dml": call}, replications=5, seed=10)
    assert results["replication"].tolist() == list(range(5))
    alone = fit(simulator(seed=13), **call).to_frame()
    np.testing.assert_allclose(results[NUMBERS][3:4], alone[NUMBERS], rtol=1e-9)


def test_a_summary_sees_each_replications_subgroups():
    def summary(fits):
        return fits.difference(0, 1).aggregate().to_frame()

    simulator = partial(simulate.staggered, 2_000, periods=3, group=True)
    call = {"unit": "unit", "covariates": ["x"], "by": "group"}
    results = simulate.monte_carlo(simulator, {"dr": call}, replications=3, summary=summary)
    alone = summary(fit(simulator(seed=2), **call))
    np.testing.assert_allclose(results.query("replication == 2")[list(alone)], alone, rtol=1e-9)
    with pytest.raises(jidid.InputError, match="Did you mean 'unit'"):
        simulate.monte_carlo(simulator, {"dr": {"units": "unit"}})
