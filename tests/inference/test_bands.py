import numpy as np
import pytest
from common import PLAIN, fit, seeds, solution_of, states
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jidid.inference.bands import simultaneous_band
from jidid.inference.state import State
from jidid.passes import multipliers as multiplier_pass
from jidid.passes.solutions import Solutions
from jidid.runtime.hardware import Hardware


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
    monkeypatch.setattr(Hardware, "held_floats", 1)
    again = result.bands(4000, multipliers=multipliers).attrs["critical_value"]
    assert again == pytest.approx(critical, rel=1e-12)


def test_a_cluster_gets_one_multiplier(panel):
    run = solution_of(fit(panel.assign(state=panel["state"] % 3), cluster="state"))
    draws = multiplier_pass.multiplier_draws(
        Solutions([run]), np.eye(run.size)[:1], "rademacher", 500, 0
    )
    assert len(np.unique(draws.round(12))) == 2**3 - 1  # all plus and all minus both give 0


def estimates_of(value, covariance, draws=None):
    return State(np.array(value, float), covariance, draws).infer(lambda x: x)


def test_independent_rows_step_down_as_holm_and_sidak_do():
    z = np.array([1.0, -2.6, 2.3, 2.25, 9.0])
    found = simultaneous_band(estimates_of(z, np.eye(5)), 0.95, 200_000, 0, None).p_adjusted
    p = 2 * stats.norm.sf(np.abs(z))
    steps = 1 - (1 - p) ** np.array([1, 4, 3, 2, 5])
    steps[3] = steps[2]  # a less significant row never has a smaller p-value
    np.testing.assert_allclose(found[:4], steps[:4], atol=0.003)
    assert found[4] == pytest.approx(5 * p[4], rel=1e-9, abs=0)


def test_copies_of_one_row_need_no_adjustment():
    found = simultaneous_band(estimates_of([2, 2, 2], np.ones((3, 3))), 0.95, 50_000, 0, None)
    np.testing.assert_allclose(found.p_adjusted, 2 * stats.norm.sf(2), atol=0.003)


@given(seeds, st.sampled_from([10, 99, 2500]))
def test_a_bootstraps_p_values_count_its_own_draws(seed, count):
    rng = np.random.default_rng(seed)
    value = rng.normal(0, 2, 4)
    rows = estimates_of(value, np.eye(4), value[:, None] + rng.standard_t(3, (4, count)))
    errors, t = np.abs(rows.draws - value[:, None]) / rows.se[:, None], np.abs(value) / rows.se
    steps = [max((errors[t <= own].max(0) >= own).mean(), 2 * stats.norm.sf(own)) for own in t]
    expected = [max(np.array(steps)[t >= own]) for own in t]
    found = simultaneous_band(rows, 0.95, 9999, 0, None).p_adjusted
    np.testing.assert_allclose(found, expected, atol=1 / (count - 1))


@pytest.mark.parametrize("kind", ["gaussian", "mammen", "rademacher", "bootstrap"])
@pytest.mark.parametrize("inference", ["small", "asymptotic"])
def test_the_band_touches_zero_at_the_level_of_the_smallest_p_value(kind, inference):
    data = states({3: 4, 4: 3, 0: 6})
    data["outcome"] -= data["treatment"]

    def bands(level):
        result = fit(data, **PLAIN, inference=inference, level=level)
        if kind == "bootstrap":
            return result.bootstrap(32).bands()
        return result.bands(256, multipliers=kind)

    found = bands(0.95)
    assert list(found)[-3:] == ["band_low", "band_high", "p_adjusted"]
    assert (found["p_adjusted"] >= found["p_value"]).all()
    first = found["p_value"].idxmin()
    edges = bands(1 - found["p_adjusted"][first]).loc[first, ["band_low", "band_high"]]
    assert edges.abs().min() == pytest.approx(0, abs=1e-9)


def test_several_outcomes_are_adjusted_together_and_placebos_not_at_all():
    data = states({3: 4, 4: 3, 0: 6})
    data = data.assign(a=data["outcome"] - data["treatment"], b=np.cos(np.arange(len(data))))
    fits = fit(data, **PLAIN, outcome=["a", "b"], placebo=True)
    pooled = fits.aggregate("pooled").bands()
    assert pooled["p_adjusted"].min() > 1.2 * pooled["p_value"].min()
    assert pooled["p_adjusted"].min() == pytest.approx(fits.aggregate("pooled").test()[2], abs=1e-3)
    cells = fits.bands()
    assert cells["p_adjusted"].isna().equals(cells["status"] == "placebo")
