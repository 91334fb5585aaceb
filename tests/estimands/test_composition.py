import numpy as np
import pandas as pd
import pytest
from common import fit

import jidid


@pytest.mark.slow
@pytest.mark.guard
def test_with_a_saturated_model_it_weights_by_the_exposed_now(cross):
    cross = cross.query("cohort in (0, 2) and time in (1, 4)")
    cross = cross[(cross["group"] == 0) | (cross["unit"] % 4 < cross["time"])]
    found = fit(cross, unit=None, covariates="C(group)", composition="changing")
    means = cross.groupby(["cohort", "time", "group"])[["outcome", "treatment"]].mean()
    within = means.loc[2, 4] - means.loc[2, 1] - means.loc[0, 4] + means.loc[0, 1]
    shares = cross.query("cohort == 2 and time == 4")["group"].value_counts(normalize=True)
    row = found.to_frame().query("cohort == 2 and time == 4")
    np.testing.assert_allclose(
        row[["reduced_form", "first_stage"]].iloc[0], shares.sort_index() @ within
    )
    assert found.check_influence() < 1e-7
    assert "changing composition" in repr(found)


@pytest.mark.parametrize("curved", [False, True])
def test_the_default_is_biased_where_this_is_not(curved):
    """The effect is 1 + x, and the exposed's mean x goes from 0 to 0.6."""
    rng = np.random.default_rng(0)
    exposed, later = rng.integers(2, size=(2, 60_000))
    x = rng.standard_normal(60_000) + 0.6 * exposed * later
    outcome = (
        x * (1 + later) + curved * x**2 + exposed * later * (1 + x) + rng.standard_normal(60_000)
    )
    data = pd.DataFrame({"x": x, "outcome": outcome, "time": 1 + later, "cohort": 2 * exposed})
    stable, changing = (
        fit(data, unit=None, treatment=None, covariates=["x"], composition=each).to_frame().iloc[0]
        for each in ("stable", "changing")
    )
    assert abs(changing["estimate"] - 1.6) < 2.5 * changing["se"]
    assert abs(stable["estimate"] - 1.6) > 6 * stable["se"]


def test_it_is_for_cross_sections_and_doubly_robust(panel):
    with pytest.raises(jidid.InputError, match="for cross-sections"):
        fit(panel, composition="changing")
    with pytest.raises(jidid.InputError, match="'dr' or 'dml'"):
        fit(panel, unit=None, composition="changing", method="ipw")
