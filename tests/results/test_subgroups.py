import numpy as np
import oracle
import pandas as pd
import pytest
from common import assert_same, fit

import jidid


def test_subgroups_equal_separate_fits(design):
    data, unit = design
    fits = fit(data, by="group", **unit)
    assert list(fits) == [0, 1]
    for value in fits:
        alone = fit(data[data["group"] == value], **unit)
        assert_same(fits[value], alone)
        assert_same(fits.aggregate("cohort")[value], alone.aggregate("cohort"))


def test_a_group_difference_with_clusters_that_span_the_groups(panel):
    panel["state"] %= 8
    fits = fit(panel, by="group", cluster="state", inference="asymptotic")
    difference, frame = fits.difference(0, 1), fits[0].to_frame()
    event, groups = frame["time"] - frame["cohort"], [panel["group"] == value for value in (0, 1)]

    def naive(w):
        parts = [oracle.cells(panel[g], frame, w=w[g], unit="unit") for g in groups]
        sizes = [
            frame["cohort"].map(pd.Series(w)[g].groupby(panel["cohort"]).sum()) for g in groups
        ]
        gap = parts[0][:, 0] / parts[0][:, 1] - parts[1][:, 0] / parts[1][:, 1]
        weight = sizes[0] * parts[0][:, 1] + sizes[1] * parts[1][:, 1]
        return np.r_[
            gap, [np.average(gap[event == e], weights=weight[event == e]) for e in range(3)]
        ]

    ones = np.ones(len(panel))
    influence = np.array(
        [oracle.derivative(naive, ones, panel["state"].to_numpy() == s) for s in range(8)]
    )
    ours = pd.concat([difference.to_frame(), difference.aggregate().bands()])
    np.testing.assert_allclose(ours["estimate"], naive(ones), rtol=1e-8)
    np.testing.assert_allclose(ours["se"], np.linalg.norm(influence, axis=0), rtol=1e-6)
    assert fits.test_equal() == pytest.approx(difference.test("zero"))
    with pytest.raises(jidid.InputError, match="no reduced form"):
        difference.anderson_rubin()
