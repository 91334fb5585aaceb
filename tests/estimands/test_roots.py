import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import assert_same, fit, noted, states
from formulas import changes, error_by_differences, estimand
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jidid
from jidid.estimands import CONTROL, EXPOSED, Propensity, Ratio, Regression, roots
from jidid.influence import stack

PLAIN = {"treatment": None, "covariates": None, "inference": "asymptotic"}
guard = [pytest.mark.slow, pytest.mark.guard]


def location(cell, score=jnp.tanh):
    y = cell.change("outcome")
    return cell.solve(lambda root: cell.mean(score(y - root), among=EXPOSED))


def first_cell(result):
    return tuple(result.to_frame()[["estimate", "se"]].iloc[0])


@pytest.mark.parametrize("offset", [0.0, -40.0, 3e6])
def test_a_root_is_found_however_far_from_its_start(panel, offset):
    panel["outcome"] += offset * panel["time"]
    y = changes(panel, 2)
    root = optimize.brentq(lambda root: np.tanh(y - root).sum(), y.min(), y.max(), xtol=1e-13)
    score = np.tanh(y - root)
    estimate, se = first_cell(fit(panel, method=estimand(location), **PLAIN))
    assert estimate == pytest.approx(root, abs=1e-8)
    assert se == pytest.approx(np.linalg.norm(score) / (1 - score**2).sum(), rel=1e-6)


_MOMENTS = {
    "tanh": lambda x, at: jnp.tanh(at - x),
    "exp": lambda x, at: jnp.exp(x) - jnp.abs(at),
    "log": lambda x, at: jnp.log(x) - jnp.arcsinh(at),
    "clip": lambda x, at: jnp.clip(x - at, -1, 1),
}


@jax.jit(static_argnums=0)
def _residual_at_root(name, at):
    def equations(x):
        value, slope = jax.value_and_grad(_MOMENTS[name])(x[0], at)
        return roots.Equations(value[None], slope[None, None], (1 + jnp.abs(slope * x[0]))[None])

    return _MOMENTS[name](roots.find([roots.Unknown(0, (0.0,), True)], equations, np.zeros(1)), at)


@pytest.mark.parametrize("name", _MOMENTS)
@given(st.floats(-3, 7), st.sampled_from([-1, 1]))
def test_the_search_finds_the_root_of_a_monotone_moment(name, exponent, sign):
    at = sign * 10.0**exponent
    with jax.enable_x64(True):
        assert abs(float(_residual_at_root(name, at)[0])) < 1e-12 * max(abs(at), 100)


def test_a_mean_in_the_rows_keeps_its_influence(panel):
    def skewness(cell):
        y = cell.change("outcome")
        centred = y - cell.in_rows(cell.mean(y, among=EXPOSED))
        sd = cell.in_rows(cell.mean(centred**2, among=EXPOSED) ** 0.5)
        return cell.mean((centred / sd) ** 3, among=EXPOSED)

    def by_numpy(w):
        centred = y - np.average(y, weights=w)
        return np.average(centred**3, weights=w) / np.average(centred**2, weights=w) ** 1.5

    y = changes(panel, 2)
    expected = by_numpy(np.ones(len(y))), error_by_differences(by_numpy, len(y))
    assert first_cell(fit(panel, method=estimand(skewness), **PLAIN)) == pytest.approx(expected)


def _jointly(cell):
    def moments(root):
        z = (cell.change("outcome") - root[0]) / jnp.exp(root[1])
        return stack([cell.mean(z, among=EXPOSED) for z in (jnp.tanh(z), jnp.tanh(z) ** 2 - 0.3)])

    return cell.solve(moments, np.zeros(2))[0]


def _nested(cell):
    y = cell.change("outcome")

    def scaled(centre, log_scale):
        return jnp.tanh((y - centre) / jnp.exp(log_scale))

    def moment(centre):
        log_scale = cell.solve(lambda at: cell.mean(scaled(centre, at) ** 2, among=EXPOSED) - 0.3)
        return cell.mean(scaled(centre, cell.in_rows(log_scale)), among=EXPOSED)

    return cell.solve(moment, start=cell.mean(y, among=EXPOSED).value)


@pytest.mark.parametrize("formula", [pytest.param(f, marks=guard) for f in (_jointly, _nested)])
def test_a_system_of_equations(panel, formula):
    def by_scipy(w):
        def moments(root):
            z = np.tanh((y - root[0]) / np.exp(root[1]))
            return w @ z, w @ (z**2 - 0.3)

        return optimize.root(moments, [y.mean(), 0.5], tol=1e-14).x[0]

    y, result = changes(panel, 2), fit(panel, method=estimand(formula), **PLAIN)
    expected = by_scipy(np.ones(len(y))), error_by_differences(by_scipy, len(y))
    assert first_cell(result) == pytest.approx(expected, rel=1e-5)
    assert result.check_influence() < 1e-8


@pytest.mark.slow
def test_a_moment_may_have_a_rule_for_its_gradient_alone(panel):
    tanh = jax.custom_vjp(jnp.tanh)
    tanh.defvjp(lambda x: (jnp.tanh(x), x), lambda x, g: (g / jnp.cosh(x) ** 2,))
    result = fit(panel, method=estimand(lambda cell: location(cell, tanh)), **PLAIN)
    assert_same(result, fit(panel, method=estimand(location), **PLAIN))
    assert result.check_influence() < 1e-8


def _ratio_as_a_root(cell):
    def moment(effect):
        y, d = (cell.change(v) - cell.predicted_change(v) for v in ("outcome", "treatment"))
        residual = y - effect * d
        return cell.mean(residual, among=EXPOSED) - cell.mean(residual, cell.odds(), CONTROL)

    return cell.solve(moment)


@pytest.mark.slow
@pytest.mark.guard
def test_the_latt_as_a_root_is_the_latt_on_every_route(panel, streamed):
    nuisances = Propensity(), Regression("outcome"), Regression("treatment")
    method = estimand(_ratio_as_a_root, *nuisances, orthogonal=True)
    options = {"weights": "w", "cluster": "state", "inference": "asymptotic"}

    def assert_alike(ours, theirs):
        frames = (each.to_frame()[["estimate", "se"]] for each in (ours, theirs))
        np.testing.assert_allclose(*frames, rtol=1e-7)

    ours, theirs = fit(panel, method=method, **options), fit(panel, **options)
    assert_alike(ours, theirs)
    assert_same(fit(streamed(panel), method=method, **options), ours)
    assert_alike(fit(panel, method=method, folds=3), fit(panel, method="dml", folds=3))
    assert ours.check_influence() < 1e-8
    draws = [each.bootstrap(16)._estimates().draws for each in (ours, theirs)]
    np.testing.assert_allclose(*draws, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.guard
def test_few_clusters_are_corrected_alike_for_three_spellings_of_a_slope():
    def rows(cell):
        return cell.value("dose", "now"), cell.change("outcome")

    def expanded(cell):
        z, y = rows(cell)
        zy, zz, z, y = (cell.mean(each, among=EXPOSED) for each in (z * y, z * z, z, y))
        return (zy - z * y) / (zz - z**2)

    def centred(cell):
        z, y = (each - cell.in_rows(cell.mean(each, among=EXPOSED)) for each in rows(cell))
        return cell.mean(z * y, among=EXPOSED) / cell.mean(z * z, among=EXPOSED)

    def as_root(cell):
        z, y = rows(cell)

        def moments(b):
            return stack([cell.mean(x * (y - b[0] - b[1] * z), among=EXPOSED) for x in (1, z)])

        return cell.solve(moments, [0.0, 0.0])[1]

    data = states({2: 14, 0: 10}, periods=2, people=10)
    data["dose"] = np.random.default_rng(0).lognormal(size=24)[data["state"]]
    options = {"treatment": None, "covariates": None, "cluster": "state"}
    first, *others = (
        fit(data, method=estimand(formula, columns=["dose"]), **options).to_frame()
        for formula in (expanded, centred, as_root)
    )
    plain = fit(data, method=estimand(as_root, columns=["dose"]), **options | PLAIN).to_frame()
    assert first["se"][0] > 1.05 * plain["se"][0]
    for other in others:
        columns = ["estimate", "se", "df"]
        np.testing.assert_allclose(other[columns], first[columns], rtol=1e-4)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        (lambda y, root: (y <= root) - 0.5, "flat in its root"),
        pytest.param(lambda y, root: y + 0 * root, "flat in its root", marks=guard),
        pytest.param(lambda y, root: jnp.tanh(y - root) + 1, "flat in its root", marks=guard),
        pytest.param(lambda y, root: (y - root) ** 2, "was not found", marks=guard),
        pytest.param(lambda y, root: jnp.tanh(y - root) + 2, "was not found", marks=guard),
        pytest.param(
            lambda y, root: jnp.sqrt(jnp.maximum(y - root, 0)) - 1, "no finite deriv", marks=guard
        ),
    ],
)
def test_a_search_that_fails_says_why(panel, term, reason):
    def formula(cell):
        y = cell.change("outcome")
        return cell.solve(lambda root: cell.mean(term(y, root), among=EXPOSED))

    result = fit(panel, method=estimand(formula), **PLAIN)
    frame = result.to_frame()
    assert frame["estimate"].isna().all() and frame["status"].str.contains(reason).all()
    assert noted(result, reason)


@pytest.mark.slow
@pytest.mark.guard
def test_a_cell_without_a_root_fails_alone(panel):
    def formula(cell):
        mean = cell.mean(cell.change("outcome"), among=EXPOSED)
        return Ratio(cell.solve(lambda root: mean - root**2, start=1.0), mean / mean)

    panel["outcome"] += np.where(panel["time"] == 3, -50, 5) * (panel["time"] > 1)
    result = fit(panel[panel["cohort"].isin([0, 2])], method=estimand(formula), **PLAIN)
    for each in (result, result.bootstrap(16)):
        frame = each.to_frame()
        assert frame["se"].notna().tolist() == [True, False, True]
        assert frame["estimate"][0] == pytest.approx(changes(panel, 2).mean() ** 0.5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda c: c.solve(lambda root: c.change("outcome") - root), "Return a block"),
        (lambda c: c.solve(lambda root: c.mean(c.change("outcome")), [0, 0]), "one equation"),
        (lambda c: c.solve(c.mean(c.change("outcome"))), "takes a function"),
        (lambda c: c.solve(lambda root: c.mean(c.change("outcome")), np.nan), "finite start"),
        (lambda c: c.mean(c.in_rows(c.change("outcome"))), "takes a block"),
        (lambda c: c.mean(c.change("outcome") - location(c)), "cell.in_rows"),
    ],
)
def test_a_mistake_gets_our_message(panel, formula, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, method=estimand(formula), **PLAIN)
