"""Float64 without touching JAX's global settings."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


@contextmanager
def float64() -> Iterator[None]:
    """Double precision and NumPy's promotion rules, for this thread and this block only."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


def namespace(*values: Any) -> Any:
    """jax.numpy under a transformation, and NumPy otherwise, which needs no compiling."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


def as_float64(value: Any) -> Any:
    """A float64 array. Concrete values become NumPy's, which stay float64 in the user's hands."""
    if namespace(value) is np:
        return np.asarray(value, np.float64)
    with float64():
        return jnp.asarray(value, jnp.float64)
