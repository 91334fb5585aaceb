import numpy as np
import oracle
import pytest
from common import fit
from scipy import stats

import jidid


@pytest.mark.parametrize("base_period", ["universal", "varying"])
def test_placebo_cells_and_their_test(design, base_period):
    data, unit = design
    result = fit(data, placebo=True, base_period=base_period, control="notyet", **unit)
    frame = result.to_frame()
    placebo = frame["time"] < frame["cohort"]
    assert (frame["status"][placebo] == "placebo").all()
    assert frame["estimate"][placebo].isna().all()
    for row in frame[placebo].itertuples():
        base = row.cohort - 1 if base_period == "universal" else row.time - 1
        expected = oracle.cell(data, row.cohort, row.time, base, control="notyet", **unit)
        np.testing.assert_allclose([row.reduced_form, row.first_stage], expected, rtol=1e-8)
    value = frame["first_stage"][placebo].to_numpy()
    covariance = result.vcov("first_stage").to_numpy()[np.ix_(placebo, placebo)]
    statistic = value @ np.linalg.solve(covariance, value)
    assert result.pretest().loc["first_stage"].tolist() == pytest.approx(
        [statistic, 3, stats.chi2.sf(statistic, 3), "Wald"]
    )
    assert result.aggregate(of="first_stage").bands()["event_time"].min() < 0


def test_the_pretest_leaves_out_anticipation_and_reports_rank(panel):
    assert fit(panel, placebo=True, anticipation=1).pretest()["df"].tolist() == [1, 1, 2]
    assert fit(panel, placebo=True).pretest(window=(-2, -1))["df"].tolist() == [2, 2, 4]
    with pytest.warns(jidid.JididWarning, match="rank 3"):
        few = fit(
            panel.assign(state=panel["state"] % 4),
            placebo=True,
            cluster="state",
            inference="asymptotic",
        ).pretest()
    assert few["df"].tolist() == [3, 3, 3]
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"])
    assert fit(panel, placebo=True, treatment_model="logit").pretest()["df"].tolist() == [3, 0, 3]
    with pytest.raises(jidid.InputError, match="placebo=True"):
        fit(panel).pretest()
