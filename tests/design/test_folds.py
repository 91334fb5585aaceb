import numpy as np
import oracle
import pytest
from common import assert_same, fit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jidid
from jidid.design import folds
from jidid.nuisance.learners import Training


def test_a_fold_column_gives_the_naive_numbers(design):
    data, unit = design
    options = {"method": "dml", "treatment_model": "logit", "control": "notyet", **unit}
    frame = fit(data, folds="fold", weights="w", **options).to_frame()
    expected = oracle.cells(data, frame, w=data["w"], **options)
    np.testing.assert_allclose(frame[["reduced_form", "first_stage"]], expected, rtol=1e-8)


def test_one_fold_is_dr_with_the_eif(panel):
    assert_same(fit(panel, method="dml", folds=1), fit(panel, variance="eif"))


def test_folds_follow_the_seed_and_not_the_row_order(design):
    data, unit = design
    first = fit(data, method="dml", seed=3, **unit)
    assert_same(fit(data.sample(frac=1, random_state=0), method="dml", seed=3, **unit), first)
    for change in ({"seed": 4}, {"seed": 3, "folds": 4}):
        other = fit(data, method="dml", **change, **unit)
        assert not np.allclose(other.to_frame()["estimate"], first.to_frame()["estimate"])


def test_folds_are_stratified_and_keep_clusters_whole(panel):
    units = panel[panel["time"] == 1]
    by, cohort = np.zeros(len(units), int), units["cohort"].to_numpy()
    fold = folds.deal(units.set_index("unit").index, by, cohort, 5, (0, 0), clustered=False)
    assert all(np.ptp(np.bincount(fold[cohort == e])) <= 1 for e in np.unique(cohort))
    fold = folds.deal(units.set_index("state").index, by, cohort, 5, (0, 0), clustered=True)
    assert (units.assign(fold=fold).groupby("state")["fold"].nunique() == 1).all()


def test_repeats_average_the_splits_and_add_their_spread(panel):
    units = panel[panel["time"] == 1].set_index("unit")
    splits = []
    for split in range(3):
        zeros, cohort = np.zeros(len(units), int), units["cohort"].replace(0, 9).to_numpy()
        fold = folds.deal(units.index, zeros, cohort, 5, (0, split), clustered=False)
        splits.append(fit(panel.assign(fold=fold[panel["unit"]]), method="dml", folds="fold"))
    values = np.array([each.to_frame()["first_stage"] for each in splits])
    covariance = np.mean([each.vcov("first_stage") for each in splits], 0) + np.cov(
        values.T, bias=True
    )
    repeated = fit(panel, method="dml", repeats=3)
    np.testing.assert_allclose(repeated.to_frame()["first_stage"], values.mean(0))
    np.testing.assert_allclose(repeated.vcov("first_stage"), covariance, atol=1e-14)


def test_scikit_learn_models_match_the_glms(design):
    data, unit = design
    logit = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    linear = make_pipeline(StandardScaler(), LinearRegression())
    common = {"method": "dml", "folds": "fold", "weights": "w", **unit}
    learned = fit(
        data, outcome_model=linear, treatment_model=logit, propensity_model=logit, **common
    )
    assert_same(learned, fit(data, treatment_model="logit", **common), 1e-6)
    assert not hasattr(logit, "coef_")


def test_unsuitable_learners_are_refused(panel):
    with pytest.raises(jidid.InputError, match="cannot take sampling weights"):
        fit(panel, method="dml", weights="w", outcome_model=KNeighborsRegressor())
    with pytest.raises(jidid.InputError, match="predict_proba"):
        fit(panel, method="dml", propensity_model=LinearRegression())


def _training(x, y):
    return Training(x, y, None, np.arange(len(y)), 0)


def test_ridge_matches_its_closed_form_and_picks_its_penalty():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 30))
    x = (x - x.mean(0)) / x.std(0)
    noise, signal = rng.standard_normal(200), x.sum(1)
    for y, penalty in ((noise, 10.0), (signal + 0.1 * noise, 1e-4)):
        slopes = np.linalg.solve(x.T @ x / 200 + penalty * np.eye(30), x.T @ y / 200)
        predict = jidid.Ridge(penalties=[1e-4, 10.0]).train(_training(x, y))
        np.testing.assert_allclose(predict(x), y.mean() + x @ slopes, atol=1e-8)


def test_the_mlp_learns_a_curve_in_any_units():
    x = np.random.default_rng(0).uniform(-2, 2, (1000, 1))
    y = 1e6 + 1e3 * np.sin(2 * x[:, 0])
    assert np.std(jidid.MLP().train(_training(1e5 * x, y))(1e5 * x) - y) < 0.1 * y.std()


@pytest.mark.slow
def test_the_mlp_removes_three_quarters_of_the_bias_in_dgp4():
    common = {"unit": "unit", "covariates": ["x1", "x2"]}
    models = {f"{role}_model": jidid.MLP() for role in ("outcome", "treatment", "propensity")}
    results = jidid.simulate.monte_carlo(
        lambda seed: jidid.simulate.two_period(5_000, 4, seed=seed),
        {"dr": common, "mlp": common | models | {"method": "dml"}},
        replications=20,
    )
    bias = results.groupby("estimator")["estimate"].mean() - 1
    print(bias)
    assert abs(bias["dr"]) > 0.5
    assert abs(bias["mlp"]) < abs(bias["dr"]) / 4
