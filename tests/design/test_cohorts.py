import numpy as np
import pandas as pd
import pytest
from common import PLAIN, assert_same, did, fit, noted, relabelled, states

import jidid


def test_a_cohort_between_waves(panel):
    waves = relabelled(panel, [2000, 2002, 2006, 2007]).replace({"cohort": {2006: 2003}})
    frame = fit(waves).aggregate(cohorts=[2003]).to_frame()
    assert frame["event_time"].tolist() == [3, 4]
    assert_same(fit(waves), fit(panel))


def test_an_instrument_in_place_of_the_cohort(design):
    data, unit = design
    data["on"] = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    data["region"] = data["cohort"] * 2 + data["state"] % 2
    call = {"cohort": None, "instrument": "on", **unit} | (
        {} if unit["unit"] else {"instrument_by": "region"}
    )
    data.loc[data.index[::7], "outcome"] = np.nan
    derived, named = fit(data, **call), fit(data, **unit)
    assert_same(derived, named)
    assert derived.sample["cohorts"].tolist() == named.sample["cohorts"].tolist()
    assert derived.sample.loc["missing outcome", "cohorts"] == data["cohort"].nunique()
    data.loc[(data["cohort"] == 2) & (data["time"] == 4), "on"] = False
    with pytest.raises(jidid.InputError, match=r"switches off for \d+ .* 0 in period 4"):
        fit(data, **call)


def test_cohorts_without_a_base_or_controls_are_noted(panel):
    result = fit(panel[panel["cohort"] > 0], control="notyet")
    assert result.to_frame()[["cohort", "time"]].to_numpy().tolist() == [[2, 2], [2, 3], [3, 3]]
    assert noted(result, "no cell of their own")
    early = fit(panel, anticipation=1)
    assert early.sample.loc["cohort has no base period", "rows"] == (panel["cohort"] == 2).sum()


@pytest.mark.parametrize("control", ["never", "notyet"])
def test_a_late_cohort_is_no_control_while_it_anticipates(control):
    data = states({3: 20, 5: 20, 0: 20})
    data.loc[(data["cohort"] == 5) & (data["time"] == 4), "outcome"] += 3
    result = fit(data, anticipation=1, control=control, **PLAIN)
    assert result.to_frame()["estimate"].iloc[1] == pytest.approx(did(data, 3, 4, 1))
    assert noted(result, "anticipate within the sample")
    assert noted(fit(data.replace({"cohort": {5: 6}}), anticipation=1, **PLAIN), "count as never")


def test_anticipation_cells_start_from_the_last_clean_period():
    data = states({5: 20, 0: 20}, periods=5)
    cells = fit(data, anticipation=2, placebo=True, base_period="varying", **PLAIN).to_frame()
    expected = [did(data, 5, 2, 1), *(did(data, 5, time, 2) for time in (3, 4, 5))]
    np.testing.assert_allclose(cells["reduced_form"], expected)


QUARTERS = pd.period_range("2019Q3", periods=4, freq="Q")
MONTH_STARTS = pd.date_range("2020-01-01", periods=4, freq="MS")


@pytest.mark.parametrize(
    ("times", "cohorts", "note"),
    [
        (QUARTERS, [2019.5, 2019.75, 2020.0, 2020.25], "longer than a period"),
        (QUARTERS, [20193, 20194, 20201, 20202], ""),
        (QUARTERS, QUARTERS.asfreq("M", "end"), "lies inside"),
        (MONTH_STARTS, MONTH_STARTS + pd.Timedelta(days=9), "inside a period"),
        (MONTH_STARTS.strftime("%Y-%m-%dT00:00+01:00"), MONTH_STARTS, ""),
        (MONTH_STARTS.tz_localize("America/Lima"), MONTH_STARTS.tz_localize("UTC"), ""),
        (MONTH_STARTS.tz_localize("CET"), MONTH_STARTS.tz_localize("CET").tz_convert("UTC"), ""),
        ([1, 2, 3, 4], [0.5, 1.5, 2.5, 3.5], "between two periods"),
    ],
)
def test_a_cohort_in_other_terms_meets_its_period(panel, times, cohorts, note):
    result = fit(relabelled(panel, times).assign(cohort=relabelled(panel, cohorts)["cohort"]))
    assert_same(result, fit(panel))
    assert noted(result, note) if note else result.notes == ()


def test_a_group_with_its_start_in_place_of_a_cohort(panel):
    one = panel[panel["cohort"].isin([0, 3])].assign(treated=lambda d: d["cohort"] // 3)
    assert_same(fit(one, cohort=None, exposed="treated", start=3), fit(one))
    panel["name"] = panel["cohort"].map({0: "TX", 2: "CA", 3: "NY", 4: "AK"})
    listed = fit(panel, cohort=None, exposed="name", start={"CA": 2, "NY": 3, "AK": 4, "Ohio": 3})
    assert_same(listed, fit(panel))
    assert noted(listed, "not in 'name': 'Ohio'")
    with pytest.raises(jidid.InputError, match="must be 0 or 1, but holds"):
        fit(panel, cohort=None, exposed="name", start=3)
