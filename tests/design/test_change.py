"""change(x) against the same fit on a cell's two periods, with the change made by hand."""

import numpy as np
import oracle
import pandas as pd
import pytest
from common import NUMBERS, assert_same, fit, noted

import jidid


@pytest.fixture
def moving(panel):
    rng = np.random.default_rng(0)
    level = panel["z"] + 0.05 * panel["outcome"] + 0.3 * rng.standard_normal(len(panel))
    return panel.assign(pay=np.exp(level / 2), region=panel["state"] % 3)


def two_periods(data, cohort, time, base):
    own = data[data["time"].isin([time, base]) & data["cohort"].isin([0, cohort])]
    own = own[own.groupby("unit")["time"].transform("size") == 2].sort_values(["unit", "time"])
    pay = own.groupby("unit")["pay"]
    first, last = pay.transform("first"), pay.transform("last")
    return own.assign(
        z=last - first,
        growth=np.log(last / first),
        time=np.where(own["time"] == base, 1, 2),
        cohort=2 * (own["cohort"] > 0),
    )


def one_cell(result, cohort=2, time=4):
    return result.to_frame().query("cohort == @cohort and time == @time")


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_every_cell_takes_its_own_change(moving, base_period):
    data = moving.sample(frac=0.9, random_state=0)
    result = fit(data, covariates=["x", "change(pay)"], placebo=True, base_period=base_period)
    cells = result.to_frame().query("reduced_form_se > 0")
    assert (cells["time"] < cells["cohort"]).sum() == 3
    for row in cells.itertuples():
        before = base_period == "varying" and row.time < row.cohort
        own = two_periods(data, row.cohort, row.time, (row.time if before else row.cohort) - 1)
        expected = oracle.cell(own, 2, 2, 1, unit=True)
        np.testing.assert_allclose([row.reduced_form, row.first_stage], expected, rtol=1e-8)
    assert not noted(result, "vary within units")


@pytest.mark.parametrize(
    ("covariates", "by_hand"),
    [
        ("pay + change(log(pay))", "pay + growth"),
        (["change(`the pay`)", "change(np.log(pay) * 2)"], "z + growth"),
        ("change(pay):C(region)", "z:C(region)"),
        ("x * change(pay)", "x * z"),
    ],
)
def test_expressions_and_interactions(moving, covariates, by_hand):
    moving["the pay"] = moving["pay"]
    found = one_cell(fit(moving, covariates=covariates))
    expected = fit(two_periods(moving, 2, 4, 1), covariates=by_hand).to_frame()
    np.testing.assert_allclose(found[NUMBERS], expected[NUMBERS], rtol=1e-8)


def test_the_note_on_varying_covariates_names_levels_alone(moving):
    (note,) = (n for n in fit(moving, covariates="pay + change(pay)").notes if "vary within" in n)
    assert "change" not in note


def test_the_small_sample_correction_takes_the_change(moving):
    moving["w"] = np.random.default_rng(1).uniform(0.5, 2, len(moving))
    moving["cluster"] = 10 * moving["cohort"] + moving["state"] % 10
    data = moving.query("cohort in (0, 2)")
    options = {"cluster": "cluster", "weights": "w", "inference": "small"}
    found = one_cell(fit(data, covariates="x + change(pay)", horizon=(2, 2), **options))
    # A cluster's size is read from the first period, which the two tables share.
    expected = fit(two_periods(data, 2, 4, 1), **options).to_frame()
    np.testing.assert_allclose(found[[*NUMBERS, "df"]], expected[[*NUMBERS, "df"]], rtol=1e-8)


@pytest.mark.parametrize("column", ["z", "age"])
def test_a_change_that_is_the_same_for_all_is_redundant(panel, column):
    panel["age"] = panel["state"] + panel["time"]
    result = fit(panel, covariates=["x", f"change({column})"])
    assert noted(result, f"dropped: change({column})")
    assert_same(result, fit(panel, covariates=["x"]))


def test_streamed_batches_in_some_of_which_nothing_changes(moving, streamed):
    moving["pay"] = moving["pay"].where(moving["unit"] > 600, 1.0)
    options = {"covariates": "x + change(pay)", "cluster": "state"}
    assert_same(fit(streamed(moving), **options), fit(moving, **options))


def test_balance_is_of_the_later_value_less_the_earlier(moving):
    found = fit(moving, covariates="x + change(pay)", placebo=True).balance()
    for cohort, time in [(2, 4), (4, 1)]:
        own = found.query("cohort == @cohort and time == @time and covariate == 'change(pay)'")
        expected = fit(two_periods(moving, cohort, time, cohort - 1)).balance().iloc[1:]
        columns = ["before", "after"]
        np.testing.assert_allclose(own[columns], expected[columns], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.guard
def test_calls_that_return_to_the_rows(moving):
    from sklearn.ensemble import GradientBoostingRegressor

    data = moving.query("cohort in (0, 2)")
    by_hand = two_periods(data, 2, 4, 1)

    def both(**options):
        own = fit(data, covariates=["change(pay)", "x"], horizon=(2, 2), **options)
        return own, fit(by_hand, covariates=["z", "x"], **options)

    learner = GradientBoostingRegressor(n_estimators=5, random_state=0)
    assert_same(*both(method="dml", folds="fold", outcome_model=learner), 1e-7)
    assert_same(*both(method="improved", treatment_model="logit"), 1e-7)
    found, expected = both(cluster="state")
    assert found.check_influence() < 1e-7
    assert_same(found.bootstrap(16), expected.bootstrap(16), 1e-7)
    for call in (lambda f: f.leave_one_out(), lambda f: f.heterogeneity("C(region)")):
        one, other = (call(each).to_frame()["estimate"] for each in (found, expected))
        np.testing.assert_allclose(one, other, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": "change(pay)", "unit": None}, "Name unit="),
        ({"covariates": "change(pay)", "unbalanced": "pooled"}, "unbalanced='pairs'"),
        ({"covariates": "change(name)"}, "is a category"),
        ({"covariates": "change(C(region))"}, "is a category"),
        ({"covariates": "I(change(pay)**2)"}, "covariate of its own"),
        ({"covariates": "lag(change(pay))"}, "covariate of its own"),
        ({"covariates": "change(change(pay))"}, "covariate of its own"),
        ({"covariates": "change(pay, 2)"}, "one column or expression"),
        ({"covariates": "change(pay):pay"}, "pay varies within units"),
        ({"covariates": "change(pay):change(count)"}, "two changes"),
        ({"covariates": ["change(pya)"]}, "pya"),
        ({"outcome": "change(pay)"}, r"x - lag\(x\)"),
    ],
)
def test_refusals(moving, options, words):
    moving["name"] = pd.Categorical(moving["region"]).rename_categories(list("abc"))
    with pytest.raises(jidid.InputError, match=words):
        fit(moving, **options)


def test_a_change_is_no_term_of_a_projection(moving):
    with pytest.raises(jidid.InputError, match="term of the projection"):
        fit(moving).heterogeneity("change(pay)")
