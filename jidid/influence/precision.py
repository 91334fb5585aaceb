"""Float64 arrays: NumPy's when they are concrete, and JAX's under a transformation."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jidid.influence.settings import float64


def namespace(*values: Any) -> Any:
    """jax.numpy under a transformation, and NumPy otherwise, which needs no compiling."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def as_float64(value: Any) -> Any:
    """A float64 array. Concrete values become NumPy's, which stay float64 in the user's hands."""
    if namespace(value) is np:
        # A trace remembers an array's precision by its identity. The view is another array to it,
        # so the caller can still use their own in single precision.
        return np.asarray(value, np.float64).view()
    with float64():
        return jnp.asarray(value, jnp.float64)
