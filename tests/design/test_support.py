"""overlap="drop": the exposed whose category has no control leave the cell."""

import numpy as np
import pytest
from common import assert_same, fit, noted

import jidid


def with_regions(data):
    """The west has no controls. The east has none once cohort 4 is exposed."""
    exposed, draw = data["cohort"] > 0, data["state"] % 5
    region = np.select(
        [exposed & (draw == 0), exposed & (draw == 1)], ["west", "east"], draw.astype(str)
    )
    region[(region == "west") & (data["cohort"] != 2)] = "2"
    return data.assign(region=region)


def dropping(data, **options):
    return fit(data, **{"covariates": ["x", "region"], "overlap": "drop"} | options)


def test_it_equals_the_fit_without_those_who_leave(design):
    data, unit = with_regions(design[0]), design[1]
    data = data[np.random.default_rng(0).random(len(data)) > 0.05]
    lonely, options = (
        data["region"].isin(["west", "east"]),
        unit | {"weights": "w", "cluster": "state"},
    )
    found, expected = dropping(data, **options), dropping(data[~lonely], overlap="fail", **options)
    assert_same(found, expected, 1e-7)
    for kind in ("pooled", "cohort"):
        assert_same(found.aggregate(kind), expected.aggregate(kind), 1e-7)
    assert found.to_frame()["n_exposed"].equals(expected.to_frame()["n_exposed"])
    assert found.sample.loc["no control in its category", "rows"] == lonely.sum()
    assert (
        sum("region[east], region[west]" in note and "narrowed" in note for note in found.notes)
        == 1
    )
    assert noted(dropping(data, overlap="fail", **options), "overlap='drop'")


def test_each_cell_keeps_those_for_whom_it_has_controls(panel):
    data, options = with_regions(panel), {"control": "notyet", "inference": "asymptotic"}
    result = dropping(data, **options)
    frame, units = result.to_frame(), data[data["time"] == 1]
    for row in frame.itertuples():
        controls = (data["cohort"] == 0) | (data["cohort"] > row.time)
        own = (data["cohort"] == row.cohort) & data["region"].isin(data["region"][controls])
        pair = data[(own | controls) & data["time"].isin([row.cohort - 1, row.time])]
        expected = dropping(pair, overlap="fail", inference="asymptotic").to_frame().iloc[0]
        assert [row.estimate, row.se, row.n_exposed] == pytest.approx(
            list(expected[["estimate", "se", "n_exposed"]])
        )
    assert frame.groupby("cohort")["n_exposed"].nunique().max() > 1
    sizes = frame["n_exposed"]
    pooled = result.aggregate("pooled").overall
    assert pooled.estimate == pytest.approx(
        sizes @ frame["reduced_form"] / (sizes @ frame["first_stage"])
    )
    # A unit is one draw, however many of its cohort's cells it is in.
    influence = result.influence()
    np.testing.assert_allclose(
        influence.T @ influence / len(influence) ** 2, result.vcov(), atol=1e-12
    )
    assert len(influence) == (units["region"] != "west").sum() and result.check_influence() < 1e-8
    assert result.twfe().estimate == pytest.approx(
        fit(data[data["region"] != "west"]).twfe().estimate
    )


def test_a_category_that_changes_is_the_base_periods(panel):
    moves = (panel["cohort"] == 4) & (panel["unit"] % 2 == 0)
    for period, leave in ((3, True), (2, False)):
        region = np.where(
            moves & (panel["time"] == period), "abroad", (panel["unit"] % 3).astype(str)
        )
        found = dropping(panel.assign(region=region)).to_frame().set_index("cohort")["n_exposed"]
        assert found[4] == ((panel["cohort"] == 4) & ~(moves & leave)).sum() / 4


def test_leaving_out_a_categorys_only_control_equals_a_new_fit(panel):
    data = panel.assign(state=4 * panel["cohort"].astype(int) + panel["state"] % 4)
    data["region"] = np.where(data["state"] % 4 == 0, "west", "rest")  # state 0 is its only control
    found = dropping(data, cluster="state").leave_one_out("pooled").to_frame().set_index("cluster")
    for state in (0, 1):
        expected = dropping(data[data["state"] != state], cluster="state").aggregate("pooled")
        assert found["estimate"][state] == pytest.approx(expected.overall.estimate)


def test_streaming_changes_nothing(panel, streamed):
    data = with_regions(panel)
    found, expected = (dropping(each, control="notyet") for each in (streamed(data), data))
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"), 1e-7)
    assert found.notes == expected.notes and found.sample.equals(expected.sample)


def test_it_needs_a_category(panel):
    with pytest.raises(jidid.InputError, match=r"C\(region\)"):
        fit(panel, overlap="drop")
