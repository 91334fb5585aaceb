import numpy as np
import oracle
import pandas as pd
from common import assert_same, fit, noted, seeds
from hypothesis import given


@given(seeds)
def test_integer_weights_are_repeated_rows(cross, seed):
    cross["w"] = np.random.default_rng(seed).integers(0, 4, len(cross))
    repeated = fit(cross.loc[cross.index.repeat(cross["w"])], unit=None, cluster="unit")
    weighted = fit(cross, unit=None, weights="w")
    assert_same(repeated, weighted)
    assert_same(repeated.aggregate(), weighted.aggregate())


def test_gaps_and_covariates_that_vary(panel):
    rng = np.random.default_rng(0)
    panel["z"] += rng.standard_normal(len(panel))
    panel["w"] *= rng.uniform(0.5, 2, len(panel))
    panel.loc[rng.random(len(panel)) < 0.05, "treatment"] = np.nan
    gappy = panel.sample(frac=0.9, random_state=0)
    result, usable = fit(gappy, weights="w", control="notyet"), gappy.dropna()
    frame = result.to_frame()
    expected = oracle.cells(usable, frame, unit="unit", w=usable["w"], control="notyet")
    np.testing.assert_allclose(frame[["reduced_form", "first_stage"]], expected, rtol=1e-8)
    assert result.check_influence() < 1e-8
    assert noted(result, "vary within units: w, z")
    assert result.sample["rows"].sum() == len(gappy)
    assert result.sample.loc["missing treatment", "rows"] == gappy["treatment"].isna().sum()
    alone = usable.groupby("unit").size() == 1
    assert result.sample.loc["in no cell", "units"] >= alone.sum() > 0


def test_complete_and_pooled(panel):
    assert_same(fit(panel, unbalanced="complete"), fit(panel))
    gappy = panel.sample(frac=0.9, random_state=0)
    whole = gappy[gappy.groupby("unit")["time"].transform("size") == 4]
    complete = fit(gappy, unbalanced="complete")
    assert_same(complete.aggregate(), fit(whole).aggregate())
    assert complete.sample["rows"].to_dict() == {
        "used": len(whole),
        "not seen in every period": len(gappy) - len(whole),
    }
    assert_same(fit(gappy, unbalanced="pooled"), fit(gappy, unit=None, cluster="unit"))
    firsts = {fit(gappy, unbalanced=u).to_frame()["se"][0] for u in ("pairs", "complete", "pooled")}
    assert len(firsts) == 3


def test_rows_are_filtered_before_the_design_is_validated(panel):
    extra = panel[:2].assign(cohort=99, outcome=np.nan)
    assert_same(fit(pd.concat([panel, extra])), fit(panel))
