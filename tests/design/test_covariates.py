import numpy as np
import pandas as pd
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


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(~flag)", lambda d: ~d["flag"]),
        ("I(flag - (state > 5))", lambda d: 1.0 * d["flag"] - (d["state"] > 5)),
        ("I(serial % 2)", lambda d: d["state"] % 2),
        ("I(code == 2)", lambda d: d["state"] % 3 == 2),
        ("I(grade > 'low')", lambda d: d["state"] % 3 > 0),
        ("I(born.dt.year)", lambda d: d["born"].dt.year),
        ("abs(`z`)", lambda d: d["z"].abs()),
        ("I(small**2)", lambda d: d["state"] ** 2),
        ("I(state**14)", lambda d: (d["state"] / 40) ** 14),
    ],
)
def test_a_formula_sees_each_column_in_its_own_type(panel, term, by_hand):
    state = panel["state"]
    panel = panel.assign(
        flag=state < 20,
        serial=2**60 + state,
        small=state.astype("int8"),
        code=pd.Categorical(state % 3),
        grade=pd.Categorical.from_codes(state % 3, ["low", "mid", "high"], ordered=True),
        born=pd.Timestamp("1970") + pd.to_timedelta(400 * state, "D"),
    )
    assert_same(fit(panel, covariates=f"x + {term}"), fit(panel.assign(z=by_hand(panel))), 1e-8)


def test_a_level_that_the_exposed_lack_in_one_wave_fails_no_cell(cross):
    rare = (cross["state"] < 3) & ~((cross["cohort"] == 2) & (cross["time"] == 2))
    cross["job"] = np.where(rare, "rare", "usual")
    cell = fit(cross, unit=None, covariates=["job"]).to_frame().iloc[0]
    # With saturated models, only the exposed's means and the controls' means by level are left.
    own = cross[(cross["cohort"] == 2) & (cross["time"] <= 2)]
    controls = cross[cross["cohort"] == 0].groupby(["time", "job"])["outcome"].mean()
    exposed = own.groupby(["time", "job"])["outcome"].mean()
    shares = own["job"].value_counts(normalize=True)
    expected = exposed[2, "usual"] - shares @ (exposed[1] + controls[2] - controls[1])
    assert cell["status"] == "ok"
    assert cell["reduced_form"] == pytest.approx(expected, abs=0.1 * cell["reduced_form_se"])
