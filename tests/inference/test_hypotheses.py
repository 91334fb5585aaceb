import numpy as np
import pytest
from common import fit
from scipy import stats

import jidid
from jidid.inference.hypotheses import wald


def test_linear_tests(panel):
    result = fit(panel)
    value, covariance = result.to_frame()["estimate"].to_numpy(), result.vcov().to_numpy()
    joint = result.test("zero", value=1.0)
    assert joint.df == 6
    assert joint.statistic == pytest.approx((value - 1) @ np.linalg.solve(covariance, value - 1))
    assert result.test({(2, 3): 1}).p_value == pytest.approx(result.to_frame()["p_value"][1])
    study = result.aggregate()
    assert study.test("equal") == pytest.approx(study.test([{0: 1, 2: -1}, {1: 1, 2: -1}]))
    assert study.test([[1, 0, 0], [2, 0, 0]]).df == 1


def test_joint_tests_allow_for_a_bootstraps_noisy_covariance(panel):
    rng = np.random.default_rng(0)
    tests = [wald(rng.normal(size=20), np.cov(rng.normal(size=(20, 50))), 50) for _ in range(2000)]
    assert 0.035 < np.mean([test.p_value < 0.05 for test in tests]) < 0.065
    boot = fit(panel, placebo=True).bootstrap(16)
    for statistic, df, p_value in (boot.pretest().iloc[0, :3], boot.aggregate().test()):
        assert p_value == pytest.approx(stats.f.sf(statistic * (16 - df) / (15 * df), df, 16 - df))
    with pytest.raises(jidid.InputError, match="too few to test 20 restrictions"):
        wald(rng.normal(size=20), np.cov(rng.normal(size=(20, 16))), 16)
