import jax
import numpy as np
import pandas as pd
import pytest
from common import fit, noted

from jidid.estimands import TripleDifference
from jidid.influence.settings import own_settings
from jidid.passes.multipliers import random_bits


def test_a_bootstrap_draw_is_a_weighted_refit(panel):
    options = {"treatment_model": "logit", "cluster": "state"}
    boot = fit(panel, **options).bootstrap(20, seed=5)
    weight = np.random.default_rng([5, 0, 17]).standard_exponential(40)[panel["state"]]
    refit = fit(panel.assign(w=weight), weights="w", **options)
    np.testing.assert_allclose(
        boot._estimates().draws[:, 17], refit.to_frame()["estimate"], rtol=1e-8
    )
    assert boot.aggregate()._estimates().draws[0, 17] == pytest.approx(
        refit.aggregate().to_frame()["estimate"][0]
    )


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize(
    "options",
    [
        {"covariates": "x + C(fold)", "trim": 0.6},
        {"method": "reg"},
        {"method": "ipw"},
        {"method": "improved", "control": "notyet"},
        {"method": TripleDifference("group")},
        {"outcome": ["outcome", "count"], "covariates": None},
    ],
)
def test_every_formulas_draws_are_weighted_refits(design, options):
    data, layout = design
    data = data.drop(data.index[::13]).assign(outcome=data["outcome"] + 1e4)
    data["group"] = pd.factorize(data["group"])[0] % 2
    options = layout | options | {"cluster": "state", "weights": "w", "inference": "asymptotic"}
    draws = fit(data, **options).bootstrap(10, seed=5)._estimates().draws
    weight = np.random.default_rng([5, 0, 6]).standard_exponential(40)[data["state"]]
    refit = fit(data.assign(w=data["w"] * weight), **options)
    np.testing.assert_allclose(draws[:, 6], refit.to_frame()["estimate"], rtol=1e-7)


def test_draws_do_not_depend_on_where_they_start(panel, monkeypatch):
    result = fit(panel, treatment_model="logit")
    from_moments = result.bootstrap(20)._estimates().draws
    monkeypatch.setattr("jidid.passes.newton._CLUSTERS_FOR_ONE_STEP", 1)
    np.testing.assert_allclose(result.bootstrap(20)._estimates().draws, from_moments, rtol=1e-7)


def test_bootstrap_errors_are_near_the_analytic_ones(panel):
    result = fit(panel, treatment_model="logit")
    boot = result.bootstrap(1000)
    assert boot.failed_draws == 0
    for ours, analytic in ((boot, result), (boot.aggregate(), result.aggregate())):
        np.testing.assert_allclose(ours.to_frame()["estimate"], analytic.to_frame()["estimate"])
        np.testing.assert_allclose(ours.to_frame()["se"], analytic.to_frame()["se"], rtol=0.15)
        assert ours.bands().attrs["critical_value"] > 2.1
    low, high = np.quantile(boot._estimates().draws[0], [0.25, 0.75])
    assert boot.to_frame()["se"][0] == pytest.approx((high - low) / 1.349, rel=0.01)


def test_failed_draws_are_counted(panel):
    """Tilting has no solution once the exposed's mean leaves the range of the controls."""
    exposed = panel["cohort"] == 2
    panel.loc[exposed, "z"] += 0.45 - panel.loc[exposed, "z"].mean()
    panel.loc[panel["cohort"] == 0, "z"] = panel["z"].clip(upper=0.5)
    boot = fit(panel, method="improved").bootstrap(48)
    assert 0 < boot.failed_draws < 24
    assert noted(boot, f"{boot.failed_draws} of 48 bootstrap draws failed")


def test_the_multipliers_bits_are_jaxs_own():
    key = jax.random.fold_in(jax.random.key(7, impl="threefry2x32"), 3)
    with own_settings():
        expected = jax.random.bits(key, (1024,), np.uint32)
        np.testing.assert_array_equal(random_bits(jax.random.key_data(key), 1024), expected)


def test_a_draw_whose_first_gradient_is_huge_still_converges():
    """Tilting's odds explode on a heavy tail, and one step then looks like convergence."""
    rng, units = np.random.default_rng(8), 500
    state = rng.integers(40, size=units)
    cohort = 2 * (state % 2)
    data = pd.DataFrame({"unit": range(units), "state": state, "cohort": cohort}).assign(
        x=rng.normal(size=units) + 0.6 * cohort,
        z=rng.standard_t(1.5, units),
        w=rng.lognormal(size=units),
    )
    data = data.merge(pd.DataFrame({"time": [1, 2]}), how="cross")
    data["outcome"] = rng.normal(size=2 * units) + data["x"] * data["time"]
    options = {
        "treatment": None,
        "method": "improved",
        "cluster": "state",
        "weights": "w",
        "inference": "asymptotic",
    }
    for draw, found in enumerate(fit(data, **options).bootstrap(32, seed=1)._estimates().draws[0]):
        weight = np.random.default_rng([1, 0, draw]).standard_exponential(40)[data["state"]]
        refit = fit(data.assign(w=data["w"] * weight), **options)
        assert found == pytest.approx(refit.to_frame()["estimate"][0], abs=1e-7)


def test_an_outlying_covariate_does_not_end_a_draw_early(panel):
    """The outlier sets the covariate's scale, so its gradient is tiny far from the solution."""
    control = panel.loc[panel["cohort"] == 0, "unit"].iloc[0]
    panel["x"] = panel["x"].mask(panel["unit"] == control, 99_999)
    options = {"cluster": "state", "inference": "asymptotic"}
    draws = fit(panel, **options).bootstrap(10, seed=5)._estimates().draws
    for draw, found in enumerate(draws.T):
        weight = np.random.default_rng([5, 0, draw]).standard_exponential(40)[panel["state"]]
        refit = fit(panel.assign(w=weight), weights="w", **options)
        np.testing.assert_allclose(found, refit.to_frame()["estimate"], rtol=1e-7)
