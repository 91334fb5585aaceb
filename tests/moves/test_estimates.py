"""Doses, steps and reversals, against the definitions."""

import moves_oracle
import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit, noted
from moves_oracle import CALL, taxes
from oracle import derivative

import jidid

GUARD = [pytest.mark.slow, pytest.mark.guard]
SIDES = ["reduced_form", "first_stage"]


def estimate(data, **options):
    usual = {"covariates": ["x"], "weights": "w", "moves": "all", "control": "notyet"}
    return jidid.estimate(data, **CALL | usual | {"inference": "asymptotic"} | options)


def survey(data, **options):
    return estimate(data, **{"unit": None, "instrument_by": "state"} | options)


def with_gaps(data, share=0.08):
    return data[np.random.default_rng(1).random(len(data)) > share]


@pytest.mark.parametrize("control", ["never", "notyet", "dose"])
@pytest.mark.parametrize("moves", ["first", "all"])
def test_cells_and_their_pooled_ratio_follow_the_definitions(moves, control):
    data = with_gaps(taxes(600, 1))
    result = estimate(data, moves=moves, control=control, placebo=True)
    frame, table = result.to_frame(), moves_oracle.wide(data)
    assert set(frame["status"]) == {"ok", "placebo"}
    w = data.groupby("unit")["w"].first().to_numpy()
    found = moves_oracle.cells(table, frame, w, moves, control)
    np.testing.assert_allclose(frame[SIDES], found[:, :2], rtol=1e-7, atol=1e-9)

    for row in frame.itertuples():
        cell = int(row.cohort) - 1, int(row.time) - 1
        exposed, controls, dose = moves_oracle.roles(table["tax"], *cell, moves, control)
        counts = [(exposed & (dose > 0)).sum(), (exposed & (dose < 0)).sum(), controls.sum()]
        assert [row.n_up, row.n_down, row.n_control] == counts
        assert row.mean_move == pytest.approx(np.average(np.abs(dose), weights=w * exposed))

    def pooled(weights):
        top, bottom, size = moves_oracle.cells(
            table, frame.query("time >= cohort"), weights, moves, control
        ).T
        return size @ top / (size @ bottom)

    aggregate = result.aggregate("pooled")
    assert aggregate.overall.estimate == pytest.approx(pooled(w), rel=1e-8)
    # The influence of the cells' weights counts, and each unit's episodes are one draw.
    influence = jidid.analyses.diagnostics.unit_influence(result._record, aggregate._estimates())
    direction = pd.Series(np.random.default_rng(0).standard_normal(len(w)), data["unit"].unique())
    moved = direction[influence[1]] @ influence[0][:, 0] / len(influence[1])
    assert moved == pytest.approx(derivative(pooled, w, direction.to_numpy()), rel=1e-5)
    assert aggregate.overall.se == pytest.approx(np.linalg.norm(influence[0]) / len(influence[1]))


def test_one_dose_is_two_stage_least_squares():
    data = taxes(600, 1).query("time <= 2")
    found = estimate(data, moves=None, control="dose", covariates=None, cluster="state")
    overall = found.aggregate("pooled").overall
    np.testing.assert_allclose([overall.estimate, overall.se], moves_oracle.two_way(data, "unit"))
    assert found.check_influence() < 1e-8


@pytest.mark.parametrize("control", ["notyet", "dose"])
@pytest.mark.slow
@pytest.mark.guard
def test_cross_sections_equal_the_panel_of_their_groups(control):
    data = with_gaps(taxes(), 0.3)
    data = data[(data["state"] % 7 > 0) | (data["time"] != 1 + data["state"] % 5)]
    sums = data.assign(y=data["y"] * data["w"], d=data["d"] * data["w"])
    means = sums.groupby(["state", "time", "tax"], as_index=False)[["y", "d", "w"]].sum()
    means[["y", "d"]] /= means[["w"]].to_numpy()
    means["w"] = 1 / (1 / means["w"]).groupby(means["state"]).transform("mean")
    options = {"control": control, "covariates": None, "placebo": True, "method": "dr"}
    found, expected = survey(data, **options), estimate(means, unit="state", **options)
    assert_same(found, expected, 1e-7)
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"), 1e-7)
    assert (
        found.sample["moves"].to_dict().items()
        >= {"used": expected.sample["moves"]["used"]}.items()
    )
    assert "state effects" in found.to_text()


@pytest.mark.parametrize("make", [estimate, survey])
def test_twfe_takes_the_instrument_as_it_is(make):
    data = with_gaps(taxes(people=5))
    found = make(data, cluster="state").twfe()
    expected = moves_oracle.two_way(data, "unit" if make is estimate else "state")
    np.testing.assert_allclose([found.estimate, found.se], expected, rtol=1e-8)
    assert found.sample["rows"].to_dict() == {"used": len(data)} and found.decomposition is None


def dosed(dose):
    """The fit of two periods in which each state gets its dose, and the outcome's changes."""
    data = taxes(len(dose), 1).query("time <= 2")
    tax = dose[data["state"]] * (data["time"] - 1)
    data = data.assign(y=data["y"] + 2 * tax, tax=tax)
    plain = {"covariates": None, "treatment": None, "weights": None, "inference": "small"}
    result = estimate(data, moves=None, control="dose", **plain)
    return result, data.groupby("state")["y"].diff().dropna().to_numpy()


def test_twfe_allows_for_a_few_large_doses():
    """Over two periods it is the changes' regression on the dose, which has a CR2 by hand."""
    dose = np.random.default_rng(0).lognormal(0, 1, 40)
    result, change = dosed(dose)

    def cr2(x, y):
        annihilator = np.eye(len(x)) - x @ np.linalg.pinv(x)
        adjusted = np.linalg.pinv(x)[0] / np.sqrt(np.diag(annihilator))
        roots = np.linalg.eigvalsh(adjusted[:, None] * annihilator * adjusted)
        se = np.linalg.norm(adjusted * (annihilator @ y))
        return [np.linalg.pinv(x)[0] @ y, se, roots.sum() ** 2 / (roots**2).sum()]

    found = result.twfe().to_frame()[["estimate", "se", "df"]].to_numpy()[0]
    centred = cr2((dose - dose.mean())[:, None], change - change.mean())
    np.testing.assert_allclose(found, centred, rtol=1e-6)
    # The period effect's own leverage, 1 / 40, is left out.
    np.testing.assert_allclose(found, cr2(np.vander(dose, 2), change), rtol=2 / 40)
    assert found[2] < 10 and not noted(result.twfe(), "borrow")


def test_a_dose_that_borrows_for_its_leverage_says_so():
    result, change = dosed(np.append(np.linspace(1, 1.1, 39), 31))
    assert noted(result, "In cohort 2, a few clusters have so much leverage")
    assert not noted(result, "single cluster")
    regression = result.twfe()
    assert noted(regression, "leverage in this regression") and not noted(regression, "cohort 2")
    # The line all but passes through the last state, whose noise is as large as the others'.
    assert regression.se == pytest.approx(change[:-1].std() / 30, rel=0.1)


def test_the_papers_instrument_is_the_papers_design(panel):
    expected = fit(panel, control="notyet")
    for moves in (None, "all"):
        found = fit(
            panel,
            cohort=None,
            instrument="(cohort > 0) * (time >= cohort)",
            moves=moves,
            control="notyet",
        )
        pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), check_exact=True)
    # Twice the instrument is read by its moves, and must come to the same.
    doubled = fit(
        panel, cohort=None, instrument="2 * (cohort > 0) * (time >= cohort)", control="notyet"
    )
    assert_same(doubled, expected)
    assert_same(doubled.aggregate("cohort"), expected.aggregate("cohort"))
    assert (doubled.to_frame()["mean_move"] == 2).all()


def test_the_exposed_may_be_an_expression(panel):
    data = panel[panel["cohort"].isin([0, 3])]
    assert_same(fit(data, cohort=None, exposed="cohort == 3", start=3), fit(data))


def test_turning_the_instrument_over_changes_no_ratio():
    data = taxes(600, 1)
    up, down = estimate(data).to_frame(), estimate(data, instrument="10 - tax").to_frame()
    np.testing.assert_allclose(down[["estimate", "se"]], up[["estimate", "se"]], rtol=1e-7)
    np.testing.assert_allclose(down[SIDES], -up[SIDES], rtol=1e-7)
    assert down["n_up"].equals(up["n_down"])


def test_a_direction_that_fails_leaves_the_other():
    """Those who leave a union have no stayers at their level, but those who join have."""
    data = taxes(600, 1).query("time <= 2")
    kind = data["unit"] % 3  # stays out, joins, leaves
    data = data.assign(
        tax=np.select([kind == 1, kind == 2], [data["time"] - 1, 2 - data["time"]], 0)
    )
    found, joiners = estimate(data), estimate(data[kind < 2])
    assert_same(found, joiners)
    assert found.to_frame()[["n_up", "n_down"]].values.tolist() == [[200, 0]]
    assert noted(found, "For moves down: There is no estimate") and noted(
        found, "only one direction"
    )


def test_the_level_is_a_covariate_once_and_stays_beside_a_function_of_it():
    data = taxes(600, 1)
    assert_same(estimate(data, covariates="x + tax"), estimate(data))
    assert set(estimate(data, covariates="x + log(tax + 9)").balance()["covariate"]) == {
        "x",
        "log(tax + 9)",
        "base level of tax",
    }
    data = taxes()
    assert_same(survey(data, covariates="x + tax", method="reg"), survey(data, method="reg"), 1e-7)


def test_anticipation_keeps_both_sides_away_from_their_next_move():
    data = taxes(600, 1)
    early = data.assign(next=data.groupby("unit")["tax"].shift(-1).fillna(data["tax"]))
    early["y"] = 3 * early["next"]  # the outcome follows the tax a period ahead, and nothing else
    frame = estimate(
        early, treatment=None, anticipation=1, covariates=None, control="dose"
    ).to_frame()
    np.testing.assert_allclose(frame["estimate"], 3)


@pytest.mark.parametrize("make", [estimate, survey])
@pytest.mark.parametrize("control", [pytest.param("notyet", marks=GUARD), "dose"])
@pytest.mark.slow
@pytest.mark.guard
def test_streaming_changes_nothing(make, control, streamed):
    data = with_gaps(taxes())
    found, expected = (
        make(each, control=control, cluster="state") for each in (streamed(data), data)
    )
    assert_same(found, expected, 1e-7)
    assert_same(found.aggregate("pooled"), expected.aggregate("pooled"), 1e-7)
    assert found.sample.equals(expected.sample) and found.notes == expected.notes
    assert found.twfe().se == pytest.approx(expected.twfe().se)


@pytest.mark.parametrize("control", [pytest.param("notyet", marks=GUARD), "dose"])
@pytest.mark.slow
@pytest.mark.guard
def test_later_calls_go_through_the_moves(control):
    data = taxes(600, 1)
    result = estimate(data, control=control)
    pooled = result.aggregate("pooled").overall
    intercept = result.heterogeneity("1").to_frame()
    np.testing.assert_allclose(
        intercept[["estimate", "se"]], [[pooled.estimate, pooled.se]], rtol=1e-6
    )
    assert result.bootstrap(96).aggregate("pooled").overall.se == pytest.approx(pooled.se, rel=0.3)
    assert result.check_influence() < 1e-7
    with pytest.raises(jidid.InputError, match="0/1 treatment"):
        result.bloom()


@pytest.mark.parametrize("control", ["notyet", "dose"])
@pytest.mark.slow
@pytest.mark.guard
def test_learners_find_the_effect(control):
    models = dict.fromkeys(["outcome_model", "treatment_model", "propensity_model"], jidid.Ridge())
    found = estimate(
        taxes(900, 1), control=control, method="dml", folds=2, horizon=(0, 0), **models
    )
    overall = found.aggregate("pooled").overall
    assert abs(overall.estimate - 2) < 3 * overall.se < 0.6


def test_a_cross_fitted_dose_is_the_slope_of_held_out_residuals():
    data = taxes(600, 1).query("time <= 2").assign(fold=lambda each: each["unit"] % 2)
    found = estimate(data, control="dose", method="dml", folds="fold", weights=None).to_frame()
    table, fold = moves_oracle.wide(data), np.arange(600) % 2
    x = np.column_stack([np.ones(600), table["x"][:, 0]])
    changes = np.hstack([np.diff(table[name]) for name in ("tax", "y", "d")])
    for k in (0, 1):
        fitted = np.linalg.lstsq(
            x[fold != k], np.hstack([np.diff(table[n]) for n in ("tax", "y", "d")])[fold != k]
        )[0]
        changes[fold == k] -= x[fold == k] @ fitted
    np.testing.assert_allclose(
        found[SIDES].values[0], changes[:, 0] @ changes[:, 1:] / (changes[:, 0] ** 2).sum()
    )
