"""jidid beside the numbers that record.R took from R's packages, on the tables it simulated."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import fit

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv", index_col="case")
RECORDED = pd.read_csv(HERE / "recorded.csv")
PANEL = pd.read_csv(HERE / "panel.csv")
TABLES = {
    "panel": PANEL,
    "gaps": PANEL.query("kept == 1"),
    "cross": pd.read_csv(HERE / "cross.csv"),
}
# R's logit stops earlier than ours.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-7}


def recorded(case, what):
    rows = RECORDED[(RECORDED["case"] == case) & (RECORDED["what"] == what)]
    assert len(rows)
    return rows


def as_in_r(data, **options):
    return fit(data, **{"treatment": None, "inference": "asymptotic"} | options)


@cache
def like_did(name):
    """The call that docs/migrating.md gives for a call of att_gt."""
    case = CASES.loc[name]
    options = {"unbalanced": "pooled" if case["allow_unbalanced_panel"] else "complete"}
    return as_in_r(
        TABLES[case["table"]],
        covariates=["x", "z"] if case["covariates"] else None,
        method={"ipw": "std_ipw"}.get(case["est_method"], case["est_method"]),
        control=case["control_group"].removesuffix("treated"),
        weights="w" if case["weights"] else None,
        anticipation=int(case["anticipation"]),
        base_period=case["base_period"],
        placebo=True,
        **({"unit": None} if case["table"] == "cross" else options),
    )


def assert_as_recorded(name, estimates, errors, expected):
    np.testing.assert_allclose(estimates, expected["estimate"], **TOLERANCE)
    # These standard errors of DRDID's are not its estimate's derivative. A test below has that.
    if name != "cross-dr":
        np.testing.assert_allclose(errors, expected["se"], **TOLERANCE)


def assert_rows_as_recorded(name, aggregate, what):
    # did lists the universal base period as a zero without a standard error.
    expected, frame = recorded(name, what).dropna(subset="se"), aggregate.to_frame()
    assert frame.iloc[:, 0].tolist() == expected["first"].tolist()
    assert_as_recorded(name, frame["estimate"], frame["se"], expected)


def assert_overall_as_recorded(name, aggregate, what):
    overall = aggregate.overall
    assert_as_recorded(name, overall.estimate, overall.se, recorded(name, f"{what} overall"))


@pytest.mark.parametrize("name", CASES.index)
def test_dids_cells(name):
    frame, expected = like_did(name).to_frame(), recorded(name, "cells").dropna(subset="se")
    np.testing.assert_array_equal(frame[["cohort", "time"]], expected[["first", "second"]])
    assert_as_recorded(name, frame["reduced_form"], frame["reduced_form_se"], expected)


@pytest.mark.parametrize("name", CASES.index)
def test_dids_aggregates(name):
    result = like_did(name)
    for kind in ("simple", "group", "calendar", "dynamic"):
        assert_overall_as_recorded(name, result.aggregate(kind), kind)
    for kind in ("group", "calendar"):
        assert_rows_as_recorded(name, result.aggregate(kind), kind)
    assert_rows_as_recorded(name, result.aggregate("dynamic", of="reduced_form"), "dynamic")
    assert_rows_as_recorded(name, result.aggregate(of="reduced_form", balance=1), "balanced")
    assert_overall_as_recorded(name, result.aggregate(balance=1), "balanced")


@pytest.mark.parametrize("name", CASES.query("anticipation == 0").index.drop("cross-dr"))
def test_dids_pretest(name):
    statistic = like_did(name).pretest().loc["reduced_form", "statistic"]
    np.testing.assert_allclose(statistic, recorded(name, "pretest")["estimate"], **TOLERANCE)


def test_dids_pretest_has_the_anticipation_cells_too():
    name = "anticipation-notyet"
    frame = like_did(name).to_frame()
    before = (frame["time"] < frame["cohort"]).to_numpy()
    cells = frame["reduced_form"].to_numpy()[before]
    covariance = np.asarray(like_did(name).vcov("reduced_form"))[np.ix_(before, before)]
    statistic = cells @ np.linalg.solve(covariance, cells)
    np.testing.assert_allclose(statistic, recorded(name, "pretest")["estimate"], **TOLERANCE)
    assert like_did(name).pretest().loc["reduced_form", "df"] == before.sum() - 3


@pytest.mark.parametrize(
    ("what", "table", "options"),
    [
        ("improved", "panel", {"method": "improved"}),
        ("ipw", "panel", {"method": "ipw"}),
        ("cross numerical", "cross", {"unit": None}),
    ],
)
def test_drdid(what, table, options):
    cell = as_in_r(TABLES[table], **options).to_frame().query("cohort == 3 and time == 3")
    expected = recorded("DRDID", what)
    np.testing.assert_allclose(cell[["estimate", "se"]], expected[["estimate", "se"]], **TOLERANCE)


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(("what", "treatment"), [("twfe", None), ("iv", "treatment")])
def test_fixest(table, what, treatment):
    unit = None if table == "cross" else "unit"
    result = as_in_r(TABLES[table], treatment=treatment, covariates=None, weights="w", unit=unit)
    found, expected = result.twfe(), recorded(f"fixest {table}", what)
    np.testing.assert_allclose([[found.estimate, found.se]], expected[["estimate", "se"]], 1e-8)


@pytest.mark.parametrize("what", ["estimate", "weight"])
def test_bacondecomp(what):
    found = as_in_r(PANEL, covariates=None).twfe().decomposition
    found = found.assign(control=found["control"].where(found["kind"] != "never exposed", 0))
    ours = {(row["exposed"], row["control"]): row[what] for _, row in found.iterrows()}
    theirs = recorded("bacondecomp", what).set_index(["first", "second"])["estimate"]
    assert ours == pytest.approx(theirs.to_dict(), rel=1e-9)
