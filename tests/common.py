"""Shared calls. Most tests keep to one table shape, so that they share compiled kernels."""

import numpy as np

import jidid

COLUMNS = {name: name for name in ("outcome", "treatment", "time", "cohort", "unit")}
NUMBERS = ["estimate", "se", "first_stage", "first_stage_se", "reduced_form", "reduced_form_se"]


def fit(data, **options):
    return jidid.estimate(data, **COLUMNS | {"covariates": ["x", "z"]} | options)


def assert_same(actual, expected, tolerance=1e-9):
    actual, expected = actual.to_frame(), expected.to_frame()
    columns = [name for name in NUMBERS if name in expected]
    assert expected["estimate"].notna().any()
    np.testing.assert_allclose(actual[columns], expected[columns], rtol=tolerance, atol=tolerance)


def noted(result, text):
    return any(text in note for note in result.notes)
