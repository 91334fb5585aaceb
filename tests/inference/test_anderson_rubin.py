from functools import partial

import numpy as np
import pytest
from common import fit, noted

import jidid


def test_anderson_rubin_sets_invert_the_reduced_form_test(panel):
    noise = np.random.default_rng(3).integers(2, size=len(panel))
    weak = panel.assign(treatment=np.where(panel["cohort"] == 4, panel["treatment"], noise))
    result = fit(weak)
    assert noted(result, "anderson_rubin")
    for pick in (lambda each: each, lambda each: each.aggregate()):
        sets = pick(result).anderson_rubin(0.9)
        for theta in (-300, -20, -3, 0, 1, 3, 20, 300):
            null = fit(
                weak.assign(outcome=weak["outcome"] - theta * weak["treatment"]), treatment=None
            )
            inside = (sets["low"] <= theta) & (theta <= sets["high"])
            accepted = pick(null).to_frame()["p_value"] >= 0.1
            assert (inside != (sets["shape"] == "rays")).tolist() == accepted.tolist()
    assert set(result.anderson_rubin(0.9)["shape"]) == {"interval", "rays", "line"}
    with pytest.raises(jidid.InputError, match="No row here"):
        result.aggregate("simple").anderson_rubin()


@pytest.mark.slow
def test_anderson_rubin_covers_when_the_first_stage_is_weak():
    def both(result):
        return result.to_frame().merge(result.anderson_rubin())

    weak = partial(jidid.simulate.staggered, 2_000, periods=2, shift=0.16)
    call = {"dr": {"unit": "unit", "covariates": ["x"]}}
    rows = jidid.simulate.monte_carlo(weak, call, replications=2_000, summary=both)
    strength = ((rows["first_stage"] / rows["first_stage_se"]) ** 2).mean()
    robust = (((rows["low"] <= 1) & (rows["high"] >= 1)) != (rows["shape"] == "rays")).mean()
    wald = ((rows["ci_low"] <= 1) & (rows["ci_high"] >= 1)).mean()
    print(f"mean F {strength:.2f}, Anderson-Rubin {robust:.3f}, Wald {wald:.3f}")
    assert 1.5 < strength < 2.5
    assert 0.93 <= robust <= 0.97
    assert abs(robust - 0.95) < abs(wald - 0.95)
