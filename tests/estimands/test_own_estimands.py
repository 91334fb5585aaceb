"""Users' estimands, and the three that ship, against simulated truths."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit

import jidid
from jidid.estimands import (
    CONTROL,
    EXPOSED,
    ComplierDistributions,
    ComplierMeans,
    Propensity,
    Ratio,
    Regression,
    TripleDifference,
    dr_contrast,
)


def estimand(formula, **attributes):
    def nuisances(self):
        return [Propensity(), Regression("outcome"), Regression("treatment")]

    members = {"nuisances": nuisances, "formula": lambda self, cell: formula(cell), **attributes}
    return type("Mine", (jidid.Estimand,), members)()


def wald(cell):
    return Ratio(dr_contrast(cell, "outcome"), dr_contrast(cell, "treatment"))


def test_a_users_dr_is_the_built_in_one(panel):
    mine = estimand(wald, orthogonal=True)
    assert_same(fit(panel, method=mine, cluster="state"), fit(panel, cluster="state"))
    assert_same(fit(panel, method=mine, folds=5), fit(panel, method="dml"))
    with pytest.raises(jidid.InputError, match="orthogonal = True"):
        fit(panel, method=estimand(wald), folds=5)


def test_an_estimand_that_is_no_ratio_and_reads_a_column(panel):
    def log_ratio(cell):
        y = cell.value("count", "now")
        return (cell.mean(y, among=EXPOSED) / cell.mean(y, cell.odds(), CONTROL)).apply(jnp.log)

    result = fit(panel, method=estimand(log_ratio, columns=["count"]), covariates=None)
    means = panel[panel["time"] == 2].groupby("cohort")["count"].mean()
    assert result.to_frame()["estimate"][0] == pytest.approx(np.log(means[2] / means[0]))
    assert result.check_influence() < 1e-8
    assert len(result.bootstrap(32).aggregate().bands()) == 3


def test_an_edited_formula_is_not_served_stale_code(panel):
    scale = [1.0]
    mine = estimand(lambda cell: cell.mean(scale[0] * cell.change("outcome"), among=EXPOSED))
    first = fit(panel, method=mine, covariates=None).to_frame()["estimate"]
    scale[0] = 2.0
    np.testing.assert_allclose(
        fit(panel, method=mine, covariates=None).to_frame()["estimate"], 2 * first
    )


def change(cell):
    return cell.change("outcome")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda c: c.mean(jnp.stack([change(c)] * 2)), "one number for each row"),
        (lambda c: c.mean(c.change("outcom")), "Did you mean 'outcome'"),
        (lambda c: c.mean(c.predict("count", "now")), r"Add Regression\('count'\)"),
        (lambda c: c.mean(c.odds(CONTROL, EXPOSED)), "does not declare"),
        (lambda c: c.mean(change(c) - change(c).mean()), "mixes different rows"),
        (lambda c: c.mean(change(c) - c.mean(change(c))), "depends on a mean"),
        (lambda c: c.mean(change(c) - c.mean(change(c)).value), "depends on a mean"),
        (lambda c: c.mean(change(c) if change(c)[0] > 0 else -change(c)), "jnp.where"),
        (lambda c: c.mean(np.log(change(c))), "jax.numpy"),
        (lambda c: jnp.log(c.mean(change(c))), "block.apply"),
        (lambda c: c.mean(change(c), EXPOSED), "among="),
        (lambda c: c.mean(change(c)).value, "Return a block"),
        (lambda c: c.mean(change(c), among=EXPOSED.within(1)), "strata"),
    ],
)
def test_a_mistake_gets_our_message(panel, formula, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, method=estimand(formula, columns=["count"]), covariates=None)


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


def test_triple_difference():
    data, _ = world(60_000, eligible_only=True)
    result = fit(data, covariates=["x"], method=TripleDifference("eligible"))
    assert_near_truth(result.to_frame(), 2.0, 0.1)
    assert fit(data[data["eligible"] == 1], covariates=["x"]).to_frame()["ci_low"][0] > 3
    assert result.check_influence() < 1e-8
