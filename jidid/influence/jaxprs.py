"""What a traced function holds, for the digests that key compiled code."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.extend
import numpy as np


def equations(jaxpr: Any) -> list[Any]:
    return getattr(jaxpr, "jaxpr", jaxpr).eqns


def nested(jaxpr: Any) -> Iterator[Any]:
    """A trace, and those of the functions that it calls."""
    yield jaxpr
    for equation in equations(jaxpr):
        for inner in jax.tree.leaves(list(equation.params.values())):
            if isinstance(inner, jax.extend.core.Jaxpr | jax.extend.core.ClosedJaxpr):
                yield from nested(inner)


def constants(traced: Any) -> Iterator[Any]:
    """Every number and array in a function, which its printed form may leave out."""
    for jaxpr in nested(traced):
        yield from getattr(jaxpr, "consts", ())
        for equation in equations(jaxpr):
            yield from (a.val for a in equation.invars if isinstance(a, jax.extend.core.Literal))


def contents(traced: Any) -> bytes:
    """All that decides what a traced function computes: its printed form, and its constants."""
    numbers = (np.asarray(constant).tobytes() for constant in constants(traced))
    return repr(traced).encode() + b"".join(numbers)
