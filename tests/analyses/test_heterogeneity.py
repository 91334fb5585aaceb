from functools import partial

import numpy as np
import pytest
from common import fit, noted, solution_of, states

import jidid

ASYMPTOTIC = {"inference": "asymptotic"}


@pytest.mark.parametrize(
    "options", [{}, {"treatment": None}, {"cluster": "state", "weights": "w", **ASYMPTOTIC}]
)
def test_the_intercept_alone_is_the_pooled_ratio(panel, options):
    result = fit(panel, **options)
    columns = ["estimate", "se", "df"]
    np.testing.assert_allclose(
        result.heterogeneity("1").to_frame()[columns],
        result.aggregate("pooled").to_frame()[columns],
        rtol=1e-6,
    )


@pytest.mark.slow
@pytest.mark.guard
def test_saturated_in_one_cell_it_equals_by(design):
    data, options = design
    data = data.query("cohort in (0, 2) and time <= 2").assign(
        group=lambda own: own["group"].map({0: "a", 1: "b"})
    )
    found = fit(data, covariates=None, **options, **ASYMPTOTIC).heterogeneity("group")
    fits = fit(data, covariates=None, by="group", **options, **ASYMPTOTIC)
    expected = [
        each.to_frame()[["estimate", "se"]].iloc[0]
        for each in (fits["a"], fits.difference("b", "a"))
    ]
    np.testing.assert_allclose(found.to_frame()[["estimate", "se"]], expected, rtol=1e-6)
    assert found.to_frame()["term"].tolist() == ["Intercept", "group[b]"]
    assert found.test_slopes().p_value == pytest.approx(fits.test_equal().p_value, rel=1e-5)
    assert noted(found, "does not adjust for 'group'")


@pytest.mark.slow
@pytest.mark.guard
def test_it_finds_a_known_slope_on_any_scale(panel, streamed):
    panel["outcome"] = panel["treatment"] * (1 + 2 * panel["z"] - panel["group"])
    panel["born"] = 1980 + 10 * panel["z"]
    for data in (panel, streamed(panel)):
        result = fit(data, covariates="born*C(group) + I(born**2)*C(group)", horizon=(0, 0))
        assert solution_of(result).tiling.on_disk == (data is not panel)
        found = result.heterogeneity("born + C(group) + I(2 * born)")
        frame = found.to_frame()
        assert (np.abs(frame["estimate"] - [1 - 396, 0.2, -1]) < 3 * frame["se"]).all()
        assert found.test_slopes().p_value < 1e-6 and noted(found, "redundant terms")


def test_its_error_is_the_derivative_in_the_weights(panel):
    def slopes(weights):
        result = fit(panel.assign(w=weights), weights="w", cluster="cut", **ASYMPTOTIC)
        return result.heterogeneity("x").to_frame()

    panel["cut"] = panel["unit"] % 3
    moved = [
        [slopes(1 + step * (panel["cut"] == at))["estimate"] for step in (1e-3, -1e-3)]
        for at in range(3)
    ]
    derivatives = np.diff(moved, axis=1)[:, 0] / 2e-3
    np.testing.assert_allclose(slopes(1.0)["se"], np.linalg.norm(derivatives, axis=0), rtol=1e-4)


def test_a_group_or_an_outcome_has_its_own(panel):
    found = fit(panel, outcome=["count", "outcome"], by="group", **ASYMPTOTIC)["outcome", 1]
    own = fit(panel.query("group == 1"), **ASYMPTOTIC)
    for call in (lambda each: each.heterogeneity("x"), lambda each: each.twfe()):
        np.testing.assert_allclose(
            *(call(each).to_frame()[["estimate", "se"]] for each in (found, own)), rtol=1e-6
        )


def test_refusals(panel):
    result = fit(panel.assign(kind=np.where(panel["cohort"] == 0, panel["fold"], 1)), placebo=True)
    for call, message in [
        (lambda: result.heterogeneity("ag"), "no column 'ag'"),
        (lambda: result.heterogeneity("C(kind)"), "does not vary among the compliers"),
        (lambda: result.heterogeneity("C(state)"), "takes 30"),
        (lambda: result.rebase("mean").heterogeneity("x"), "before rebase"),
    ]:
        with pytest.raises(jidid.InputError, match=message):
            call()


def test_cross_fitting_keeps_the_fits_folds(cross):
    result = fit(cross, unit=None, method="dml", **ASYMPTOTIC)
    found = result.heterogeneity("1").to_frame().iloc[0]
    assert (found["estimate"], found["se"]) == pytest.approx(result.aggregate("pooled").overall[:2])


@pytest.mark.slow
@pytest.mark.guard
def test_in_a_monte_carlo_each_replication_has_its_own():
    def projected(result):
        return result[1].heterogeneity("x").to_frame()

    draw = partial(jidid.simulate.staggered, 1500, periods=4, shift=2.0, group=True)
    call = {"unit": "unit", "covariates": ["x"], "by": "group"}
    found = jidid.simulate.monte_carlo(draw, {"dr": call}, replications=2, summary=projected)
    np.testing.assert_allclose(
        found["estimate"][2:], projected(fit(draw(seed=1), **call))["estimate"], rtol=1e-6
    )


@pytest.mark.parametrize("unit", ["unit", None])
@pytest.mark.slow
@pytest.mark.guard
def test_its_levels_are_those_of_the_fits_own_rows(unit):
    data = states({1: 20, 3: 60, 0: 60}).assign(group=lambda each: each["unit"] % 2)
    outside = (data["cohort"] == 1) | (data["group"] == 0)
    data["school"] = np.where(data["unit"] // 2 % 2, "mid", "top")
    data.loc[outside & (data["unit"] % 3 == 0), "school"] = "low"
    part = fit(data, unit=unit, covariates=None, by="group")[1]
    found, expected = (
        each.heterogeneity("school").to_frame()
        for each in (part, fit(data[~outside], unit=unit, covariates=None))
    )
    assert found["term"].tolist() == ["Intercept", "school[top]"]
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)


def test_it_takes_a_bootstraps_own_draws(panel):
    boot = fit(panel).bootstrap(16, seed=5)
    top, bottom = boot.aggregate("pooled")._sides()
    errors = (top.draws - top.value / bottom.value * bottom.draws) / bottom.value
    spread = np.ptp(np.quantile(errors, [0.25, 0.75], method="inverted_cdf"))
    assert boot.heterogeneity("1").to_frame()["se"][0] == pytest.approx(spread / 1.3489795)
