"""Bands, the bootstrap, pre-trends, weak instruments and diagnostics."""

from functools import partial

import numpy as np
import oracle
import pytest
from common import fit, noted
from scipy import stats

import jidid
from jidid.inference.hypotheses import wald
from jidid.passes import influence as spread
from jidid.passes import refit as resampling


def test_gaussian_bands_have_the_normal_maximums_quantile(panel):
    study = fit(panel).aggregate()
    bands = study.bands(40_000)
    edge = bands.attrs["critical_value"] * bands["se"].to_numpy()
    covered = stats.multivariate_normal(cov=study.vcov()).cdf(edge, lower_limit=-edge)
    assert covered == pytest.approx(0.95, abs=0.004)
    assert bands.equals(study.bands(40_000))
    assert not bands.equals(study.bands(40_000, seed=1))
    for seed in range(20):
        few = study.bands(10, seed)
        assert (few["band_low"] <= few["ci_low"]).all()


@pytest.mark.parametrize("multipliers", ["mammen", "rademacher"])
def test_two_point_multipliers(panel, multipliers, monkeypatch):
    result = fit(panel)
    critical = result.bands(4000, multipliers=multipliers).attrs["critical_value"]
    assert critical == pytest.approx(result.bands().attrs["critical_value"], abs=0.08)
    monkeypatch.setattr(resampling, "MULTIPLIER_CHUNK", 100)
    monkeypatch.setattr(spread, "_RANGE_FLOATS", 1)
    again = result.bands(4000, multipliers=multipliers).attrs["critical_value"]
    assert again == pytest.approx(critical, rel=1e-12)


def test_a_cluster_gets_one_multiplier(panel):
    run = fit(panel.assign(state=panel["state"] % 3), cluster="state")._record.link.microdata._run
    draws = resampling.multiplier_draws(run, np.eye(run.size)[:1], "rademacher", 500, 0)
    assert len(np.unique(draws.round(12))) == 2**3 - 1  # all plus and all minus both give 0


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


def test_bootstrap_errors_are_near_the_analytic_ones(panel):
    result = fit(panel, treatment_model="logit")
    boot = result.bootstrap(800)
    assert boot.failed_draws == 0
    for ours, analytic in ((boot, result), (boot.aggregate(), result.aggregate())):
        np.testing.assert_allclose(ours.to_frame()["estimate"], analytic.to_frame()["estimate"])
        np.testing.assert_allclose(ours.to_frame()["se"], analytic.to_frame()["se"], rtol=0.15)
        assert ours.bands().attrs["critical_value"] > 2.1
    low, high = np.quantile(boot._estimates().draws[0], [0.25, 0.75])
    assert boot.to_frame()["se"][0] == pytest.approx((high - low) / 1.349, rel=0.01)


def test_joint_tests_allow_for_a_bootstraps_noisy_covariance(panel):
    rng = np.random.default_rng(0)
    tests = [wald(rng.normal(size=20), np.cov(rng.normal(size=(20, 50))), 50) for _ in range(2000)]
    assert 0.035 < np.mean([test.p_value < 0.05 for test in tests]) < 0.065
    boot = fit(panel, placebo=True).bootstrap(16)
    for statistic, df, p_value in (boot.pretest().iloc[0, :3], boot.aggregate().test()):
        assert p_value == pytest.approx(stats.f.sf(statistic * (16 - df) / (15 * df), df, 16 - df))
    with pytest.raises(jidid.InputError, match="too few to test 20 restrictions"):
        wald(rng.normal(size=20), np.cov(rng.normal(size=(20, 16))), 16)


def test_failed_draws_are_counted(panel):
    """Tilting has no solution once the exposed's mean leaves the range of the controls."""
    exposed = panel["cohort"] == 2
    panel.loc[exposed, "z"] += 0.45 - panel.loc[exposed, "z"].mean()
    panel.loc[panel["cohort"] == 0, "z"] = panel["z"].clip(upper=0.5)
    boot = fit(panel, method="improved").bootstrap(48)
    assert 0 < boot.failed_draws < 24
    assert noted(boot, f"{boot.failed_draws} of 48 bootstrap draws failed")


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_placebo_cells_and_their_test(design, base_period):
    data, unit = design
    result = fit(data, placebo=True, base_period=base_period, control="notyet", **unit)
    frame = result.to_frame()
    placebo = frame["time"] < frame["cohort"]
    assert (frame["status"][placebo] == "placebo").all()
    assert frame["estimate"][placebo].isna().all()
    for row in frame[placebo].itertuples():
        base = row.cohort - 1 if base_period == "universal" else row.time - 1
        expected = oracle.cell(data, row.cohort, row.time, base, control="notyet", **unit)
        np.testing.assert_allclose([row.reduced_form, row.first_stage], expected, rtol=1e-8)
    value = frame["first_stage"][placebo].to_numpy()
    covariance = result.vcov("first_stage").to_numpy()[np.ix_(placebo, placebo)]
    statistic = value @ np.linalg.solve(covariance, value)
    assert result.pretest().loc["first_stage"].tolist() == pytest.approx(
        [statistic, 3, stats.chi2.sf(statistic, 3), "Wald"]
    )
    assert result.aggregate(of="first_stage").bands()["event_time"].min() < 0


def test_the_pretest_leaves_out_anticipation_and_reports_rank(panel):
    assert fit(panel, placebo=True, anticipation=1).pretest()["df"].tolist() == [1, 1, 2]
    assert fit(panel, placebo=True).pretest(window=(-2, -1))["df"].tolist() == [2, 2, 4]
    with pytest.warns(jidid.JididWarning, match="rank 3"):
        few = fit(
            panel.assign(state=panel["state"] % 4),
            placebo=True,
            cluster="state",
            inference="asymptotic",
        ).pretest()
    assert few["df"].tolist() == [3, 3, 3]
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"])
    assert fit(panel, placebo=True, treatment_model="logit").pretest()["df"].tolist() == [3, 0, 3]
    with pytest.raises(jidid.InputError, match="placebo=True"):
        fit(panel).pretest()


def test_anderson_rubin_sets_invert_the_reduced_form_test(panel):
    noise = np.random.default_rng(3).integers(2, size=len(panel))
    weak = panel.assign(treatment=np.where(panel["cohort"] == 4, panel["treatment"], noise))
    result = fit(weak)
    assert noted(result, "anderson_rubin")
    for pick in (lambda each: each, lambda each: each.aggregate()):
        sets = pick(result).anderson_rubin(0.9)
        for theta in (-300, -20, -3, 0, 1, 3, 20, 300):
            null = fit(
                weak.assign(outcome=weak["outcome"] - theta * weak["treatment"]), treatment=None
            )
            inside = (sets["low"] <= theta) & (theta <= sets["high"])
            accepted = pick(null).to_frame()["p_value"] >= 0.1
            assert (inside != (sets["shape"] == "rays")).tolist() == accepted.tolist()
    assert set(result.anderson_rubin(0.9)["shape"]) == {"interval", "rays", "line"}
    with pytest.raises(jidid.InputError, match="No row here"):
        result.aggregate("simple").anderson_rubin()


def test_diagnostics_match_a_direct_computation(panel):
    result = fit(panel, trim=0.55, weights="w")
    units = panel[(panel["time"] == 1) & panel["cohort"].isin([0, 2])]
    x, d = np.column_stack([np.ones(len(units)), units.x, units.z]), (units.cohort == 2).to_numpy()
    w = units["w"].to_numpy()
    p = oracle.predict(x, oracle.glm(x, d, w, "logit"), "logit")
    odds = w * ~d * (p <= 0.55) * p / (1 - p)
    expected = {
        "propensity_min": p.min(),
        "propensity_max": p.max(),
        "effective_controls": odds.sum() ** 2 / (odds @ odds),
        "largest_weight": odds.max() / odds.sum(),
        "trimmed": (~d & (p > 0.55)).sum(),
        "converged": True,
    }
    assert result.diagnostics().iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    sd = np.mean([np.cov(units.x, aweights=w * side, bias=True) for side in (d, ~d)]) ** 0.5
    gaps = [
        (np.average(units.x, weights=w * d) - np.average(units.x, weights=c)) / sd
        for c in (w * ~d, odds)
    ]
    assert result.balance().iloc[0][["before", "after"]].tolist() == pytest.approx(gaps)
    assert noted(result, "trim=0.55 drops")


def test_notes_on_clusters_overlap_and_signs(panel):
    assert fit(panel).notes == ()
    by_cohort = fit(panel, cluster="cohort", inference="asymptotic")
    for text in ("only 4 clusters", "cohort is a single cluster", "controls are a single cluster"):
        assert noted(by_cohort, text)
    shifted = (
        panel["z"]
        + 3 * (panel["cohort"] > 0)
        + 6 * (panel["unit"] == panel.query("cohort == 0")["unit"].iloc[0])
    )
    assert noted(fit(panel.assign(z=shifted)), "Overlap is poor")
    flipped = np.where(panel["cohort"] == 4, 1 - panel["treatment"], panel["treatment"])
    assert noted(fit(panel.assign(treatment=flipped)), "differ in sign")
    assert noted(fit(panel, treatment="count"), "average causal response")


@pytest.mark.slow
def test_anderson_rubin_covers_when_the_first_stage_is_weak():
    def both(result):
        return result.to_frame().merge(result.anderson_rubin())

    weak = partial(jidid.simulate.staggered, 2_000, periods=2, shift=0.16)
    call = {"dr": {"unit": "unit", "covariates": ["x"]}}
    rows = jidid.simulate.monte_carlo(weak, call, replications=2_000, summary=both)
    strength = ((rows["first_stage"] / rows["first_stage_se"]) ** 2).mean()
    robust = (((rows["low"] <= 1) & (rows["high"] >= 1)) != (rows["shape"] == "rays")).mean()
    wald = ((rows["ci_low"] <= 1) & (rows["ci_high"] >= 1)).mean()
    print(f"mean F {strength:.2f}, Anderson-Rubin {robust:.3f}, Wald {wald:.3f}")
    assert 1.5 < strength < 2.5
    assert 0.93 <= robust <= 0.97
    assert abs(robust - 0.95) < abs(wald - 0.95)
