"""The estimator as a JAX function, against fits to reweighted tables."""

import common
import jax
import numpy as np
import pandas as pd
import pytest
from common import COLUMNS
from moves_oracle import CALL, taxes

import jidid
from jidid.analyses import functional
from jidid.influence.block import Block

SLOW, GUARD = pytest.mark.slow, pytest.mark.guard


@pytest.fixture(autouse=True)
def _double_precision():
    with jax.enable_x64(True):
        yield


def drawn(fit, zeros=0.05):
    rng, index = np.random.default_rng(0), fit.influence().index
    return pd.Series(rng.exponential(size=len(index)) * (rng.random(len(index)) > zeros), index)


def assert_is_the_refit(estimate, data, kind=None, *, ids="unit", jacobian=False, **options):
    """`estimate` takes a table with weights in w."""

    def rows(fit):
        return fit if kind is None else fit.aggregate(kind, **options)

    fit = estimate(data)
    multiplier, function = drawn(fit), fit.functional(kind, **options)
    label = data[ids] if ids else pd.Series(np.arange(len(data)), data.index)
    again = estimate(data.assign(w=data["w"] * label.map(multiplier).fillna(1.0)))
    expected = [rows(each).to_frame()["estimate"] for each in (fit, again)]
    assert np.isfinite(expected[1]).any() and not np.allclose(*expected, equal_nan=True)
    both = jax.jit(jax.vmap(function))(np.stack([np.ones(len(multiplier)), multiplier]))
    np.testing.assert_allclose(both, expected, rtol=1e-6, atol=1e-9)
    if jacobian:
        slopes = jax.jacrev(function)(np.ones(len(multiplier)))
        se = rows(fit).to_frame()["se"].fillna(0.0)
        np.testing.assert_allclose(np.linalg.norm(slopes, axis=1), se, rtol=1e-6)


def with_options(**options):
    return lambda data: common.fit(data, **{"weights": "w", "inference": "asymptotic"} | options)


def test_a_pooled_effect_without_covariates(panel):
    assert_is_the_refit(with_options(covariates=None), panel, "pooled")


@SLOW
@GUARD
def test_cells_and_their_jacobian(panel):
    estimate = with_options(placebo=True, control="notyet")
    assert_is_the_refit(estimate, panel.sample(frac=0.95, random_state=0), jacobian=True)


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {"method": "dml", "folds": "fold"},
        {"method": "improved", "trim": 0.8},
        {"variance": "eif", "propensity_model": "probit", "treatment_model": "logit"},
        {"outcome": ["outcome", "gappy"], "by": "half"},
        {"covariates": "x + change(count) + C(state)"},
        {"covariates": "x + C(region)", "overlap": "drop"},
    ],
    ids=str,
)
def test_with_other_options(panel, options):
    data = panel.assign(half=panel["unit"] % 2, gappy=panel["count"].where(panel["unit"] % 7 > 0))
    data["region"] = np.where((data["cohort"] == 2) & (data["state"] < 4), 2, data["half"])
    assert_is_the_refit(with_options(**options), data, "dynamic")


@SLOW
def test_cross_sections_have_a_multiplier_for_each_row(cross):
    data = cross.assign(w=cross["w"].where(np.arange(len(cross)) % 9 > 0, 0.0))
    assert_is_the_refit(with_options(unit=None), data, "cohort", ids=None, jacobian=True)


@SLOW
def test_a_rebased_difference(panel):
    def estimate(data):
        return with_options(placebo=True, by="half")(data).rebase("mean").difference(0, 1)

    data = panel.assign(half=panel["unit"] % 2)
    assert_is_the_refit(estimate, data, "calendar", jacobian=True)


@SLOW
def test_a_second_table(panel):
    def estimate(data):
        return with_options(treatment_data=data.query("unit > 300"))(data.query("unit < 1200"))

    assert_is_the_refit(estimate, panel, "dynamic", of="first_stage", jacobian=True)


@SLOW
@pytest.mark.parametrize(
    ("moves", "control"),
    [pytest.param("all", "notyet", marks=GUARD), ("first", "never"), ("all", "dose")],
)
def test_a_unit_has_one_multiplier_in_all_of_its_episodes(moves, control):
    def estimate(data):
        options = {"moves": moves, "control": control, "inference": "asymptotic"}
        return jidid.estimate(data, **CALL, covariates=["x"], weights="w", **options)

    assert_is_the_refit(estimate, taxes(600, 1), "dynamic")
    assert estimate(taxes(600, 1)).aggregate().check_influence() < 1e-8


@SLOW
@pytest.mark.parametrize("method", ["reg", "ipw"])
def test_a_cell_that_zeros_make_fail_is_nan_and_spares_the_others(panel, method):
    rare = (panel["state"] < 8) & panel["cohort"].isin([0, 2])
    fit = common.fit(panel.assign(z=1.0 * rare), method=method)
    kept = ~(rare & (panel["cohort"] == 0))
    expected = common.fit(panel.assign(z=1.0 * rare)[kept], method=method).aggregate("cohort")
    multiplier = kept.groupby(panel["unit"]).first().to_numpy(float)
    found = fit.functional("cohort")(multiplier)
    assert np.isnan(found[0])
    np.testing.assert_allclose(found[1:], expected.to_frame()["estimate"], rtol=1e-6)


@SLOW
@pytest.mark.parametrize("by_moves", [False, True])
def test_an_average_carries_on_without_a_whole_cohort(panel, by_moves):
    data = panel.eval("tax = 2.0 * (cohort > 0) * (time >= cohort)")
    options = {"cohort": None, "instrument": "tax", "moves": "all"} if by_moves else {}
    kept = data.groupby("unit")["cohort"].first() != 2
    found = common.fit(data, **options).functional("dynamic")(kept.to_numpy(float))
    expected = common.fit(data.query("cohort != 2"), **options).aggregate("dynamic").to_frame()
    np.testing.assert_allclose(found, [*expected["estimate"], np.nan], rtol=1e-6)


@SLOW
def test_single_precision_and_second_derivatives(panel):
    fit, ones = common.fit(panel, method="std_ipw"), np.ones(1500)
    function, direction = fit.functional("pooled"), np.random.default_rng(0).normal(size=1500)
    slope = jax.jit(jax.grad(lambda step: function(ones + step * direction)[0]))
    np.testing.assert_allclose(jax.jacfwd(slope)(0.0), (slope(1e-4) - slope(-1e-4)) / 2e-4, 1e-5)
    expected = slope(0.0)
    with jax.enable_x64(False):
        # A new array, since JAX remembers that this test has traced `ones` as doubles.
        gradient = jax.jit(jax.grad(lambda w: function(w)[0]))(np.ones(1500))
    assert gradient.dtype == np.float32
    assert np.asarray(gradient) @ direction == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.slow
@pytest.mark.guard
def test_the_check_of_an_aggregate_sees_its_weights(panel, monkeypatch):
    study = common.fit(panel).aggregate("dynamic")
    assert study.check_influence() < 1e-8
    product = Block.__mul__
    monkeypatch.setattr(Block, "__mul__", lambda share, values: product(values, share.value))
    assert study.check_influence() > 1e-3


def test_what_cannot_be_a_function_is_refused(panel, cross, monkeypatch):
    with pytest.raises(jidid.InputError, match="each of the 1,500 rows"):
        common.fit(panel).functional()(np.ones(len(panel)))
    groups = cross.assign(state=cross["cohort"] * 10 + cross["state"] % 10)
    with pytest.raises(jidid.InputError, match="absorb='state'"):
        common.fit(groups, unit=None, absorb="state", inference="asymptotic").functional()
    monkeypatch.setattr(functional, "MOST_BYTES", 10**5)
    with pytest.raises(jidid.InputError, match="rows in memory"):
        common.fit(panel).functional()


@SLOW
def test_a_learner_is_refused_and_still_checked(panel):
    fit = common.fit(panel, method="dml", folds=2, repeats=2, outcome_model=jidid.Ridge())
    with pytest.raises(jidid.InputError, match="learner"):
        fit.functional()
    assert fit.aggregate().check_influence() < 1e-8


@pytest.mark.slow
@pytest.mark.guard
def test_a_series_of_multipliers_goes_by_its_labels(panel):
    result = jidid.estimate(panel, **COLUMNS)
    multiplier, function = drawn(result), result.functional("pooled")
    assert function(multiplier[::-1]) == function(multiplier.to_numpy())
    assert function(multiplier[::-1].to_numpy()) != function(multiplier.to_numpy())
