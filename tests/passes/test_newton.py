import numpy as np
import oracle
import pytest
from common import assert_same, fit, noted, solution_of

import jidid

PARTS = ["reduced_form", "first_stage"]


def test_large_groups_give_the_naive_numbers():
    """Enough tiles for several slabs, threads, and the first Newton steps on a few of them."""
    data = jidid.simulate.staggered(90_000, periods=4)
    data = data.assign(z=np.cos(data["unit"]), fold=0)
    frame = fit(data, treatment_model="logit").to_frame()[:1]
    expected = oracle.cells(data, frame, unit="unit", treatment_model="logit")
    np.testing.assert_allclose(frame[PARTS], expected, rtol=1e-9)


def test_each_distinct_fit_is_made_once(panel):
    plan = solution_of(fit(panel, treatment_model="logit")).splits[0].plan
    assert sum(key.model.name == "logit" for key in plan.fits) == 3 + 4  # cohorts, and periods


@pytest.mark.parametrize("model", ["logit", "poisson"])
def test_a_separated_mean_model_gives_its_limit(panel, model):
    panel["z"] = panel["state"] < 6
    panel["outcome"] = (panel["count"] > 0) & ~(panel["z"] & (panel["cohort"] == 0))
    result = fit(panel, outcome_model=model)

    wide = panel[panel.cohort.isin([0, 2])].pivot(index="unit", columns="time")
    x = np.column_stack([np.ones(len(wide)), wide.x[1], wide.z[1]]).astype(float)
    d, ordinary = (wide.cohort[1] == 2).to_numpy(float), 1 - x[:, 2]
    odds = (1 - d) * np.exp(x @ oracle.glm(x, d, np.ones(len(d)), "logit"))
    y = [wide.outcome[t].to_numpy(float) for t in (1, 2)]
    m = [
        oracle.predict(x[:, :2], oracle.glm(x[:, :2], v, ordinary * (1 - d), model), model)
        for v in y
    ]
    residual = y[1] - y[0] - ordinary * (m[1] - m[0])
    expected = np.average(residual, weights=d) - np.average(residual, weights=odds)
    assert result.to_frame()["reduced_form"][0] == pytest.approx(expected, abs=1e-8)
    assert (result.to_frame()["status"] == "ok").all()


def test_a_constant_response_is_predicted_by_it(panel):
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"])
    logit = fit(panel, treatment_model="logit")
    assert_same(logit, fit(panel))
    assert logit.check_influence() < 1e-8


def test_separated_cohorts_fail_alone(panel):
    panel["z"] += 20 * (panel["cohort"] == 3)
    result = fit(panel)
    frame = result.to_frame()
    assert frame["status"].str.contains("no overlap").tolist() == (frame["cohort"] == 3).tolist()
    assert frame["estimate"].isna().tolist() == (frame["cohort"] == 3).tolist()
    assert noted(result.aggregate(), "left out: cohort 3.")
    assert_same(result.aggregate(), fit(panel[panel["cohort"] != 3]).aggregate())
