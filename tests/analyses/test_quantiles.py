"""The compliers' quantile effects, against sample quantiles and known truths."""

import common
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from scipy import stats
from typer.testing import CliRunner

import jidid
from jidid.cli.commands import app
from jidid.inference.distribution import Distribution, order_statistics

LEVELS = np.array([0.25, 0.5, 0.75])
SLOW, GUARD = pytest.mark.slow, pytest.mark.guard


def study(n=1500, seed=0, compliers=0.7):
    """A complier's outcome is N(0, 1) without treatment, and N(1, 4) with it."""
    rng, unit, time = np.random.default_rng(seed), np.arange(n).repeat(3), np.tile([1, 2, 3], n)
    cohort, complier = np.array([0, 2, 3])[unit % 3], (rng.random(n) < compliers)[unit]
    d = np.where(complier, (cohort > 0) & (time >= cohort), unit % 2)
    y = d + (1 + d) * rng.normal(size=len(d)) + 3 * ~complier
    columns = {"unit": unit, "time": time, "cohort": cohort, "treatment": 1.0 * d, "outcome": y}
    return pd.DataFrame(columns).assign(x=np.sin(unit), z=np.cos(unit), state=unit % 60)


def quantiles(data, **options):
    return common.fit(data, **options).quantiles(LEVELS)


@given(common.seeds)
def test_a_curve_that_falls_is_sorted(seed):
    heights = np.append(np.random.default_rng(seed).uniform(-0.2, 1.2, 39), 1.0)
    values = np.exp(np.arange(40.0))
    curve = Distribution.on([order_statistics(values)]).knowing(values, heights)
    expected = values[np.searchsorted(np.sort(heights), LEVELS)]
    np.testing.assert_array_equal(curve.quantiles(LEVELS), expected)


def test_the_effects_and_their_errors_are_those_of_the_distributions():
    data = study()
    found = quantiles(data, inference="asymptotic")
    frame = found.to_frame()
    assert (np.abs(frame["estimate"] - 1 - stats.norm.ppf(LEVELS)) < 3 * frame["se"]).all()
    for arm, spread in (("treated", 2), ("untreated", 1)):
        below = data["outcome"] <= frame[arm][1]
        mass = data.assign(outcome=below * (data["treatment"] - (arm == "untreated")))
        height = common.fit(mass, inference="asymptotic").aggregate("pooled").overall
        assert height.estimate == pytest.approx(0.5, abs=0.15 * height.se)
        error = height.se * spread / stats.norm.pdf(0)
        assert found.vcov(arm).iloc[1, 1] ** 0.5 == pytest.approx(error, rel=0.25)
    again = found.apply(lambda one, zero: one - zero, of=("treated", "untreated"))
    np.testing.assert_allclose(again.vcov(), found.vcov())
    logged = quantiles(data.assign(outcome=np.exp(data["outcome"])), inference="asymptotic")
    np.testing.assert_allclose(np.log(logged.to_frame()["treated"]), frame["treated"])


def test_a_mass_point_has_an_interval_and_no_error():
    found = quantiles(
        study().eval("outcome = outcome * (outcome > -0.3) - 0.3 * (outcome <= -0.3)")
    )
    frame = found.bands()
    assert frame["untreated"][0] == -0.3 and frame["se"].isna().tolist() == [True, False, False]
    assert frame["ci_low"][0] <= 0 <= frame["ci_high"][0] and np.isnan(frame["band_low"][0])
    assert common.noted(found, "At the quantile 0.25, the outcome has a mass point")
    assert "0.25" in jidid.table([found]).to_text() and found.test().df == 2
    assert found.plot().get_ylim()[0] < frame["ci_low"][0]
    assert found.plot_outcomes().get_legend().get_texts()[1].get_text() == "untreated"


@pytest.mark.parametrize(
    ("options", "levels", "message"),
    [
        ({"treatment": "treatment * 2"}, 0.5, "0 or 1"),
        ({"treatment": "z > 0"}, 0.5, "no compliers"),
        ({"treatment": None}, 0.5, "treatment="),
        ({}, [0.5, 1], "between 0 and 1"),
        ({}, "median", "between 0 and 1"),
    ],
)
def test_what_has_no_quantiles_is_refused(options, levels, message):
    with pytest.raises(jidid.InputError, match=message):
        common.fit(study(), **options).quantiles(levels)


@SLOW
def test_designs_without_quantiles_are_refused():
    data = study().eval("dose = state * (cohort > 0) * (time >= cohort)")
    doses = {"cohort": None, "instrument": "dose", "control": "dose"}
    for fit, message in (
        (common.fit(data, **doses), "control='dose'"),
        (common.fit(data, treatment_data=data), "another table"),
        (common.fit(data, placebo=True).rebase("mean"), "rebase"),
        (common.fit(data, unit=None, composition="changing"), "composition"),
        (common.fit(data.eval("old = state < 30"), by="old").difference(True, False), "difference"),
    ):
        with pytest.raises(jidid.InputError, match=message):
            fit.quantiles()


@SLOW
@GUARD
def test_compliers_who_are_few_and_unlike_the_rest():
    data = study(90_000, compliers=0.25)
    frame = quantiles(data, covariates=None).to_frame()
    assert (np.abs(frame["estimate"] - 1 - stats.norm.ppf(LEVELS)) < 3 * frame["se"]).all()
    assert frame["se"].max() < 0.1


@SLOW
def test_the_same_rows_give_the_same_quantiles(streamed):
    data = study().assign(other=lambda d: -d["outcome"], half=lambda d: d["state"] // 30)
    data["policy"] = 2.0 * data.eval("(cohort > 0) & (time >= cohort)")
    own = data.query("half == 1")
    expected = quantiles(own)
    part = common.fit(data, outcome=["other", "outcome"], by="half", placebo=True)["outcome", 1]
    common.assert_same(part.quantiles(LEVELS), expected, 1e-6)
    common.assert_same(quantiles(streamed(own)), expected, 1e-6)
    common.assert_same(quantiles(own.sample(frac=1, random_state=0)), expected, 1e-6)
    by_moves = quantiles(own, cohort=None, instrument="policy", moves="first").to_frame()
    np.testing.assert_allclose(by_moves["estimate"], expected.to_frame()["estimate"])


@SLOW
@pytest.mark.parametrize(
    "options",
    [
        {"unit": None, "absorb": "state"},
        {"method": "dml", "folds": 2, "outcome_model": jidid.Ridge(), "horizon": (0, 0)},
        {"method": "ipw", "covariates": "x + change(sin)", "overlap": "drop"},
        {"treatment_model": "logit", "cluster": "state", "control": "notyet"},
    ],
    ids=lambda options: next(iter(options)),
)
def test_with_other_options(options):
    data = study()
    frame = quantiles(data.assign(sin=np.sin(data.index)), **options).to_frame()
    assert (np.abs(frame["estimate"] - 1 - stats.norm.ppf(LEVELS)) < 3 * frame["se"]).all()


@SLOW
def test_a_bootstrap_gives_like_errors():
    fit = common.fit(study())
    drawn = fit.bootstrap(200).quantiles(LEVELS)
    assert drawn.inference == "bootstrap"
    np.testing.assert_allclose(*(q.to_frame()["se"] for q in (drawn, fit.quantiles(LEVELS))), 0.3)


@SLOW
def test_the_flag(tmp_path):
    study().to_csv(tmp_path / "study.csv")
    flags = [f"--{role}={name}" for role, name in common.COLUMNS.items()]
    call = ["estimate", str(tmp_path / "study.csv"), *flags, "--quantiles=0.25,0.5"]
    printed = CliRunner().invoke(app, [*call, "--format=csv", f"--plot={tmp_path / 'q.png'}"])
    assert printed.stdout.startswith("quantile,estimate") and (tmp_path / "q.png").exists()
    assert CliRunner().invoke(app, [*call, "--aggregate=pooled"]).exit_code != 0
