import numpy as np
import pytest
from common import fit, solution_of
from scipy import stats

from jidid.passes import influence_sums
from jidid.passes import multipliers as multiplier_pass
from jidid.passes.solutions import Solutions


def test_gaussian_bands_have_the_normal_maximums_quantile(panel):
    study = fit(panel).aggregate()
    bands = study.bands(40_000)
    edge = bands.attrs["critical_value"] * bands["se"].to_numpy()
    covered = stats.multivariate_normal(cov=study.vcov()).cdf(edge, lower_limit=-edge)
    assert covered == pytest.approx(0.95, abs=0.004)
    assert bands.equals(study.bands(40_000))
    assert not bands.equals(study.bands(40_000, seed=1))
    for seed in range(20):
        few = study.bands(10, seed)
        assert (few["band_low"] <= few["ci_low"]).all()


@pytest.mark.parametrize("multipliers", ["mammen", "rademacher"])
def test_two_point_multipliers(panel, multipliers, monkeypatch):
    result = fit(panel)
    critical = result.bands(4000, multipliers=multipliers).attrs["critical_value"]
    assert critical == pytest.approx(result.bands().attrs["critical_value"], abs=0.08)
    monkeypatch.setattr(multiplier_pass, "MULTIPLIER_CHUNK", 100)
    monkeypatch.setattr(influence_sums, "_RANGE_FLOATS", 1)
    again = result.bands(4000, multipliers=multipliers).attrs["critical_value"]
    assert again == pytest.approx(critical, rel=1e-12)


def test_a_cluster_gets_one_multiplier(panel):
    run = solution_of(fit(panel.assign(state=panel["state"] % 3), cluster="state"))
    draws = multiplier_pass.multiplier_draws(
        Solutions([run]), np.eye(run.size)[:1], "rademacher", 500, 0
    )
    assert len(np.unique(draws.round(12))) == 2**3 - 1  # all plus and all minus both give 0
