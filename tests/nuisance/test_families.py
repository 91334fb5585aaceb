"""Probit, families of one's own, and optax optimisers."""

import common
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jidid
from jidid.estimands import CONTROL, EXPOSED, Propensity, Regression

RNG = np.random.default_rng(0)
X = RNG.normal(size=(240, 2))
D, W = 1.0 * (X @ [0.5, -0.3] + RNG.normal(size=240) > 0), RNG.uniform(1, 2, 240)


def guard(test):
    return pytest.mark.slow(pytest.mark.guard(test))


class Stretched(jidid.Family):
    """A logit of a multiple of the index, which fits the same probabilities."""

    def __init__(self, factor):
        self.factor = factor

    def mean(self, index):
        return jax.nn.sigmoid(self.factor * index)

    def loss(self, y, index):
        return jnp.logaddexp(0, self.factor * index) - y * self.factor * index


class LogLog(jidid.Family):
    """Its loss has no value at the ends of its range."""

    def mean(self, index):
        return 1 - jnp.exp(-jnp.exp(index))

    def loss(self, y, index):
        return (1 - y) * jnp.exp(index) - y * jnp.log(self.mean(index))


class Squares(jidid.Family):
    def mean(self, index):
        return index

    def loss(self, y, index):
        return 3 * (y - index) ** 2


def study(n=1500):
    data = jidid.simulate.staggered(n, periods=3)
    return data.assign(z=np.sin(data["unit"]))


def probit(x, y, w):
    x, sign = np.c_[np.ones(len(x)), x], 2 * y - 1

    def score(b):
        return x.T @ (w * sign * stats.norm.pdf(x @ b) / stats.norm.cdf(sign * (x @ b)))

    return optimize.root(score, np.zeros(x.shape[1]), tol=1e-13).x


def test_probit_solves_its_likelihood():
    found = jidid.GLM.fit(X, D, W, family="probit")
    np.testing.assert_allclose([found.intercept, *found.coefficients], probit(X, D, W), rtol=1e-8)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({}, "has no mean"),
        ({"mean": lambda s, i: np.exp(i), "loss": Squares.loss}, "failed in a trial run"),
        ({"mean": lambda s, i: 1 / i, "loss": Squares.loss}, "must rise"),
        ({"mean": Squares.mean, "loss": Squares.loss}, "predicts a probability"),
    ],
)
def test_a_family_that_cannot_serve_is_refused(methods, message):
    with pytest.raises(jidid.InputError, match=message):
        common.fit(study(200), propensity_model=type("Mine", (jidid.Family,), methods)())


@guard
def test_a_family_is_keyed_by_what_it_computes():
    family, logit = Stretched(1.0), jidid.GLM.fit(X, D, family="logit").coefficients
    for family.factor in (1.0, 2.0):
        found = jidid.GLM.fit(X, D, family=family).coefficients
        np.testing.assert_allclose(found * family.factor, logit, rtol=1e-8)


@guard
def test_families_of_ones_own_give_the_shipped_ones_numbers():
    data = study().eval("outcome = 1e8 * outcome")
    own = {"propensity_model": Stretched(0.2), "treatment_model": Stretched(3.0)}
    mine = common.fit(data, trim=0.6, outcome_model=Squares(), **own)
    shipped = common.fit(data, trim=0.6, treatment_model="logit")
    common.assert_same(mine, shipped, 1e-6)
    columns = ["propensity_max", "effective_controls", "trimmed", "imbalance_after"]
    assert shipped.diagnostics()["trimmed"].sum() > 0
    np.testing.assert_allclose(mine.diagnostics()[columns], shipped.diagnostics()[columns], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "family", ["probit", pytest.param(LogLog(), marks=pytest.mark.guard)], ids=str
)
def test_the_full_variance_with_a_link_that_is_not_canonical(family):
    class Weighted(jidid.Estimand):
        def nuisances(self):
            return [Propensity(), Regression("treatment", weighted_by=Propensity())]

        def formula(self, cell):
            left = cell.change("treatment") - cell.predicted_change("treatment")
            return cell.mean(left, among=EXPOSED) - cell.mean(left, cell.odds(), CONTROL) / 2

    data = study().eval("treatment = treatment * (time > 1)")  # at an edge in the first period
    fit = common.fit(data, method=Weighted(), propensity_model=family, treatment_model=family)
    assert (fit.to_frame()["status"] == "ok").all()
    assert fit.check_influence() < 1e-7


@pytest.mark.slow
def test_a_saved_fit_keeps_only_the_name_of_a_family(tmp_path):
    fit = common.fit(study(), propensity_model=Stretched(2.0))
    fit.save(tmp_path / "fit.json")
    loaded = jidid.load(tmp_path / "fit.json")
    assert loaded.options["propensity_model"] == "Stretched()" and repr(loaded) == repr(fit)


@pytest.mark.slow
def test_probit_finds_separation():
    data = study().eval("z = z + 3 * (cohort == 2)")
    cells = common.fit(data, propensity_model="probit").to_frame().set_index("cohort")
    assert cells.loc[[2], "status"].str.contains("separate").all()
    assert (cells.loc[[3], "status"] == "ok").all()


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [optax.lbfgs(), optax.adam(0.05), optax.rmsprop(0.003)])
def test_an_optimiser_finds_the_fit_and_its_derivative(optimizer):
    def slope(w):
        return jidid.GLM.fit(X, D, w, family="probit", optimizer=optimizer).coefficients[0]

    step = 1e-4 * np.eye(len(W))[3]
    expected = (probit(X, D, W + step)[1] - probit(X, D, W - step)[1]) / 2e-4
    value, gradient = jax.jit(jax.value_and_grad(slope))(W)
    np.testing.assert_allclose([value, gradient[3]], [probit(X, D, W)[1], expected], rtol=1e-4)


@pytest.mark.slow
def test_an_optimiser_that_gets_nowhere_gives_no_fit():
    assert np.isnan(jidid.GLM.fit(X, D, optimizer=optax.sgd(0.0)).coefficients).all()


@guard
def test_arrays_can_be_used_again_in_single_precision():
    y, fitted, block = X[:, 0].copy(), jidid.GLM.fit(X, W), jidid.influence.mean(X)

    def function(w):
        before = w[:2] @ block.value + w[:2] @ fitted.coefficients + w @ D
        mean = jidid.influence.weighted_mean(y, w)
        left = D - jidid.GLM.fit(X, D, w).predict(X) + fitted.predict(X * w[:, None])
        both = (block * mean).value.sum() + jidid.influence.conditional_density(D, 1, w > 0).value
        after = w @ y + w @ X @ (w[:2] * fitted.coefficients) + w[:2] @ block.value
        return before + w @ left**2 + both + after

    with jax.enable_x64(True):
        expected = function(W)
    with jax.enable_x64(False):
        assert float(jax.jit(function)(W)) == pytest.approx(float(expected), rel=1e-4)
