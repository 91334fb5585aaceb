"""treatment_data: the first stage from another table."""

import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit, noted
from moves_oracle import CALL, taxes

import jidid


def split(data, **options):
    first, second = data.drop(columns="treatment"), data.drop(columns="outcome")
    return fit(first, treatment_data=second.sample(frac=1, random_state=0), **options)


def test_the_same_clusters_in_two_tables_are_one_table(design):
    data, options = (
        design[0],
        design[1] | {"cluster": "state", "placebo": True, "inference": "asymptotic"},
    )
    found, expected = split(data, **options), fit(data, **options)
    assert_same(found, expected)
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"))
    pd.testing.assert_frame_equal(found.anderson_rubin(), expected.anderson_rubin())
    pd.testing.assert_frame_equal(found.pretest(), expected.pretest())
    assert found.sample["rows"].to_dict() == {"used": len(data), "treatment_data: used": len(data)}


def test_later_calls_refit_both_tables(panel):
    found, expected = split(panel, cluster="state"), fit(panel, cluster="state")
    assert_same(found.bootstrap(16), expected.bootstrap(16), 1e-6)
    np.testing.assert_allclose(
        *(each.leave_one_out().to_frame()["estimate"] for each in (found, expected))
    )
    np.testing.assert_allclose(found.influence(), expected.influence(), atol=1e-8)
    np.testing.assert_allclose(found.to_frame()["se"], expected.to_frame()["se"], rtol=0.05)
    assert found.check_influence() < 1e-8 and set(found.diagnostics()["table"]) == {
        "data",
        "treatment_data",
    }
    for call in (found.twfe, found.bloom, lambda: found.heterogeneity("x")):
        with pytest.raises(jidid.InputError, match="another table"):
            call()


def test_rows_without_a_label_are_independent(cross):
    """Even two copies of one table, whose rows have the same positions."""
    options = {"unit": None, "inference": "asymptotic"}
    found = fit(cross, treatment_data=cross, **options).to_frame()
    top, bottom = (
        fit(cross, outcome=name, treatment=None, **options).to_frame()
        for name in ("outcome", "treatment")
    )
    ratio = top["estimate"] / bottom["estimate"]
    np.testing.assert_allclose(
        found["se"], np.hypot(top["se"], ratio * bottom["se"]) / bottom["estimate"].abs()
    )


def test_shares_are_the_first_tables_and_cells_are_those_of_both(panel, tmp_path):
    survey = panel[(panel["time"] < 4) & ((panel["cohort"] != 2) | (panel["unit"] % 3 == 0))]
    survey.to_csv(tmp_path / "survey.csv", index=False)
    found = fit(panel.drop(columns="treatment"), treatment_data=tmp_path / "survey.csv")
    frame = found.to_frame()
    assert frame["time"].max() == 3 and noted(found, "Only data has 3 cells")
    size = frame["cohort"].map(panel["cohort"].value_counts())
    assert found.aggregate("pooled").overall.estimate == pytest.approx(
        size @ frame["reduced_form"] / (size @ frame["first_stage"])
    )
    found.save(tmp_path / "fit.json")
    loaded = jidid.load(tmp_path / "fit.json")
    assert loaded.to_text() == found.to_text() and "first stage from survey.csv" in loaded.to_text()


def test_a_placebo_needs_one_base_period_in_both(panel):
    found = fit(panel, treatment_data=panel[panel["time"] != 3], placebo=True)
    late = found.to_frame().query("cohort == 4")
    assert late["time"].tolist() == [4] and noted(found, "different base periods")


def test_a_table_that_never_has_both_is_told_of_it(cross):
    half = cross.index % 2 == 0
    data = cross.assign(
        outcome=cross["outcome"].where(half), treatment=cross["treatment"].mask(half)
    )
    with pytest.raises(jidid.InputError, match="treatment_data="):
        fit(data, unit=None)
    assert_same(
        fit(data, unit=None, treatment_data=data),
        fit(cross[half], unit=None, treatment_data=cross[~half]),
    )


def test_moves_in_two_tables():
    data = taxes(600, 1)
    call = CALL | {
        "covariates": ["x"],
        "weights": "w",
        "moves": "all",
        "control": "notyet",
        "inference": "asymptotic",
    }
    found, expected = (
        jidid.estimate(data, treatment_data=data, **call),
        jidid.estimate(data, **call),
    )
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"), 1e-7)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda each: each.drop(columns="z"), {}, "In treatment_data.*'z'"),
        (lambda each: each.astype({"unit": str}), {}, "one type in both"),
        (
            lambda each: each.assign(
                time=each["time"] + 9, cohort=each["cohort"].replace(0, np.nan) + 9
            ),
            {},
            "no cell in common",
        ),
        (
            lambda each: each[each["group"] == 0],
            {"by": "group"},
            "no usable row in which 'group' is 1",
        ),
        (lambda each: each, {"overlap": "drop"}, "overlap='drop'.*treatment_data"),
        (lambda each: each, {"treatment": None}, "without treatment="),
    ],
)
def test_refusals(panel, change, options, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, treatment_data=change(panel), **options)


def test_tables_that_disagree_on_a_cohort_get_a_note(panel):
    moved = panel.assign(cohort=panel["cohort"].mask(panel["unit"] < 50, 0))
    assert noted(fit(panel, treatment_data=moved), "give different cohorts")
    assert not noted(fit(panel, treatment_data=panel.query("unit > 50")), "different cohorts")
