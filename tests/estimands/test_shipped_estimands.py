import numpy as np
import pandas as pd
import pytest
from common import fit

from jidid.estimands import (
    ComplierDistributions,
    ComplierMeans,
    TripleDifference,
)


def world(n, *, panel=True, eligible_only=False):
    """Compliers have a high x, and a treated outcome that is N(x + 2, 1)."""
    rng = np.random.default_rng(0)
    x, eligible = rng.standard_normal(n), rng.integers(2, size=n)
    exposed = rng.random(n) < 1 / (1 + np.exp(-0.5 * x))
    always = rng.random(n) < 0.2
    complier = ~always & (rng.random(n) < 1 / (1 + np.exp(-2 * x)))
    frames = []
    for time in (1, 2):
        reached = exposed & (time == 2) & (eligible if eligible_only else True)
        treated = always | (complier & (reached == 1))
        y = x + 2 * treated + rng.standard_normal(n)
        if eligible_only:  # trends of their own for the exposed, and for the eligible
            y += time * (exposed * (1 + x) + eligible * x)
        frames.append(
            pd.DataFrame({"unit": range(n), "time": time, "treatment": treated, "outcome": y})
        )
        frames[-1] = frames[-1].assign(cohort=2 * exposed, x=x, eligible=eligible)
    data = pd.concat(frames)
    seen = True if panel else data["time"] == 1 + data["unit"] % 2
    return data[seen & (data["time"] > 0)], x[complier & exposed]


def assert_near_truth(frame, truth, precision):
    assert (frame["se"] < precision).all()
    assert (np.abs(frame["estimate"] - truth) < 3.5 * frame["se"]).all()


@pytest.mark.parametrize("unit", ["unit", None])
def test_complier_means(unit):
    data, x = world(60_000, panel=bool(unit))
    fits = fit(data, unit=unit, covariates=["x"], method=ComplierMeans(["x", "eligible"]))
    assert list(fits) == ["x", "eligible"]
    assert_near_truth(fits.to_frame(), [x.mean(), 0.5], 0.03)
    assert abs(x.mean() - data.query("cohort == 2")["x"].mean()) > 0.3


def test_complier_distributions():
    from scipy.stats import norm

    data, x = world(60_000)
    grid = [0.0, 1.5, 3.0]
    fits = fit(data, covariates=["x"], method=ComplierDistributions(grid))
    truth = [norm.cdf(y - x - effect).mean() for effect in (2, 0) for y in grid]
    assert_near_truth(fits.aggregate("simple").bands(), truth, 0.02)
    assert fits.difference(("treated", 1.5), ("untreated", 1.5)).to_frame()["ci_high"][0] < 0


@pytest.mark.slow
@pytest.mark.guard
def test_triple_difference():
    data, _ = world(60_000, eligible_only=True)
    result = fit(data, covariates=["x"], method=TripleDifference("eligible"))
    assert_near_truth(result.to_frame(), 2.0, 0.1)
    assert fit(data[data["eligible"] == 1], covariates=["x"]).to_frame()["ci_low"][0] > 3
    assert result.check_influence() < 1e-8
