"""Regressions on some of a group's rows, and the estimand that is made of them."""

import numpy as np
import pytest
from common import assert_same, fit, noted
from formulas import error_by_differences, estimand
from sklearn.linear_model import LinearRegression

import jidid
from jidid.estimands import EXPOSED, ComplierDistributions, Regression, TimeCorrected

guard = [pytest.mark.slow, pytest.mark.guard]


def by_numpy(data, weight):
    """The Wald-TC of cohort 2 in period 2."""
    y, d, now = (data[name].to_numpy(float) for name in ("outcome", "treatment", "time"))
    x, exposed, now = (
        np.c_[np.ones(len(y)), data[["x", "z"]]],
        data["cohort"].to_numpy() > 0,
        now > 1,
    )

    def predicted(rows):
        root = np.sqrt(weight[rows])
        return x @ np.linalg.lstsq(root[:, None] * x[rows], root * y[rows])[0]

    def change(after, before):
        means = (
            np.average(v, weights=weight * exposed * (now == at))
            for v, at in ((after, 1), (before, 0))
        )
        return next(means) - next(means)

    trend = sum(
        (d == own)
        * (predicted(~exposed & now & (d == own)) - predicted(~exposed & ~now & (d == own)))
        for own in (0, 1)
    )
    return change(y, y + trend) / change(d, d)


def one_cell(data):
    return data.query("cohort in (0, 2) and time <= 2")


@pytest.mark.parametrize("unit", [pytest.param("unit", marks=guard), None])
def test_it_is_the_papers_ratio_with_the_error_of_its_derivative(panel, cross, unit):
    data = one_cell(panel if unit else cross)
    options = {"weights": "w", "cluster": "state", "inference": "asymptotic"}
    result = fit(data, unit=unit, method=TimeCorrected(), **options)

    def statistic(by_state):
        return by_numpy(data, data["w"].to_numpy() * by_state[data["state"]])

    expected = statistic(np.ones(40)), error_by_differences(statistic, 40)
    assert tuple(result.to_frame()[["estimate", "se"]].iloc[0]) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("unit", "model"), [pytest.param("unit", "poisson", marks=pytest.mark.guard), (None, "linear")]
)
def test_every_route_takes_the_same_rows(panel, cross, streamed, unit, model):
    data, options = panel if unit else cross, {"unit": unit}
    data = data.sample(frac=0.9, random_state=0).sort_values(["unit", "time"])
    options |= {"method": TimeCorrected(), "outcome": "count", "outcome_model": model}
    options |= {"covariates": "x + C(group)", "cluster": "state", "control": "notyet"}
    result = fit(data, **options)
    assert result.check_influence() < 1e-7
    assert_same(fit(streamed(data), **options), result)
    left_out = result.leave_one_out("pooled").to_frame().set_index("cluster")["estimate"]
    refitted = fit(data[data["state"] != 7], **options).aggregate("pooled").overall.estimate
    assert left_out[7] == pytest.approx(refitted, rel=1e-6)


def test_a_model_without_rows_matters_only_where_it_is_needed(cross):
    data = one_cell(cross)
    data = data[(data["treatment"] == 0) | (data["cohort"] > 0)]
    result = fit(data, unit=None, method=TimeCorrected())
    assert result.to_frame()["estimate"].isna().all()
    assert noted(result, "no rows for the model of outcome among the controls in the")

    data = data[(data["treatment"] == 0) | (data["time"] == 2)]
    estimate = fit(data, unit=None, method=TimeCorrected()).to_frame()["estimate"][0]
    assert estimate == pytest.approx(by_numpy(data, np.ones(len(data))))


@pytest.mark.slow
@pytest.mark.guard
def test_a_category_that_the_treated_controls_lack(cross):
    data, options = one_cell(cross), {"unit": None, "covariates": "x + C(group)"}
    rare = (data["treatment"] == 1) & (data["group"] == 1)
    result = fit(data[~rare | (data["cohort"] > 0)], method=TimeCorrected(), **options)
    assert "needed at covariates that its rows lack" in result.to_frame()["status"][0]
    kept = ~rare | ((data["cohort"] > 0) & (data["time"] == 2))
    result = fit(data[kept], method=TimeCorrected(), **options)
    assert result.check_influence() < 1e-7
    assert result.bootstrap(16).to_frame()["se"].notna().all()


@pytest.mark.slow
@pytest.mark.guard
def test_a_learner_is_trained_on_the_same_rows(panel):
    def imputed(model):
        return estimand(
            lambda cell: cell.mean(cell.predict("outcome", "base"), among=EXPOSED),
            Regression("outcome", model, where="treatment"),
            orthogonal=True,
        )

    models = "linear", LinearRegression()
    assert_same(*(fit(panel, method=imputed(model), folds="fold") for model in models))


def test_refusals(panel):
    def predicting(*nuisances):
        return estimand(lambda cell: cell.mean(cell.predicted_change("outcome")), *nuisances)

    either = [Regression("outcome", where=name) for name in ("treatment", "outcome")]
    for method, message in [
        (TimeCorrected(), "TimeCorrected needs a treatment that is 0 or 1"),
        (ComplierDistributions([0]), "ComplierDistributions needs a treatment that is 0 or 1"),
        (predicting(either[0]), "where='treatment' must be 0 or 1"),
        (predicting(*either), "several regressions of 'outcome'"),
        (predicting(Regression("outcome", where="treated")), "reads 'treated'"),
    ]:
        with pytest.raises(jidid.InputError, match=message):
            fit(panel, treatment="count", method=method)
