"""Each message names the real cause, and the fix that it gives is applied here."""

import re

import numpy as np
import pytest
from common import PLAIN, assert_same, fit, noted, states

import jidid


def refusal(data, **options):
    with pytest.raises(jidid.InputError) as error:
        fit(data, **options)
    return str(error.value)


def test_a_group_or_an_instrument_given_as_the_cohort(design):
    data, unit = design
    data = data[data["cohort"].isin([0, 3])].assign(treated=lambda d: d["cohort"] // 3)
    data["on"], usual = data["treated"] * (data["time"] >= 3), fit(data, **unit)
    assert "exposed=" in refusal(data, cohort="treated", **unit)
    assert_same(fit(data, cohort=None, exposed="treated", start=3, **unit), usual)
    assert "instrument_by=" in refusal(data, cohort="on", **unit)
    assert_same(fit(data, cohort=None, instrument="on", instrument_by="treated", **unit), usual)


def test_a_state_given_as_the_unit_of_cross_sections(cross):
    assert "cluster=" in refusal(cross, unit="cohort")
    assert (fit(cross, unit=None, cluster="cohort").to_frame()["status"] == "ok").all()


@pytest.mark.parametrize("effect", ["C(region)", "I(cohort > 0)"])
def test_a_groups_fixed_effect_among_the_covariates(design, effect):
    data, unit = design
    data["region"] = 2 * data["cohort"] + data["state"] % 2
    result = fit(data, covariates=f"x + {effect}", **unit)
    for status in result.to_frame()["status"]:
        assert effect in status and "fixed effect" in status
    assert noted(result, "leave it out" if unit["unit"] else "absorb=")
    assert (fit(data, covariates="x", **unit).to_frame()["status"] == "ok").all()


def test_folds_that_equal_the_cohorts(panel):
    result = fit(panel.assign(fold=panel["cohort"]), method="dml", folds="fold")
    assert result.to_frame()["status"].str.contains("in one fold").all()
    assert noted(result, "folds that cut across")
    assert (fit(panel, method="dml", folds="fold").to_frame()["status"] == "ok").all()


def test_a_covariate_that_was_recorded_at_baseline(panel):
    names = {"data": panel.assign(z=panel["z"].where(panel["time"] == 1))}
    exec(re.search(r"data\['z'\] = .*first'\)", refusal(names["data"]))[0], names)
    assert_same(fit(names["data"]), fit(panel))


def test_gaps_in_the_event_times_for_honest_did():
    result = fit(states({5: 9, 0: 9}, periods=8).query("time not in [2, 7]"), placebo=True, **PLAIN)
    with pytest.raises(jidid.InputError, match=r"gaps.*window=\(-2, 1\)"):
        result.aggregate(of="reduced_form").sensitivity_inputs()
    assert result.aggregate(of="reduced_form", window=(-2, 1)).sensitivity_inputs()[2:] == (1, 2)


@pytest.mark.parametrize("column", ["outcome", "x", "w"])
@pytest.mark.parametrize("scale", [1e-170, 1e200])
def test_an_extreme_scale(panel, column, scale):
    message = refusal(panel.assign(**{column: scale * panel[column]}), weights="w")
    assert repr(column) in message
    panel[column] *= scale / float(re.search(r"divide it by (.*)\.", message)[1])
    assert (fit(panel, weights="w").to_frame()["se"] > 0).all()


@pytest.mark.parametrize("twin", ["aarhus", " Aarhus", "Aárhus"])
def test_labels_that_look_alike(panel, twin):
    panel["town"] = np.array(["Aarhus", twin, "Odense"])[panel["state"] % 3]
    for options in ({"covariates": ["town"]}, {"cluster": "town"}):
        assert any(
            repr(twin) in note and "'Aarhus'" in note for note in fit(panel, **options).notes
        )
