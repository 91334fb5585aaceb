import numpy as np
import pytest
from common import assert_same, fit, noted
from hypothesis import given
from hypothesis import strategies as st


@given(st.integers(-7, 9), st.sampled_from([0, 1, -1e3, 1e5]), st.floats(-3, 3))
def test_affine_covariates(panel, power, offset, mixing):
    moved = panel.assign(x=10.0**power * (panel["x"] + offset), z=panel["z"] + mixing * panel["x"])
    assert_same(fit(moved, treatment_model="logit"), fit(panel, treatment_model="logit"), 1e-8)


def test_a_large_offset(panel):
    assert_same(fit(panel.assign(x=panel["x"] + 1e9)), fit(panel), 1e-6)


def test_formulas_and_text_are_dummies(panel):
    panel["level"] = panel["state"] % 3
    panel = panel.assign(name=panel["level"].map(dict(enumerate("abc"))), square=panel["x"] ** 2)
    panel = panel.assign(one=panel["level"] == 1, two=panel["level"] == 2)
    expected = fit(panel, covariates=["x", "square", "one", "two", "level"])
    assert noted(expected, "dropped: level")
    for covariates in (["x", "square", "name"], "x + I(x**2) + C(level)", "poly(x, 2) + name"):
        result = fit(panel, covariates=covariates)
        assert_same(result, expected)
        assert result.notes == ()


def test_constant_and_redundant_columns_are_named(panel):
    for extra in (3.0, 2 * panel["x"] + 1):
        result = fit(panel.assign(z=extra))
        assert noted(result, "dropped: z")
        assert_same(result, fit(panel, covariates=["x"]))


@pytest.mark.parametrize("method", ["dr", "reg", "ipw", "dml"])
def test_a_category_of_the_exposed_alone_fails_its_cells(panel, method):
    panel["name"] = np.where((panel["cohort"] == 3) & (panel["state"] < 3), "a", "b")
    frame = fit(panel, covariates=["name"], method=method).to_frame()
    expected = np.where(
        frame["cohort"] == 3, "no overlap: name[a] does not occur among the controls", "ok"
    )
    assert frame["status"].tolist() == expected.tolist()
