import numpy as np
import pandas as pd
import pytest

import jidid

CALL = {"outcome": "y", "time": "t", "cohort": "g", "unit": "id", "unbalanced": "pooled"}


def gappy_panel():
    """Two cohorts of 40 units, of which the later is seen half as often."""
    data = pd.DataFrame([(i, t) for i in range(1, 121) for t in range(1, 5)], columns=["id", "t"])
    unit, time = data["id"], data["t"]
    data["g"] = np.array([0, 2, 3])[unit % 3]
    effect = ((data["g"] > 0) & (time >= data["g"])) * np.where(data["g"] == 2, 1, 3)
    data["y"] = (unit * 37 + time**2 * 11 + unit * time * 5) % 17 / 10 + effect
    return data[(data["g"] != 3) | ((unit // 3 + time) % 2 == 0)]


def test_a_pooled_panel_weights_cohorts_by_units_as_r_does():
    """did 2.5.1: aggte(att_gt(..., allow_unbalanced_panel = TRUE, bstrap = FALSE), "simple")."""
    plain, small = (
        jidid.estimate(gappy_panel(), inference=inference, **CALL).aggregate("simple").overall
        for inference in ("asymptotic", "small")
    )
    assert (plain.estimate, plain.se) == pytest.approx((1.797, 0.1378011593), rel=1e-7)
    assert small.estimate == plain.estimate and plain.se < small.se < 1.03 * plain.se


def test_a_unit_counts_by_its_mean_weight():
    data = gappy_panel().assign(w=lambda d: 1.0 + d["id"] % 5 + d["t"] * d["g"])
    fit = jidid.estimate(data, weights="w", inference="asymptotic", **CALL)
    cells = fit.to_frame()
    size = data.groupby(["g", "id"])["w"].mean().groupby("g").sum()
    expected = np.average(cells["estimate"], weights=size[cells["cohort"]])
    assert fit.aggregate("simple").overall.estimate == pytest.approx(expected)
