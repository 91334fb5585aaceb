import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit, noted, relabelled
from hypothesis import given
from hypothesis import strategies as st

MONTHS = 2019 + np.arange(10, 14) / 12
CODES = {
    "yyyymm": ([201911, 201912, 202001, 202002], 1),
    "yyyyq": ([20193, 20194, 20201, 20202], 1),
    "yyyyh": ([20191, 20192, 20201, 20202], 1),
    "yyyyww": ([202052, 202053, 202101, 202102], 1),
    "yyyymmdd": ([20191101, 20191201, 20200101, 20200201], 1),
    "year.quarter": ([2019.3, 2019.4, 2020.1, 2020.2], 1),
    "rounded": (MONTHS.round(2), 1 / 12),
    "single precision": (MONTHS.astype("f4"), 1 / 12),
    "quarters to a tenth": ([2019.2, 2019.5, 2019.8, 2020.0], 0.25),
    "fiscal": (["1998-99", "1999-00", "2000-01", "2001-02"], 1),
    "fiscal, like months": (["2001-02", "2002-03", "2003-04", "2004-05"], 1),
    "fiscal, with a slash": (["1996/97", "1997/98", "1998/99", "1999/00"], 1),
}
LABELS = [["2019Q3", "2019Q4", "2020q1", "2020-Q2"], ["2019m11", "2019m12", "2020m1", "2020M02"]]


@pytest.mark.parametrize("name", CODES)
def test_a_coded_time_gives_the_same_event_study_with_a_note(panel, name, tmp_path):
    (periods, step), usual = CODES[name], fit(panel).aggregate()
    coded = relabelled(panel, periods)
    coded.to_csv(tmp_path / "data.csv")
    for data in (coded, tmp_path / "data.csv"):
        study = fit(data).aggregate()
        assert_same(study, usual)
        np.testing.assert_allclose(study.to_frame()["event_time"], step * np.arange(3), atol=1e-8)
        assert noted(study, "are read as")


@pytest.mark.parametrize("labels", LABELS)
def test_named_quarters_and_months_need_no_guess(panel, labels):
    study = fit(relabelled(panel, labels)).aggregate()
    pd.testing.assert_frame_equal(study.to_frame(), fit(panel).aggregate().to_frame())
    assert study.notes == ()


@given(st.integers(1950, 2050), st.integers(0, 11), st.sampled_from(["%Y%m", "%Ym%m", "%Y-%m-%d"]))
def test_no_respelling_of_months_matters(panel, year, month, spelling):
    labels = pd.period_range(pd.Period(year=year, month=1 + month, freq="M"), periods=4)
    text = labels.strftime(spelling)
    result = fit(relabelled(panel, text.astype(int) if spelling == "%Y%m" else list(text)))
    assert_same(result.aggregate(), fit(panel).aggregate())


@pytest.mark.parametrize("waves", [[1990, 1993, 1994, 2001], [2001.3, 2004.5, 2006.8, 2007.4]])
def test_uneven_waves_stay_as_they_are(panel, waves):
    study = fit(relabelled(panel, waves)).aggregate(cohorts=[waves[1]])
    np.testing.assert_allclose(study.to_frame()["event_time"], np.subtract(waves[1:], waves[1]))
    assert study.notes == ()
