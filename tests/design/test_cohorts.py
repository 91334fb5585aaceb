import numpy as np
import pytest
from common import assert_same, fit, noted, relabelled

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
