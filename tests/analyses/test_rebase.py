import numpy as np
import pandas as pd
import pytest
from common import PLAIN, assert_same, fit, noted, states

import jidid


@pytest.mark.parametrize(("how", "degree"), [("mean", 0), ("trend", 1)])
def test_each_cohort_loses_its_own_line(how, degree):
    data = states({2: 8, 6: 8, 0: 8}, periods=7, drift=0.1).query("time != 3")
    found = fit(data, covariates=None, placebo=True).rebase(how)
    means = data.groupby(["cohort", "time"])[["outcome", "treatment"]].mean()
    gap = means.loc[6] - means.loc[0]
    line = np.polyfit([1, 2, 4, 5], gap.loc[:5], degree)
    parts = gap.loc[6:] - np.vander([6, 7], degree + 1) @ line
    frame = found.to_frame().query("cohort == 6 and time >= 6")
    np.testing.assert_allclose(frame[["reduced_form", "first_stage"]], parts)
    np.testing.assert_allclose(frame["estimate"], parts["outcome"] / parts["treatment"])
    assert noted(found, "cohort 2")
    assert found.to_frame().query("cohort == 2")["estimate"].isna().all() == (how == "trend")
    assert f"rebased ({how})" in repr(found)


@pytest.mark.parametrize("inference", ["asymptotic", "small"])
def test_the_mean_is_a_fit_on_averaged_periods(inference):
    data = states({4: 6, 0: 9}, periods=4)
    early = data.query("2 <= time <= 3").groupby("unit", as_index=False).mean().assign(time=3)
    short = fit(pd.concat([early, data.query("time == 4")]), covariates=None, inference=inference)
    whole = fit(data, covariates=None, placebo=True, inference=inference)
    assert_same(whole.rebase("mean", window=(-2, None)).aggregate(), short.aggregate())


def test_efficient_is_the_residual_on_the_placebos(design, tmp_path):
    data, options = design
    result = fit(data, placebo=True, inference="asymptotic", **options)
    frame, parts = result.to_frame(), ("reduced_form", "first_stage")
    influence = np.hstack([result.influence(part) for part in parts])
    value, before = (
        frame[list(parts)].to_numpy().T.ravel(),
        np.tile(frame["status"] == "placebo", 2),
    )
    slopes = np.linalg.lstsq(influence[:, before], influence[:, ~before])[0]
    residual = influence[:, ~before] - influence[:, before] @ slopes

    result.save(tmp_path / "fit.json")
    found = jidid.load(tmp_path / "fit.json").rebase("efficient").to_frame()
    np.testing.assert_allclose(
        found[list(parts)].to_numpy().T.ravel(), value[~before] - value[before] @ slopes
    )
    errors = found[[f"{part}_se" for part in parts]].to_numpy().T.ravel()
    np.testing.assert_allclose(errors, np.linalg.norm(residual, axis=0) / len(residual))
    np.testing.assert_allclose(
        result.rebase("efficient").influence("first_stage"), residual[:, len(found) :], atol=1e-9
    )


@pytest.mark.parametrize("inference", ["auto", "asymptotic"])
def test_efficient_refuses_few_clusters_however_many_people(inference):
    data = states({4: 12, 0: 50}, people=40)
    result = fit(data, **PLAIN, cluster="state", placebo=True, inference=inference)
    with pytest.raises(jidid.InputError, match=r"too few clusters.*window="):
        result.rebase("efficient")
    assert result.rebase("efficient", window=(-2, -2)).aggregate("pooled").overall.se > 0


def test_groups_are_rebased_each_for_itself(panel):
    fits = fit(panel, by="group", placebo=True)
    for how in ("trend", "efficient"):
        assert_same(fits.rebase(how)[1], fits[1].rebase(how))
    with pytest.raises(jidid.InputError, match="placebo=True"):
        fit(panel).rebase("mean")
    with pytest.raises(jidid.InputError, match="been rebased"):
        fits.rebase("mean").rebase("trend")


def test_efficient_widens_its_errors_for_the_weights_that_it_fits():
    """Two placebos on 20 clusters to a side: 1 / (1 - 2 / 20) times the residual's error."""
    result = fit(states({4: 20, 0: 20}), **PLAIN, placebo=True)
    v = result.vcov("reduced_form").to_numpy()
    residual = v[2, 2] - v[2, :2] @ np.linalg.solve(v[:2, :2], v[:2, 2])
    assert result.rebase("efficient").to_frame()["se"][0] == pytest.approx(residual**0.5 / 0.9)


def test_a_trend_under_changing_controls_is_refused_with_advice_that_works():
    data = states({4: 10, 6: 10, 8: 10}, periods=8)
    trends = data["cohort"].map({4: 0.1, 6: 0.4, 8: 0.0}) * data["time"]
    exposed = data["time"] >= data["cohort"]
    data["outcome"] = trends + exposed + 1e-6 * data["outcome"]
    with pytest.raises(jidid.InputError, match=r"cohort 4 change.*control='never'.*leave out"):
        fit(data, **PLAIN, placebo=True, control="notyet").rebase("trend")
    advised = fit(data[data["time"] < 8], **PLAIN, placebo=True, control="never").rebase("trend")
    np.testing.assert_allclose(advised.aggregate().to_frame()["estimate"], 1, atol=1e-4)
    steady = fit(data[data["cohort"] > 4], **PLAIN, placebo=True, control="notyet").rebase("trend")
    np.testing.assert_allclose(steady.aggregate().to_frame()["estimate"], 1, atol=1e-4)


@pytest.mark.parametrize("inference", ["asymptotic", "small"])
def test_the_pretest_of_a_detrended_fit_tests_no_rounding_error(inference):
    """Cohort 3's line passes through its one placebo, so the test is cohort 6's alone."""
    data = states({3: 40, 6: 40, 0: 40}, periods=6, drift=0.2)
    found, expected = (
        fit(each, **PLAIN, placebo=True, inference=inference).rebase("trend")
        for each in (data, data[data["cohort"] != 3])
    )
    assert found.to_frame().loc[0, ["reduced_form", "reduced_form_se"]].tolist() == [0, 0]
    p_values = [each.pretest()["p_value"].iloc[0] for each in (found, expected)]
    assert p_values[0] == pytest.approx(p_values[1], rel=0.05) and p_values[0] > 0.01


def test_leaving_one_out_does_not_bring_back_a_cohort_without_a_trend():
    data = states({2: 5, 5: 5, 0: 6}, periods=6, drift=0.3)
    found = fit(data, covariates=None, placebo=True).rebase("trend").leave_one_out("pooled")
    refitted = fit(data[data["unit"] != 15], covariates=None, placebo=True).rebase("trend")
    assert found.to_frame()["estimate"][15] == pytest.approx(
        refitted.aggregate("pooled").overall[0]
    )


def test_a_trend_over_units_that_leave_gets_a_note(panel):
    leaving = panel[(panel["time"] < 4) | (panel["unit"] % 2 == 0)]
    assert noted(fit(leaving, placebo=True).rebase("trend"), "rather different units")
    assert not noted(fit(panel, placebo=True).rebase("trend"), "rather different units")
