import numpy as np
import oracle
import pandas as pd
import pytest
from common import assert_same, fit, noted

import jidid

KINDS = ["dynamic", "cohort", "calendar", "cumulative", "simple"]


def test_every_weighting_and_its_standard_error(design):
    """With few clusters, finite differences give the whole covariance, shares included."""
    data, unit = design
    data["state"] %= 4
    result = fit(
        data, weights="w", cluster="state", control="notyet", inference="asymptotic", **unit
    )
    frame, w = result.to_frame(), data["w"].to_numpy()
    calls = [(kind, weighted) for kind in KINDS for weighted in (True, False)]

    def naive(w):
        parts = oracle.cells(data, frame, w=w, control="notyet", **unit)
        size = pd.Series(w).groupby(data["cohort"]).sum()
        lasting = (frame["cohort"] <= 3) & (frame["time"] - frame["cohort"] <= 1)
        found = [oracle.aggregate(kind, frame, parts, size, each) for kind, each in calls]
        found += [
            oracle.aggregate("dynamic", frame[lasting], parts[lasting], size, each)
            for each in (1, 0)
        ]
        return np.concatenate(found)

    studies = [result.aggregate(kind, complier_weighted=each) for kind, each in calls]
    studies += [result.aggregate(balance=1, complier_weighted=each) for each in (True, False)]
    ours = np.vstack(
        [[*s.to_frame()[["estimate", "se"]].to_numpy(), s.overall[:2]] for s in studies]
    )
    influence = [oracle.derivative(naive, w, (data["state"] == s).to_numpy()) for s in range(4)]
    np.testing.assert_allclose(ours[:, 0], naive(w), rtol=1e-8)
    np.testing.assert_allclose(ours[:, 1], np.linalg.norm(influence, axis=0), rtol=1e-6)


def test_windows_bins_sets_and_custom_weights(panel):
    result = fit(panel)
    cells = result.to_frame()
    event = cells["time"] - cells["cohort"]

    def pooled(rows):
        own = cells[rows]
        return own["n_exposed"] @ own["reduced_form"] / (own["n_exposed"] @ own["first_stage"])

    bins = result.aggregate(bins={"early": (0, 0), "late": (1, None)}).to_frame()
    assert bins["event_time"].tolist() == ["early", "late"]
    np.testing.assert_allclose(bins["estimate"], [pooled(event == 0), pooled(event > 0)])
    sets = result.aggregate("cohort", cohorts={"first": [2, 3], "last": [4]}, window=(0, 1))
    expected = [pooled((cells["cohort"] < 4) & (event < 2)), pooled(cells["cohort"] == 4)]
    np.testing.assert_allclose(sets.to_frame()["estimate"], expected)
    assert_same(result.aggregate(cohorts=[2, 3]), fit(panel[panel["cohort"] != 4]).aggregate())

    weights = np.array([0.25, 0, 0, 0.75, 0, 0])
    custom = result.aggregate("custom", weights={(2, 2): 0.25, (3, 3): 0.75}).overall
    assert custom.estimate == pytest.approx(weights @ cells["estimate"])
    assert custom.se**2 == pytest.approx(weights @ result.vcov() @ weights)
    assert noted(result.aggregate("custom", weights=2 * weights), "sum to 2")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ({"kind": "cohort", "balance": 1}, "no effect"),
        ({"balance": 9}, "No cell is left"),
        ({"bins": [(5, 6)]}, "No cell falls"),
        ({"cohorts": [7]}, "no cohort 7"),
        ({"kind": "custom", "weights": {(3, 2): 1}}, "no row"),
        ({"kind": "event"}, "not an option"),
    ],
)
def test_bad_requests(panel, call, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel).aggregate(**call)


def test_a_zero_first_stage_does_no_harm_to_a_ratio_of_sums(panel):
    panel["treatment"] *= (panel["cohort"] > 2) & (panel["time"] >= panel["cohort"])
    result = fit(panel)
    cells = result.to_frame()
    assert (cells["status"][:3] == "zero first stage").all()
    own = cells[cells["time"] == cells["cohort"]]
    expected = own["n_exposed"] @ own["reduced_form"] / (own["n_exposed"] @ own["first_stage"])
    assert result.aggregate().to_frame()["estimate"][0] == pytest.approx(expected)
    assert noted(result.aggregate(complier_weighted=False), "left out: cohort 2.")
