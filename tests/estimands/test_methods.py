import numpy as np
import oracle
import pytest
from common import fit
from hypothesis import given
from hypothesis import strategies as st


@given(st.floats(-50, 50))
def test_adding_c_times_the_treatment_adds_c(design, c):
    data, unit = design
    moved = fit(data.assign(outcome=data["outcome"] + c * data["treatment"]), **unit).to_frame()
    usual = fit(data, **unit).to_frame()
    np.testing.assert_allclose(
        moved[["estimate", "se"]], usual[["estimate", "se"]] + [c, 0], atol=1e-9
    )


PARTS = ["reduced_form", "first_stage"]
CASES = [
    {"method": "dr"},
    {"method": "dr", "control": "notyet", "treatment_model": "logit", "outcome_model": "poisson"},
    {"method": "reg"},
    {"method": "ipw"},
    {"method": "std_ipw", "trim": 0.6},
    {"method": "improved"},
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_values_and_influence(design, case):
    data, unit = design
    if "outcome_model" in case:
        data["outcome"] = data["count"]
    result = fit(data, weights="w", **unit, **case)
    frame, w = result.to_frame(), data["w"].to_numpy()

    def naive(w):
        return oracle.cells(data, frame, w=w, **unit, **case)

    np.testing.assert_allclose(frame[PARTS], naive(w), rtol=1e-8)
    direction = np.random.default_rng(0).standard_normal(data["unit"].nunique())
    moved = [direction @ result.influence(part) / len(direction) for part in PARTS]
    expected = oracle.derivative(
        naive, w, direction[data["unit"]], 1e-7 if "trim" in case else 1e-5
    )
    np.testing.assert_allclose(np.transpose(moved), expected, rtol=1e-5, atol=1e-7)
    assert result.check_influence() < 1e-8


def test_without_a_treatment_it_is_plain_did(panel):
    plain = fit(panel, treatment=None, placebo=True).to_frame()
    np.testing.assert_allclose(plain[PARTS[0]], fit(panel, placebo=True).to_frame()[PARTS[0]])
    assert (plain["first_stage"] == (plain["time"] >= plain["cohort"])).all()
    assert (plain["first_stage_se"] == 0).all()
