"""A factored value's parts must always multiply out to the plain arithmetic."""

import operator

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jidid.estimands.factored import Factored, plain_value
from jidid.influence.settings import float64

STEP = st.tuples(
    st.sampled_from([operator.add, operator.sub, operator.mul]),
    st.sampled_from(["number", "rows", "prediction", "itself"]),
    st.booleans(),
)


@given(st.lists(STEP, max_size=4))
def test_the_parts_multiply_out(steps):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 5))

    def prediction():
        coefficients = jnp.asarray(rng.normal(size=3))
        return Factored(coefficients @ x, coefficients)

    with float64():
        value = prediction()
        expected = value.plain
        for operation, kind, swapped in steps:
            rows = jnp.asarray(rng.normal(size=5))
            other = {"number": 1.5, "rows": rows, "prediction": prediction(), "itself": value}[kind]
            order = slice(None, None, -1 if swapped else 1)
            expected = operation(*(expected, plain_value(other))[order])
            value = operation(*(value, other)[order])
        np.testing.assert_allclose(plain_value(value), expected, rtol=1e-9, atol=1e-9)
        if isinstance(value, Factored):
            offset = 0.0 if value.offset is None else value.offset
            factor = 1.0 if value.factor is None else value.factor
            found = factor * (offset + value.coefficients @ x)
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
