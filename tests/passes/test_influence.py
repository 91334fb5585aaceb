import numpy as np
import oracle
import pytest
from common import fit

from jidid.passes import totals


def test_the_gateaux_check_sees_a_missing_fit_effect(panel, monkeypatch):
    monkeypatch.setattr(totals, "through_fit", lambda sensitivity, _: 0 * sensitivity)
    assert fit(panel).check_influence() > 1e-3


def test_clustered_covariance_sums_the_influence(design):
    data, unit = design
    result = fit(data, cluster="state", weights="w", inference="asymptotic", **unit)
    influence = result.influence()
    sums = influence.groupby(data.groupby("unit")["state"].first().to_numpy()).sum().to_numpy()
    np.testing.assert_allclose(result.vcov(), sums.T @ sums / len(influence) ** 2, atol=1e-12)
    np.testing.assert_allclose(np.diag(result.vcov()), result.to_frame()["se"] ** 2)


def test_eif_is_the_papers_formula(panel):
    wide = panel[panel.cohort.isin([0, 2])].pivot(index="unit", columns="time")
    x = np.column_stack([np.ones(len(wide)), wide.x[1], wide.z[1]])
    d = (wide.cohort[1] == 2).to_numpy(float)
    odds = (1 - d) * np.exp(x @ oracle.glm(x, d, np.ones(len(d)), "logit"))
    change = (wide.outcome[3] - wide.outcome[1]).to_numpy()
    residual = change - x @ oracle.glm(x, change, 1 - d, "linear")
    influence = sum(
        sign * w / w.mean() * (residual - np.average(residual, weights=w))
        for sign, w in ((1, d), (-1, odds))
    )
    se = fit(panel, variance="eif").to_frame()["reduced_form_se"][1]
    assert se == pytest.approx(np.linalg.norm(influence) / len(d), rel=1e-9)


def test_a_huge_outcome_leaves_alone_the_cells_that_never_read_it(design):
    data, layout = design
    row = data.index[(data["cohort"] == 0) & (data["time"] == data["time"].max())][0]
    usual = fit(data, **layout).to_frame()
    data.loc[row, "outcome"] = 1e16
    found = fit(data, **layout, inference="asymptotic").to_frame()
    apart = usual["time"] < data["time"].max()
    np.testing.assert_allclose(found["estimate"][apart], usual["estimate"][apart], rtol=1e-9)
    assert (found["reduced_form_se"] > 0).all()
