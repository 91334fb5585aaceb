import numpy as np
import pytest
import sklearn
from common import assert_same, fit
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import VotingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jidid
from jidid.nuisance.learners import ScikitLearner, Training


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


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: make_pipeline(StandardScaler(), model),
        lambda model: VotingRegressor([("only", model)]),
        lambda model: TransformedTargetRegressor(make_pipeline(model)),
        lambda model: GridSearchCV(make_pipeline(model), {}, cv=2),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring")
def test_a_wrapped_learner_gets_the_weights(wrap, routing):
    x, y, weight = np.random.default_rng(0).uniform(size=(3, 50))
    with sklearn.config_context(enable_metadata_routing=routing):
        model = LinearRegression()
        model = model.set_fit_request(sample_weight=True) if routing else model
        predict = ScikitLearner(wrap(model)).train(
            Training(x[:, None], y, weight, np.arange(50), 0)
        )
    np.testing.assert_allclose(
        predict(x[:, None]), np.polyval(np.polyfit(x, y, 1, w=weight**0.5), x)
    )


@pytest.mark.parametrize(
    ("learner", "options"),
    [
        (jidid.Ridge, {"cv": 10**10}),
        (jidid.Ridge, {"penalties": range(10**10)}),
        *[
            (jidid.MLP, {count: 10**10})
            for count in ("width", "depth", "batch_size", "max_steps", "patience")
        ],
        (jidid.MLP, {"width": np.int32(10_000), "depth": np.int32(50)}),
        (jidid.MLP, {"batch_size": 10**6, "width": 1_000}),
    ],
)
def test_a_learners_counts_have_limits(learner, options):
    with pytest.raises(jidid.InputError, match=f"{next(iter(options))}.*above the limit of"):
        learner(**options)
