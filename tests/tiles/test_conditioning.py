"""Any basis of one span gives one fit. Centred powers, which need no help, are the reference."""

import numpy as np
import pytest
from common import assert_same, fit, noted, solution_of

import jidid
from jidid.design.columns.dependence import DOUBLE_ROUNDING, SINGLE_ROUNDING, rounding_of


def powers(x, degree=4):
    return " + ".join(f"I({x}**{k})" for k in range(1, degree + 1))


RAW, CENTRED = powers("born"), powers("((born - 1970) / 10)")


def with_years(data):
    return data.assign(born=1950 + data["state"], region=data["unit"] % 3)


def preconditioner(result):
    return solution_of(result).tiling.splits[0].encoding.preconditioners.get(0)


@pytest.mark.parametrize("offset", [-1925, 0, 0.37])
def test_raw_powers_fit_as_centred_ones_do(design, offset):
    data, options = with_years(design[0]), design[1]
    raw = fit(data.assign(born=data["born"] + offset), covariates=RAW, **options)
    assert_same(raw, fit(data, covariates=CENTRED, **options), 1e-6)
    assert not noted(raw, "redundant")


def test_a_well_conditioned_design_is_held_as_it_is(panel):
    assert preconditioner(fit(panel, covariates="x + state + I(state**2)")) is None


def test_a_small_difference_between_two_columns_is_a_covariate(panel):
    assert_same(fit(panel.assign(z=panel["x"] + 1e-9 * panel["z"])), fit(panel), 1e-6)


@pytest.mark.parametrize(
    "stored",
    [
        lambda z: z,
        lambda z: z.astype("f4"),
        lambda z: z.astype("f4").astype(str).astype(float),
        lambda z: z.map("{:.10g}".format).astype(float),
    ],
)
@pytest.mark.parametrize("covariates", [["x", "z"], ["z", "x"]])
def test_a_rounded_copy_is_still_redundant(panel, stored, covariates):
    result = fit(panel.assign(z=stored(0.7 * panel["x"] + 1)), covariates=covariates)
    assert noted(result, f"dropped: {covariates[1]}")
    assert_same(result, fit(panel, covariates=["x"]), 1e-5)


def test_a_redundant_column_after_raw_powers(panel):
    data = with_years(panel)
    result = fit(data, covariates=f"{RAW} + I((born - 1970)**4)")
    assert noted(result, "dropped: I((born - 1970) ** 4).")
    assert_same(result, fit(data, covariates=CENTRED), 1e-6)


def test_one_outlier_does_not_choose_the_basis(panel):
    panel["pay"] = np.exp(panel["z"] / 2)
    panel.loc[panel["unit"].isin(panel.query("cohort == 4")["unit"].unique()[:5]), "pay"] = 1e5
    options = {"covariates": powers("pay"), "method": "reg"}
    found = fit(panel, **options).to_frame().query("cohort < 4")
    expected = fit(panel.query("cohort < 4"), **options).to_frame()
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-8)


def test_each_subgroup_has_a_basis_of_its_own(panel):
    panel["old"] = panel["unit"] % 2
    panel["age"] = 20 + 60 * panel["old"] + panel["state"] % 8
    panel["own"] = panel["state"] % 8 - 4
    found, expected = (fit(panel, covariates=powers(x), by="old") for x in ("age", "own"))
    assert_same(found, expected, 1e-7)


def test_a_true_failure_names_its_columns(panel):
    data = with_years(panel)
    data["sum"] = data["x"] + data["z"] * np.where(data["cohort"] == 3, data["z"], 1)
    statuses = fit(data, covariates=["x", "w", "z", "count", "sum"]).to_frame()["status"]
    assert set(statuses) == {"ok", "collinear covariates among the controls: x, z, sum"}
    data["born"] = data["born"].where(data["cohort"] > 0, 1950 + 15 * data["region"])
    (status,) = set(fit(data, covariates=f"x + {powers('born', 3)}").to_frame()["status"])
    assert status.endswith("controls: I(born ** 1), I(born ** 2), I(born ** 3)")


def test_balance_is_of_the_users_own_columns(panel):
    data = with_years(panel)
    found = fit(data, covariates=RAW).balance().iloc[:4]
    own = data.query("time == 1 and cohort in (0, 2)")
    for k, before in enumerate(found["before"], 1):
        sides = (own["born"].astype(float) ** k).groupby(own["cohort"])
        difference = sides.mean().diff().iloc[1] / sides.var(ddof=0).mean() ** 0.5
        assert before == pytest.approx(difference, rel=1e-8)


def test_rounding_shows_in_a_columns_values():
    x = np.random.default_rng(0).uniform(1, 9, 200)
    assert rounding_of(x) == rounding_of(1990 + x.round() / 2) == DOUBLE_ROUNDING
    assert rounding_of(x.astype("f4").astype(float)) == SINGLE_ROUNDING
    assert rounding_of(x.round(7)) == pytest.approx(1e-7)
    assert rounding_of((1990 + x.round()) ** 4) == 0


def test_a_glm_of_raw_powers():
    rng = np.random.default_rng(0)
    year, degrees = rng.integers(1950, 1990, 240)[:, None], np.arange(1, 5)
    centred, y = ((year - 1970) / 10) ** degrees, rng.normal(size=240)
    design = np.c_[np.ones(240), centred]
    expected = design @ np.linalg.lstsq(design, y)[0]
    raw = year.astype(float) ** degrees
    np.testing.assert_allclose(jidid.GLM.fit(raw, y).predict(raw), expected, atol=1e-6)
    line = centred[:, :1] / 3
    copies = np.c_[line, (0.7 * line).astype("f4"), np.full(240, 0.1), 2 * line]
    expected = np.polyval(np.polyfit(line[:, 0], y, 1), line[:, 0])
    np.testing.assert_allclose(jidid.GLM.fit(copies, y).predict(copies), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize("form", ["C(region) * ({})", "C(region) + C(region):({})"])
def test_powers_by_category_in_any_batches(design, streamed, form):
    data, options = with_years(design[0]), design[1] | {"method": "reg", "cluster": "state"}
    # One level is rare, and in one subgroup. In a panel, some units move between the others.
    data["region"] = np.where(data["unit"] % 8 == 0, 3, data["region"])
    data.loc[(data["region"] == 1) & (data["time"] > 2) & (data["unit"] % 5 == 0), "region"] = 2
    options |= {"by": "half"}
    data = data.assign(half=data["unit"] % 2).sort_values(["half", "unit"])
    expected = fit(data, covariates=form.format(CENTRED), **options)
    for table in (data, streamed(data)):
        found = fit(table, covariates=form.format(RAW), **options)
        assert found.to_frame()["status"].equals(expected.to_frame()["status"])
        assert_same(found, expected, 1e-5)


@pytest.mark.slow
@pytest.mark.guard
def test_raw_powers_in_calls_that_return_to_the_rows(panel):
    data, options = with_years(panel), {"method": "improved", "treatment_model": "logit"}
    raw, centred = (fit(data, covariates=each, **options) for each in (RAW, CENTRED))
    assert_same(raw, centred, 1e-6)
    assert raw.check_influence() < 1e-7
    assert_same(raw.bootstrap(16), centred.bootstrap(16), 1e-6)


@pytest.mark.slow
@pytest.mark.guard
def test_a_projection_on_raw_powers(panel):
    result = fit(with_years(panel), covariates=CENTRED, inference="asymptotic", horizon=(0, 0))
    raw, centred = result.heterogeneity(RAW), result.heterogeneity(CENTRED)
    top, expected = (each.to_frame()[["estimate", "se"]].iloc[4] for each in (raw, centred))
    np.testing.assert_allclose(top * 1e4, expected, rtol=1e-4)
    assert raw.test_slopes().df == 4
    assert raw.test_slopes().p_value == pytest.approx(centred.test_slopes().p_value, rel=1e-4)


@pytest.mark.slow
def test_a_learner_sees_the_users_own_columns(panel):
    from sklearn.dummy import DummyRegressor

    seen = []

    class Recording(DummyRegressor):
        def fit(self, x, y, sample_weight=None):
            seen.append(x)
            return super().fit(x, y, sample_weight)

    formula = f"C(region) + C(region):({powers('born', 3)})"
    options = {"method": "dml", "outcome_model": Recording()}
    assert preconditioner(fit(with_years(panel), covariates=formula, **options)) is not None
    x = np.vstack(seen)
    born = x[:, 3:6].sum(1, keepdims=True)
    assert set(born[:, 0]) == set(range(1950, 1990))
    expected = np.hstack([x[:, :3] * born**k for k in (1, 2, 3)])
    np.testing.assert_allclose(x[:, 3:], expected, rtol=1e-14)


def test_changes_in_raw_powers(panel):
    panel["pay"] = 500 + panel["z"] + np.random.default_rng(0).standard_normal(len(panel))
    raw, centred = (
        fit(panel, covariates=[f"change({x}**{k})" for k in (1, 2, 3)])
        for x in ("pay", "(pay - 500)")
    )
    assert_same(raw, centred, 1e-6)


@pytest.mark.slow
def test_raw_powers_and_a_change_where_the_instrument_reverses(panel):
    data, rng = with_years(panel), np.random.default_rng(0)
    back = (data["time"] == 4) & (data["cohort"] == 2)
    data["on"] = 1 * ((data["cohort"] > 0) & (data["time"] >= data["cohort"]) & ~back)
    data["rare"] = rng.normal(size=len(data)) * (rng.random(len(data)) < 0.02)
    options = {"cohort": None, "instrument": "on", "moves": "all", "method": "reg"}
    raw, centred = (fit(data, covariates=f"{f} + change(rare)", **options) for f in (RAW, CENTRED))
    assert_same(raw, centred, 1e-6)
