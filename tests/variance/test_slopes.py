"""The correction takes its leverage from the formula, so a slope on a dose gets CR2."""

import numpy as np
import pandas as pd
import pytest
from common import noted

import jidid
from jidid.estimands import EVERYONE, Regression

CALL = {"outcome": "y", "time": "t", "cohort": "e", "unit": "id"}


class FromMoments(jidid.Estimand):
    columns = ("dose",)

    def formula(self, cell):
        z, y = cell.value("dose", "now"), cell.change("outcome")
        zy, zz, z, y = map(cell.mean, (z * y, z * z, z, y))
        return (zy - z * y) / (zz - z**2)


class PartiallyLinear(jidid.Estimand):
    columns = ("dose",)

    def nuisances(self):
        return [Regression("dose"), Regression("outcome")]

    def formula(self, cell):
        z = cell.value("dose", "now") - cell.predict("dose", "now", EVERYONE)
        y = cell.change("outcome") - cell.predicted_change("outcome", EVERYONE)
        return cell.mean(z * y) / cell.mean(z * z)


def draw(exposed=25, controls=15, seed=3, spread=1.0):
    rng, count = np.random.default_rng(seed), exposed + controls
    on = np.arange(count) < exposed
    units = pd.DataFrame({"id": np.arange(count), "e": 2 * on, "x": rng.normal(size=count)})
    units["dose"] = rng.lognormal(0, spread, count) * on
    return units.assign(y=units["dose"] + rng.normal(size=count))


def fit(units, method, **options):
    data = pd.concat([units.assign(t=1, y=0.0), units.assign(t=2)])
    return jidid.estimate(data, method=method, **CALL, **options)


def cr2(units, regressors):
    """Bell and McCaffrey's standard error and df of the dose's coefficient."""
    x = np.column_stack([units["dose"], np.ones(len(units)), units[regressors]])
    annihilator = np.eye(len(x)) - x @ np.linalg.pinv(x)
    adjusted = np.linalg.pinv(x)[0] / np.sqrt(np.diag(annihilator))
    roots = np.linalg.eigvalsh(adjusted[:, None] * annihilator * adjusted)
    se = np.linalg.norm(adjusted * (annihilator @ units["y"]))
    return se, roots.sum() ** 2 / (roots**2).sum()


@pytest.mark.parametrize(
    ("method", "regressors"),
    [(FromMoments(), []), (PartiallyLinear(), []), (PartiallyLinear(), ["x"])],
    ids=["moments", "residuals", "covariate"],
)
def test_a_slope_has_the_standard_error_and_df_of_cr2(method, regressors):
    units = draw()
    cell = fit(units, method, covariates=regressors or None).to_frame().iloc[0]
    se, df = cr2(units, regressors)
    assert df < 15
    np.testing.assert_allclose(cell[["se", "df"]].astype(float), [se, df], rtol=1e-6)


def test_the_state_with_most_of_the_leverage_keeps_its_own_residual():
    """If effects differ it is the noisiest state, so the others' noise cannot stand in for its."""
    units = draw()
    units.loc[0, "dose"] = 40.0
    centred = units["dose"] - units["dose"].mean()
    assert centred[0] ** 2 > 0.85 * (centred**2).sum()
    cell = fit(units, FromMoments()).to_frame().iloc[0]
    np.testing.assert_allclose(cell[["se", "df"]].astype(float), cr2(units, []), rtol=1e-6)


def test_one_dosed_state_borrows_the_noise_of_the_others():
    units = draw(exposed=1, controls=12)
    result = fit(units, FromMoments())
    expected = units["y"][1:].std() * (1 + 1 / 12) ** 0.5 / units["dose"][0]
    assert result.to_frame()["se"][0] == pytest.approx(expected, rel=1e-6)
    assert noted(result, "about as noisy")


def test_a_dose_that_varies_within_clusters_leaves_each_its_degree_of_freedom():
    units = draw(exposed=600, controls=200, spread=0.3).assign(state=lambda d: d["id"] % 10)
    units["dose"] = np.random.default_rng(0).normal(size=len(units))
    small, plain = (
        fit(units, FromMoments(), cluster="state", inference=inference).to_frame().iloc[0]
        for inference in ("small", "asymptotic")
    )
    assert 6 < small["df"] < 11 and 1 < small["se"] / plain["se"] < 1.12


def test_the_units_of_the_dose_do_not_matter_beside_a_large_arm():
    units = draw(exposed=12, controls=1500)
    usual, scaled = (
        fit(units.assign(dose=units["dose"] * scale), FromMoments()).to_frame().iloc[0]
        for scale in (1, 1e4)
    )
    assert (scaled["se"] * 1e4, scaled["df"]) == pytest.approx((usual["se"], usual["df"]))
    assert (usual["se"], usual["df"]) == pytest.approx(cr2(units, []), rel=0.02)
