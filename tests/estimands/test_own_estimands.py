import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_same, fit, solution_of

import jidid
from jidid.estimands import (
    CONTROL,
    EXPOSED,
    Propensity,
    Ratio,
    Regression,
    dr_contrast,
)
from jidid.estimands.tracing import trace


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
        (lambda c: c.mean(jax.nn.standardize(change(c))), "mixes different rows"),
        (lambda c: c.mean(jax.jit(lambda y: y / y.max())(change(c))), "mixes different rows"),
        (lambda c: c.mean(change(c)) / c.mean(change(c)).se, "no standard error inside"),
        (lambda c: max(c.mean(change(c)), c.probability(EXPOSED)), "cannot be compared"),
        (lambda c: c.mean(change(c)) * (c.probability(EXPOSED) == 0), "cannot be compared"),
        (lambda c: c.mean(change(c)) or c.probability(EXPOSED), "cannot be compared"),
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


def test_a_constant_in_a_nested_function_is_part_of_the_formula(panel):
    def scaled(factors):
        times = jax.jit(lambda y: jnp.polyval(factors, y))
        mine = estimand(lambda cell: cell.mean(times(change(cell)), among=EXPOSED))
        return fit(panel, method=mine, covariates=None).to_frame()["estimate"]

    np.testing.assert_allclose(scaled(np.array([3.0, 0])), 3 * scaled(np.array([1.0, 0])))


def test_a_fit_keeps_its_estimand_as_it_was(panel):
    shared = [1.0]

    class Scaled(jidid.Estimand):
        factor = 1.0

        def formula(self, cell):
            return cell.mean(self.factor * shared[0] * change(cell), among=EXPOSED)

    mine = Scaled()
    mine.factor = 2.0
    result = fit(panel, method=mine, covariates=None)
    mine.factor = 9.0
    assert result.check_influence() < 1e-8
    shared[0] = 5.0
    with pytest.raises(jidid.InputError, match="Scaled has changed"):
        result.influence()


def _odds_by_jvp(slope):
    odds = jax.custom_jvp(lambda p: p / (1 - p))
    odds.defjvp(lambda p, t: (odds(p[0]), slope * t[0] / (1 - p[0]) ** 2))
    return odds


def _odds_by_vjp(slope):
    odds = jax.custom_vjp(lambda p: p / (1 - p))
    odds.defvjp(lambda p: (odds(p), p), lambda p, t: (slope * t / (1 - p) ** 2,))
    return odds


def _reweighted(odds):
    return estimand(
        lambda cell: cell.mean(change(cell), odds(cell.propensity()), among=CONTROL),
        nuisances=lambda self: [Propensity()],
    )


@pytest.mark.parametrize("with_rule", [_odds_by_jvp, _odds_by_vjp])
def test_a_mended_derivative_rule_is_not_served_stale_code(panel, with_rule):
    def run(odds):
        return fit(panel, treatment=None, method=_reweighted(odds))

    slipped, mended = run(with_rule(-1.0)), run(with_rule(1.0))
    assert_same(mended, run(lambda p: p / (1 - p)))
    assert not np.allclose(slipped.to_frame()["se"], mended.to_frame()["se"], rtol=1e-4)
    assert len(mended.influence()) == panel["unit"].nunique()  # its fingerprint has not moved


@pytest.mark.parametrize("with_rule", [_odds_by_jvp, _odds_by_vjp])
def test_a_rule_in_a_nested_function_is_part_of_the_formula(panel, with_rule):
    setting = solution_of(fit(panel)).program.setting
    first, same, other = (
        trace(_reweighted(jax.jit(with_rule(np.array([slope])))), setting) for slope in (1, 1, 2)
    )
    assert first == same != other
