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
