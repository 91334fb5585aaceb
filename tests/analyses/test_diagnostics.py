import numpy as np
import oracle
import pytest
from common import fit, noted


def test_diagnostics_match_a_direct_computation(panel):
    result = fit(panel, trim=0.55, weights="w")
    units = panel[(panel["time"] == 1) & panel["cohort"].isin([0, 2])]
    x, d = np.column_stack([np.ones(len(units)), units.x, units.z]), (units.cohort == 2).to_numpy()
    w = units["w"].to_numpy()
    p = oracle.predict(x, oracle.glm(x, d, w, "logit"), "logit")
    odds = w * ~d * (p <= 0.55) * p / (1 - p)
    expected = {
        "propensity_min": p.min(),
        "propensity_max": p.max(),
        "effective_controls": odds.sum() ** 2 / (odds @ odds),
        "largest_weight": odds.max() / odds.sum(),
        "trimmed": (~d & (p > 0.55)).sum(),
        "converged": True,
    }
    assert result.diagnostics().iloc[0][list(expected)].to_dict() == pytest.approx(expected)
    sd = np.mean([np.cov(units.x, aweights=w * side, bias=True) for side in (d, ~d)]) ** 0.5
    gaps = [
        (np.average(units.x, weights=w * d) - np.average(units.x, weights=c)) / sd
        for c in (w * ~d, odds)
    ]
    assert result.balance().iloc[0][["before", "after"]].tolist() == pytest.approx(gaps)
    assert noted(result, "Trimming at 0.55 drops")


def test_notes_on_clusters_overlap_and_signs(panel):
    assert fit(panel).notes == ()
    by_cohort = fit(panel, cluster="cohort", inference="asymptotic")
    for text in ("only 4 clusters", "cohort is a single cluster", "controls are a single cluster"):
        assert noted(by_cohort, text)
    shifted = (
        panel["z"]
        + 3 * (panel["cohort"] > 0)
        + 6 * (panel["unit"] == panel.query("cohort == 0")["unit"].iloc[0])
    )
    assert noted(fit(panel.assign(z=shifted)), "Overlap is poor")
    flipped = np.where(panel["cohort"] == 4, 1 - panel["treatment"], panel["treatment"])
    assert noted(fit(panel.assign(treatment=flipped)), "differ in sign")
    assert noted(fit(panel, treatment="count"), "average causal response")
