"""jidid agrees with the numbers that were recorded from R."""

import numpy as np
import pytest
from beside_r import pairs

# R's logit stops earlier than ours.
TOLERANCE = {"rtol": 1e-6, "atol": 1e-7}


def assert_agree(found, columns=("estimate", "se"), tolerance=TOLERANCE):
    for column in columns:
        np.testing.assert_allclose(found[column], found[f"{column}_in_r"], **tolerance)


@pytest.mark.parametrize("name", pairs.CASES.index)
@pytest.mark.parametrize("compare", [pairs.did_cells, pairs.did_aggregates])
def test_did(compare, name):
    assert_agree(compare(name), ["estimate"] if name == pairs.OTHER_ERRORS else ["estimate", "se"])


@pytest.mark.parametrize("name", pairs.SAME_PRETEST)
def test_dids_pretest(name):
    assert_agree(pairs.did_pretest(name), ["estimate"])


def test_dids_pretest_has_the_anticipation_cells_too():
    name = "anticipation-notyet"
    result = pairs.like_did(name)
    frame = result.to_frame()
    before = (frame["time"] < frame["cohort"]).to_numpy()
    cells = frame["reduced_form"].to_numpy()[before]
    covariance = np.asarray(result.vcov("reduced_form"))[np.ix_(before, before)]
    statistic = cells @ np.linalg.solve(covariance, cells)
    np.testing.assert_allclose(statistic, pairs.recorded(name, "pretest")["estimate"], **TOLERANCE)
    assert result.pretest().loc["reduced_form", "df"] == before.sum() - 3


@pytest.mark.parametrize("what", pairs.DRDID_CALLS)
def test_drdid(what):
    assert_agree(pairs.drdid(what))


@pytest.mark.parametrize("table", pairs.TABLES)
@pytest.mark.parametrize("what", ["twfe", "iv"])
def test_fixest(table, what):
    assert_agree(pairs.fixest(table, what), tolerance={"rtol": 1e-8})


@pytest.mark.parametrize("what", ["estimate", "weight"])
def test_bacondecomp(what):
    assert_agree(pairs.bacondecomp(what), ["estimate"], {"rtol": 1e-9})
