import numpy as np
import pytest
from common import fit

import jidid


@pytest.mark.parametrize(
    "option",
    [
        {"weights": "w"},
        {"cluster": "state"},
        {"control": "notyet"},
        {"covariates": None},
        {"treatment_model": "logit"},
        {"propensity_model": "tilting"},
        {"variance": "eif"},
        {"placebo": True},
        {"anticipation": 1},
        {"horizon": (0, 1)},
        {"trim": 0.55},
        {"by": "group"},
        {"level": 0.9},
        {"method": "dml"},
    ],
    ids=str,
)
def test_an_option_changes_the_result(panel, option):
    changed, usual = (each.to_frame()["ci_low"] for each in (fit(panel, **option), fit(panel)))
    assert len(changed) != len(usual) or not np.allclose(changed, usual, rtol=1e-7)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"method": "drr"}, "Did you mean 'dr'"),
        ({"method": "reg", "variance": "eif"}, "variance='full'"),
        ({"method": "ipw", "variance": "eif"}, "variance='full'"),
        ({"method": "std_ipw", "treatment_model": "logit"}, "treatment_model has no effect"),
        ({"method": "ipw", "outcome_model": "poisson"}, "outcome_model has no effect"),
        ({"method": "reg", "trim": 0.9}, "trim has no effect"),
        ({"method": "improved", "propensity_model": jidid.Ridge()}, "propensity_model has no"),
        ({"outcome_model": jidid.Ridge()}, "method='dml'"),
        ({"outcome_model": "poisson"}, "'outcome' holds -"),
        ({"treatment": "count", "treatment_model": "logit"}, "0 or 1"),
        ({"treatment": None, "treatment_model": "logit"}, "without treatment"),
        ({"folds": 3}, "method='dml'"),
        ({"repeats": 2}, "method='dml'"),
        ({"method": "dml", "folds": "fold", "repeats": 2}, "count of 2 or more"),
        ({"base_period": "varying"}, "placebo=True"),
        ({"unit": None, "unbalanced": "complete"}, "for panels"),
        ({"instrument": "z"}, "exactly one"),
        ({"instrument_by": "state"}, "without instrument"),
        ({"level": 95}, "between 0 and 1"),
        ({"anticipation": -1}, "whole number"),
        ({"horizon": (2, 1)}, "low <= high"),
        ({"horizon": (7, 9)}, "Widen it"),
        ({"devices": 99}, "JAX has"),
        ({"outcome": "outcom"}, "Did you mean 'outcome'"),
    ],
    ids=str,
)
def test_an_option_without_effect_is_refused(panel, option, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, **option)
