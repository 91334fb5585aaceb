from functools import partial

import numpy as np
import pandas as pd
import pytest
from common import PLAIN, assert_same, fit, noted, states
from scipy import stats

import jidid


def cr2(y, exposed):
    """Bell and McCaffrey's standard error and df of a dummy's coefficient, a row to a cluster."""
    x = np.column_stack([np.ones(len(y)), exposed])
    loading = np.linalg.pinv(x)[1]
    annihilator = np.eye(len(y)) - x @ np.linalg.pinv(x)
    adjusted = loading / np.sqrt(np.diag(annihilator))
    roots = np.linalg.eigvalsh(adjusted[:, None] * annihilator * adjusted)
    return np.linalg.norm(adjusted * (annihilator @ y)), roots.sum() ** 2 / (roots**2).sum()


def changes(data, now, base):
    wide = data.pivot(index="unit", columns="time", values="outcome")
    return wide[now] - wide[base], data.groupby("unit")["cohort"].first()


@pytest.mark.parametrize("sizes", [(5, 5), (4, 20), (30, 6)])
def test_equal_clusters_give_cr2_with_bell_mccaffrey_df(sizes):
    data = states({3: sizes[0], 0: sizes[1]})
    change, cohort = changes(data, 4, 2)
    se, df = cr2(change.to_numpy(), cohort == 3)
    cell = fit(data, **PLAIN).to_frame().iloc[1]
    np.testing.assert_allclose(cell[["se", "df"]].astype(float), [se, df], rtol=1e-8)
    assert cell["ci_high"] - cell["estimate"] == pytest.approx(stats.t.ppf(0.975, df) * se)
    assert cell["p_value"] == pytest.approx(2 * stats.t.sf(abs(cell["estimate"]) / se, df))


def test_a_lone_cluster_borrows_the_controls_noise():
    data = states({3: 1, 0: 12})
    change, cohort = changes(data, 3, 2)
    result = fit(data, **PLAIN)
    cell = result.to_frame().iloc[0]
    assert cell["se"] == pytest.approx(change[cohort == 0].std() * (1 + 1 / 12) ** 0.5)
    assert cell["df"] == pytest.approx(11)
    assert sum("about as noisy" in note for note in result.notes) == 1
    assert noted(result, "cohort 3")


def test_one_cluster_against_one_has_no_interval(tmp_path):
    data = states({3: 1, 0: 1}, people=30)
    result = fit(data, cluster="state", covariates=None, placebo=True)
    cells = result.to_frame().query("status == 'ok'")
    assert cells["estimate"].notna().all()
    assert cells[["se", "ci_low", "p_value", "df"]].isna().all(axis=None)
    assert noted(result, "no interval in")
    assert np.isnan(result.aggregate().overall.se)
    assert "no interval" in result.aggregate().to_text()
    assert result.pretest()["p_value"].isna().all()
    assert result.anderson_rubin()["shape"].isna().all()
    result.report(tmp_path / "report.html")


def test_auto_is_asymptotic_with_200_effective_clusters_and_not_below(design):
    data, options = design
    auto, asymptotic = (fit(data, inference=i, **options) for i in ("auto", "asymptotic"))
    assert auto.to_frame().equals(asymptotic.to_frame())
    assert auto.inference == "asymptotic" and "inference: asymptotic" in auto.to_text()
    assert np.isinf(auto.to_frame()["df"]).all()
    small = fit(data, inference="small", **options)
    assert small.to_frame()["estimate"].equals(auto.to_frame()["estimate"])
    np.testing.assert_allclose(small.to_frame()["se"], auto.to_frame()["se"], rtol=0.06)
    data["w"] = np.where(data["unit"] % 50 == 0, 100.0, 1.0)
    assert "inference: small" in fit(data, weights="w", **options).aggregate().to_text()


def test_a_joint_test_with_many_restrictions_goes_the_small_way():
    result = fit(states({0: 210, 9: 210, 10: 210, 11: 210}, periods=11), placebo=True, **PLAIN)
    assert result.inference == "asymptotic"
    assert result.pretest().loc["reduced_form", "test"] == "sup-t"
    assert result.pretest((-3, -1)).loc["reduced_form", "test"] == "Wald"


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "control": "notyet"},
        {"method": "dml", "repeats": 2},
        {"by": "group"},
        {"method": jidid.estimands.ComplierMeans(["x"])},
    ],
    ids=["weights", "dml", "by", "estimand"],
)
def test_clusters_that_span_cohorts_have_about_as_many_df(panel, options):
    panel["state"] %= 12
    small, asymptotic = (
        fit(panel, cluster="state", inference=i, **options).to_frame()
        for i in ("auto", "asymptotic")
    )
    assert small["df"].between(6, 11.001).all()
    assert (small["se"] / asymptotic["se"]).between(0.99, 1.25).all()


def test_the_correction_follows_the_scales_and_not_the_row_order():
    data = states({3: 2, 4: 1, 0: 9}, people=20).assign(w=lambda d: 1 + d["unit"] % 3)
    options = {"unit": None, "cluster": "state", "covariates": None, "weights": "w"}
    usual = fit(data, **options).aggregate().to_frame()
    moved = data.assign(outcome=1e3 * data["outcome"] + 5, w=data["w"] / 1e4, state=-data["state"])
    found = fit(moved.sample(frac=1, random_state=0), **options).aggregate().to_frame()
    np.testing.assert_allclose(found[["se", "df"]], usual[["se", "df"]] * [1e3, 1], rtol=1e-6)


def test_anderson_rubin_ends_are_where_the_small_sample_test_rejects():
    data = states({3: 4, 0: 7})
    ends = fit(data, covariates=None).anderson_rubin().iloc[0]
    for theta in ends[["low", "high"]]:
        at_end = data.assign(outcome=data["outcome"] - theta * data["treatment"])
        assert fit(at_end, **PLAIN).to_frame()["p_value"][0] == pytest.approx(0.05)


def test_the_resampling_methods_say_that_clusters_are_few():
    result = fit(states({3: 3, 4: 2, 0: 8}), covariates=None)
    with pytest.warns(jidid.JididWarning, match="small-sample band"):
        two_point = result.bands(multipliers="rademacher")
    assert (two_point["band_high"] >= result.bands()["band_high"]).all()
    assert noted(result.bootstrap(32), "small-sample intervals")


def test_a_saved_fit_keeps_its_intervals_and_nothing_by_cluster(tmp_path):
    sizes = []
    for controls in (20, 190):
        result = fit(states({3: 1, 4: 4, 0: controls}), covariates=None, placebo=True)
        result.save(tmp_path / "fit.json")
        loaded = jidid.load(tmp_path / "fit.json")
        assert loaded.aggregate().bands().equals(result.aggregate().bands())
        assert loaded.pretest().equals(result.pretest()) and loaded.to_text() == result.to_text()
        sizes.append((tmp_path / "fit.json").read_text().count(","))
    assert sizes[0] == sizes[1]


def test_a_saved_difference_keeps_its_df(panel, tmp_path):
    difference = fit(panel, by="group", cluster="state").difference(0, 1)
    difference.save(tmp_path / "fit.json")
    frame = jidid.load(tmp_path / "fit.json").aggregate().to_frame()
    assert frame.equals(difference.aggregate().to_frame()) and frame["df"].between(15, 39).all()


def test_a_replication_has_its_own_inference():
    def draw(seed):
        return states({3: (5, 210)[seed % 2], 0: 210}, seed=seed)

    call = {"plain": {"unit": "unit", "treatment": None}}
    found = jidid.simulate.monte_carlo(draw, call, replications=3)
    alone = pd.concat([fit(draw(seed), **PLAIN).to_frame() for seed in range(3)])
    np.testing.assert_allclose(found[["se", "df"]], alone[["se", "df"]], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.guard
def test_coverage_size_and_power_in_a_lopsided_design():
    def summary(result):
        cells = result.to_frame().query("status == 'ok'")
        covered = ((cells["ci_low"] < 1) & (cells["ci_high"] > 1)).mean()
        return pd.DataFrame({"covered": [covered], "p": result.pretest()["p_value"].iloc[0]})

    def simulated(replications, **options):
        draw = partial(states, {4: 1, 5: 9, 6: 2, 0: 14}, periods=6, **options)
        call = {"dr": {"unit": "unit", "placebo": True}}
        return jidid.simulate.monte_carlo(draw, call, replications=replications, summary=summary)

    null = simulated(200)
    assert 0.93 < null["covered"].mean() < 0.98 and (null["p"] < 0.05).mean() < 0.09
    assert (simulated(20, drift=0.1)["p"] < 0.05).mean() > 0.8


def test_streaming_gives_the_same_correction(tmp_path, monkeypatch):
    data = states({3: 1, 4: 3, 0: 8}, people=100)
    usual = fit(data, cluster="state", covariates=None)
    monkeypatch.setattr("jidid.reading.parquet.BATCH_ROWS", 1_101)
    data.to_parquet(tmp_path / "data.parquet")
    assert_same(fit(tmp_path / "data.parquet", cluster="state", covariates=None), usual)
