import numpy as np
import pandas as pd
import pytest
from common import PLAIN, fit, noted, states

import jidid


def by_dummies(data, effects):
    """Two-stage least squares, with its clustered sandwich."""
    dummies = np.hstack(
        [pd.get_dummies(data[effects]), pd.get_dummies(data["time"], drop_first=True)]
    )
    exposure = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    x, z = (
        np.column_stack([first, dummies]).astype(float) for first in (data["treatment"], exposure)
    )
    z *= data[["w"]].to_numpy()
    bread = np.linalg.inv(z.T @ x)
    beta = bread @ z.T @ data["outcome"]
    scores = (z @ bread[0] * (data["outcome"] - x @ beta)).groupby(data["state"]).sum()
    return beta[0], np.linalg.norm(scores)


@pytest.mark.parametrize("gaps", [False, True])
def test_it_is_two_stage_least_squares(design, gaps):
    data, options = design
    data = data.query("unit < 400") if options["unit"] else data
    if gaps:
        data = data.sample(frac=0.8, random_state=0).assign(
            w=lambda own: own["w"] * own["time"] ** own["group"]
        )
    found = fit(data, weights="w", cluster="state", inference="asymptotic", **options).twfe()
    np.testing.assert_allclose(
        [found.estimate, found.se], by_dummies(data, options["unit"] or "cohort")
    )
    assert noted(found, "no covariates")
    assert (
        (found.decomposition is None)
        == noted(found, "needs balance")
        == (gaps or not options["unit"])
    )
    assert found.plot().get_ylabel() == "LATT of treatment on outcome"


@pytest.mark.parametrize("unit", ["unit", None])
def test_the_comparisons_add_up(unit):
    data = states({2: 5, 4: 7, 5: 3, 0: 4}, periods=6)
    data["treatment"] *= np.where(data["cohort"] == 2, data["time"], 1)
    found = fit(data, covariates=None, unit=unit).twfe()
    table = found.decomposition
    assert table["weight"].sum() == pytest.approx(1)
    assert table["weight"] @ table["estimate"] == pytest.approx(found.estimate)
    assert table["kind"].value_counts().tolist() == [3, 3, 3]
    assert set(table.query("weight < 0")["kind"]) == {"already exposed"}
    assert "Negative weights: 2 of 9" in repr(found)

    window = data.query("time >= 2")
    means = window.groupby(["cohort", window["time"] >= 4])[["outcome", "treatment"]].mean()
    top, bottom = (means.loc[4] - means.loc[2]).diff().iloc[1]
    assert table.query("exposed == 4 and control == 2")["estimate"].item() == pytest.approx(
        top / bottom
    )


@pytest.mark.parametrize("exposed", [1, 6])
def test_few_clusters_get_the_fits_own_correction(exposed):
    result = fit(states({4: exposed, 0: 12}, periods=6), covariates=None, placebo=True)
    columns = ["estimate", "se", "first_stage_se"]
    found, same = result.twfe().to_frame(), result.rebase("mean").aggregate("pooled").to_frame()
    np.testing.assert_allclose(found[columns], same[columns])
    assert found["df"][0] == pytest.approx(same["df"][0], rel=1e-6)


def test_it_needs_the_rows_and_the_usual_estimand(panel, tmp_path):
    fit(panel, **PLAIN).save(tmp_path / "fit.json")
    with pytest.raises(jidid.InputError, match="needs the rows"):
        jidid.load(tmp_path / "fit.json").twfe()
    with pytest.raises(jidid.InputError, match="method='dr'"):
        fit(panel, method=jidid.estimands.ComplierMeans(["x"]))["x"].twfe()
