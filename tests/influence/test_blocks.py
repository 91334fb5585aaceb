import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jidid import influence as inf

RNG = np.random.default_rng(0)
N = 240
Y, W = RNG.normal(3, 1, N), RNG.uniform(1, 2, N)
X, D = RNG.integers(3, size=N), RNG.integers(2, size=N)


def average(w, x, given=1.0):
    return (w * given) @ x / (w * given).sum()


PAIRS = {
    "mean": (lambda: inf.mean(Y), lambda w: average(w, Y)),
    "weighted": (lambda: inf.weighted_mean(Y, W), lambda w: average(w, Y, W)),
    "probability": (lambda: inf.probability(D), lambda w: average(w, D)),
    "conditional": (
        lambda: inf.conditional_probability(D, X == 1),
        lambda w: average(w, D, X == 1),
    ),
    "density": (
        lambda: inf.conditional_density(X, [0, 2], D),
        lambda w: average(w, X[:, None] == np.array([0, 2]), D),
    ),
    "arithmetic": (
        lambda: 2 / inf.mean(Y) ** 2 - inf.mean(D) * (1 - inf.mean(W)) + -inf.mean(X),
        lambda w: 2 / average(w, Y) ** 2 - average(w, D) * (1 - average(w, W)) - average(w, X),
    ),
    "indexing": (
        lambda: (np.array([1.0, 2.0]) * inf.mean(np.c_[Y, W, D])[..., 1:]).sum(),
        lambda w: average(w, W) + 2 * average(w, D),
    ),
    "function": (
        lambda: inf.apply(jnp.arctan2, inf.mean(Y), inf.mean(D).apply(jnp.log)),
        lambda w: jnp.arctan2(average(w, Y), jnp.log(average(w, D))),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_block_is_its_gateaux_derivative(name):
    block, functional = PAIRS[name][0](), PAIRS[name][1]
    assert block.value.dtype == block.influence.dtype == np.float64
    np.testing.assert_allclose(block.influence, inf.gateaux(functional, N), atol=1e-12)


@given(st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=20))
def test_the_standard_error_of_a_mean(values):
    assert inf.mean(values).se == pytest.approx(np.std(values) / len(values) ** 0.5, abs=1e-9)


def test_blocks_under_jit_and_vmap():
    def ratio(y):
        return (inf.conditional_mean(y, D == 1) / inf.mean(W)).apply(jnp.exp)

    ys = np.stack([Y, W]).astype(np.float32)
    batched = jax.jit(jax.vmap(ratio))(ys)
    assert batched.influence.dtype == np.float64
    np.testing.assert_allclose(batched.influence[1], ratio(ys[1]).influence, atol=1e-12)
    np.testing.assert_allclose(batched[0].se, ratio(ys[0]).se, rtol=1e-12)


def test_blocks_of_different_samples_are_refused():
    with pytest.raises(ValueError, match="240 and 10 observations"):
        inf.mean(Y) - inf.mean(Y[:10])


def _by_x(values, given):
    return np.array([values[given & (x == X)].mean() for x in range(3)])[X]


def _check_appendix(contrast, efficient, variables):
    """The plug-in LATT from blocks and by autodiff, against the paper's influence function."""

    def by_blocks(values):
        shares = inf.conditional_density(X, range(3), D)
        return sum(shares[x] * contrast(inf.conditional_mean, values, x == X) for x in range(3))

    def by_weights(w):
        def mean(values, given):
            return average(w, values, given)

        top, bottom = (
            sum(mean(x == X, D) * contrast(mean, v, x == X) for x in range(3)) for v in variables
        )
        return top / bottom

    top, bottom = map(by_blocks, variables)
    latt = top / bottom
    paper = (efficient(variables[0]) - latt.value * efficient(variables[1])) / bottom.value
    np.testing.assert_allclose(latt.influence, paper, atol=1e-9)
    np.testing.assert_allclose(inf.gateaux(by_weights, N), paper, atol=1e-9)


def _odds():
    p = _by_x(D, np.ones(N, bool))
    return (1 - D) * p / (1 - p)


def test_the_appendix_for_panels():
    def contrast(mean, change, at):
        return mean(change, at & (D == 1)) - mean(change, at & (D == 0))

    def efficient(change):
        return (D / D.mean() - _odds() / _odds().mean()) * (change - _by_x(change, D == 0))

    _check_appendix(contrast, efficient, (Y, (W + D > 1.8) * 1.0))


def test_the_appendix_for_cross_sections(monkeypatch):
    # Every (X, exposure) pair is in both periods equally often, as the paper assumes.
    monkeypatch.setitem(globals(), "X", np.tile(X[: N // 2], 2))
    monkeypatch.setitem(globals(), "D", np.tile(D[: N // 2], 2))
    post = np.arange(N) >= N // 2
    groups = [
        (sign * d_sign, (d == D) & (post == t))
        for t, sign in ((1, 1), (0, -1))
        for d, d_sign in ((1, 1), (0, -1))
    ]

    def contrast(mean, y, at):
        return sum(sign * mean(y, at & group) for sign, group in groups)

    def efficient(y):
        total = 0
        for sign, group in groups:
            weight, fitted = group * (D + _odds()), _by_x(y, group)
            total += sign * (weight / weight.mean() * (y - fitted) + D / D.mean() * fitted)
        return total

    _check_appendix(contrast, efficient, (Y, (W + D * post > 1.8) * 1.0))
