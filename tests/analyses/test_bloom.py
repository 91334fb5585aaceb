import numpy as np
import pytest
from common import fit

import jidid


def test_bloom_weights_and_violations(panel):
    data = jidid.simulate.one_sided(1500, periods=4, truth=True)
    found = fit(data.assign(z=np.cos(data["unit"]))).bloom()
    assert found.holds and "conditions hold" in found.to_latex()
    treated = data[(data["cohort"] == 2) & (data["time"] == 4) & (data["treatment"] == 1)]
    shares = treated["first_treated"].value_counts(normalize=True).sort_index().to_numpy()
    own = found.weights.query("cohort == 2 and time == 4")
    assert own["treatment_cohort"].tolist() == [2, 3, 4]
    np.testing.assert_allclose(own["weight"], shares)
    np.testing.assert_allclose(own["se"], np.sqrt(shares * (1 - shares) / len(treated)))

    with pytest.warns(jidid.JididWarning, match="does not apply"):
        broken = fit(panel).bloom()
    wide = panel.pivot(index="unit", columns="time", values="treatment")
    assert broken.violations.iloc[0] == wide[1].sum()
    assert broken.violations.iloc[1] == (wide.diff(axis=1) < 0).any(axis=1).sum()
