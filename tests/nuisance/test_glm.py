import jax
import numpy as np
import oracle
import pytest

import jidid
from jidid import influence as inf

RNG = np.random.default_rng(0)
N = 240
Y, W = RNG.normal(3, 1, N), RNG.uniform(1, 2, N)
X, D = RNG.integers(3, size=N), RNG.integers(2, size=N)


@pytest.mark.parametrize("family", ["linear", "logit", "poisson"])
def test_a_glm_inside_a_functional(family):
    x, y = np.c_[np.ones(N), Y, W], D if family == "logit" else X
    beta = oracle.glm(x, y, np.ones(N), family)
    np.testing.assert_allclose(
        jidid.GLM.fit(x[:, 1:], y, family=family).coefficients, beta[1:], rtol=1e-9
    )
    mean = oracle.predict(x, beta, family)
    slope = {"linear": 1, "poisson": mean, "logit": mean * (1 - mean)}[family]
    sandwich = np.linalg.solve((x.T * slope) @ x / N, x.T * (y - mean))
    derivative = inf.gateaux(lambda w: jidid.GLM.fit(x[:, 1:], y, w, family=family).coefficients, N)
    np.testing.assert_allclose(derivative, sandwich[1:], atol=1e-9)


def test_a_glm_under_jit_in_single_precision():
    fitted = jax.jit(jidid.GLM.fit)(W.astype("f4"), Y.astype("f4"))
    np.testing.assert_allclose(
        [*fitted.coefficients, fitted.intercept], np.polyfit(W, Y, 1), rtol=1e-4
    )
