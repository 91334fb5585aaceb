import pytest
from common import fit

import jidid


@pytest.mark.parametrize(("method", "orthogonal"), [("dr", True), ("reg", False), ("ipw", False)])
def test_orthogonality(method, orthogonal):
    result = fit(jidid.simulate.two_period(30_000), covariates=["x1", "x2"], method=method)
    found = jidid.check_orthogonality(result)
    assert found.passed == orthogonal
    if method == "reg":  # raising the predicted change by 1 lowers the reduced form by 1
        first_stage = result.to_frame()["first_stage"][0]
        assert found.to_frame()["derivative"][0] == pytest.approx(-1 / first_stage)
    if method == "dr":  # take-up is not linear; that error cancels in the ratio, but not in a part
        assert not jidid.check_orthogonality(result, of="first_stage").passed
