import numpy as np
import pytest
from common import assert_same, fit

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


BARE = {"covariates": None}


@pytest.mark.parametrize(
    ("usual", "idle"),
    [
        ({}, {"folds": 5}),
        ({}, {"seed": 3}),
        ({"horizon": (0, 1)}, {"placebo": True}),
        ({}, {"horizon": (-2, None)}),
        (BARE, {"method": "reg"}),
        (BARE, {"treatment_model": "logit"}),
        (BARE, {"variance": "eif"}),
        (BARE, {"trim": 0.9}),
    ],
    ids=str,
)
def test_an_idle_option_that_is_accepted_gets_a_note(panel, usual, idle):
    found, expected = fit(panel, **usual | idle), fit(panel, **usual)
    assert_same(found, expected)
    [note], [option] = set(found.notes) - set(expected.notes), idle
    assert option in note and "no effect" in note


def test_a_seed_that_draws_the_folds_gets_no_note(panel):
    assert fit(panel, method="dml", seed=3).notes == ()


@pytest.mark.parametrize(
    ("options", "call"),
    [({}, {"kind": "simple"}), ({}, {"of": "first_stage"}), ({"treatment": None}, {})],
    ids=str,
)
def test_idle_complier_weights_get_a_note(panel, options, call):
    result = fit(panel, **options)
    found, expected = result.aggregate(**call, complier_weighted=True), result.aggregate(**call)
    assert_same(found, expected)
    [note] = set(found.notes) - set(expected.notes)
    assert "complier_weighted has no effect" in note
