"""Group effects in cross-sections."""

import moves_oracle
import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit, noted

import jidid


@pytest.fixture
def survey(cross):
    """Districts lie within cohorts, have levels of their own, and are sampled unevenly."""
    rng = np.random.default_rng(0)
    district = 8 * cross["cohort"].astype(int) + cross["state"] % 8
    data = cross.assign(district=district, level=rng.standard_normal(district.max() + 1)[district])
    return data[
        rng.random(len(data)) < rng.uniform(0.3, 1, (district.max() + 1, 5))[district, data["time"]]
    ]


def absorbing(data, **options):
    usual = {"unit": None, "absorb": "district", "weights": "w", "inference": "asymptotic"}
    return fit(data, **usual | options)


def group_means(data):
    sums = data.assign(**{name: data[name] * data["w"] for name in ("outcome", "treatment")})
    means = sums.groupby(["district", "cohort", "time"], as_index=False)[
        ["outcome", "treatment", "w"]
    ].sum()
    means[["outcome", "treatment"]] /= means[["w"]].to_numpy()
    return means.assign(w=1 / (1 / means["w"]).groupby(means["district"]).transform("mean"))


def with_gaps(data):
    return data[(data["district"] % 3 > 0) | (data["time"] != 1 + data["district"] % 4)]


@pytest.mark.parametrize("gaps", [False, True])
def test_without_covariates_it_is_the_panel_of_group_means(survey, gaps):
    data = with_gaps(survey) if gaps else survey
    options = {"covariates": None, "control": "notyet", "placebo": True}
    found = absorbing(data, **options)
    expected = absorbing(group_means(data), unit="district", absorb=None, **options)
    assert_same(found, expected)
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"))
    np.testing.assert_allclose(found._record.cells.clusters, expected._record.cells.clusters)
    assert noted(found, "no rows in some period") == gaps and found.sample["rows"].sum() == len(
        data
    )


@pytest.mark.parametrize("method", ["dr", "ipw"])
@pytest.mark.slow
@pytest.mark.guard
def test_a_groups_own_level_changes_nothing(survey, method):
    data = with_gaps(survey)
    moved = data.assign(
        outcome=data["outcome"] + 50 * data["level"], treatment=data["treatment"] + data["level"]
    )
    assert_same(absorbing(moved, method=method), absorbing(data, method=method), 1e-7)


def test_it_stays_doubly_robust():
    """Each model is wrong in turn, and the groups' shares shift with their levels."""
    rng = np.random.default_rng(0)
    rows = 60_000
    district, time = rng.integers(200, size=rows), rng.integers(1, 3, rows)
    exposed, level = district < 100, rng.standard_normal(200)[district]
    kept = rng.random(rows) < 0.6 + 0.3 * np.sign(level) * exposed * (time == 2)
    shifted, spread = (
        rng.standard_normal(rows) * (1 + more * exposed) + 0.5 * exposed for more in (0, 0.3)
    )
    for x, trend in (
        (shifted, shifted**2),
        (spread, spread),
    ):  # the logit is right, and then the line
        outcome = 2 * level + trend * time + exposed * (time == 2) + rng.standard_normal(rows)
        columns = {"district": district, "time": time, "cohort": 2 * exposed, "x": x}
        data = pd.DataFrame(columns | {"outcome": outcome})[kept]
        options = {"treatment": None, "covariates": ["x"], "weights": None}
        found = absorbing(data, **options).to_frame().iloc[0]
        assert abs(found["estimate"] - 1) < 3 * found["se"] < 0.4
        plain = absorbing(data, absorb=None, cluster="district", **options)
        assert plain.to_frame()["estimate"][0] > 1.5 and noted(plain, "absorb='district'")


def test_shares_that_shift_by_chance_get_no_note(cross):
    assert not noted(fit(cross, unit=None, cluster="state", weights="w"), "absorb=")


def test_twfe_absorbs_the_same_effects(survey):
    data = with_gaps(survey)
    exposure = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    named = data.assign(
        y=data["outcome"], d=data["treatment"], tax=1.0 * exposure, state=data["district"]
    )
    found = absorbing(data).twfe()
    np.testing.assert_allclose([found.estimate, found.se], moves_oracle.two_way(named, "district"))
    assert noted(found, "district and period effects")


def test_the_plot_of_means_has_the_raw_ones(survey):
    lines = absorbing(survey).plot_means()[1].lines
    (line,) = [each for each in lines if "never" in each.get_label().lower()]
    never = survey[survey["cohort"] == 0]
    expected = [np.average(own["outcome"], weights=own["w"]) for _, own in never.groupby("time")]
    np.testing.assert_allclose(line.get_ydata(), expected)


@pytest.mark.slow
@pytest.mark.guard
def test_streaming_changes_nothing(survey, streamed):
    data = with_gaps(survey)
    found, expected = absorbing(streamed(data)), absorbing(data)
    assert_same(found.aggregate("dynamic"), expected.aggregate("dynamic"), 1e-7)
    assert found.notes == expected.notes and expected.check_influence() < 1e-8


def test_groups_must_lie_within_cohorts_and_clusters(survey, panel):
    with pytest.raises(jidid.InputError, match=r"group \d+ in absorb='state' lies in two cohorts"):
        absorbing(survey, absorb="state")
    assert absorbing(survey, absorb=["state", "cohort"]).to_frame()["se"].notna().all()
    with pytest.raises(jidid.InputError, match="lies in 2 clusters of 'state'"):
        absorbing(survey, cluster="state")
    assert (
        absorbing(survey.assign(area=survey["district"] // 2), cluster="area").sample["clusters"][
            "used"
        ]
        == 16
    )
    with pytest.raises(jidid.InputError, match="absorb is for cross-sections"):
        fit(panel, absorb="state")
