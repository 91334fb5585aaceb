"""A digest of what a formula computes. It keys compiled code, so an edited one is never stale."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np

from jidid.influence.jaxprs import contents, equations, nested
from jidid.influence.settings import own_settings

_RULES = ("custom_jvp", "custom_vjp", "custom_vmap")


def fingerprint(traced: Any, inputs: tuple[np.ndarray, ...], reads: Any) -> str:
    """Of a formula traced at (variable, index, total), and of what it `reads` from a cell."""
    digest = hashlib.sha256(repr(reads).encode())
    with own_settings():
        for jaxpr in (traced, *_with_rules_applied(traced, inputs)):
            digest.update(contents(jaxpr))
    return digest.hexdigest()


def rules_in(traced: Any) -> set[str]:
    """The kinds of custom rule that a formula uses."""
    names = {equation.primitive.name for each in nested(traced) for equation in equations(each)}
    return {rule for rule in _RULES if any(name.startswith(rule) for name in names)}


def _with_rules_applied(traced: Any, inputs: tuple[np.ndarray, ...]) -> list[Any]:
    """A trace only names a custom rule. Its body shows once the formula is transformed."""
    used = rules_in(traced)
    if not used:
        return []
    variable, index, total = inputs
    run = jax.extend.core.jaxpr_as_fun(traced)

    def formula(step: Any) -> Any:
        """The engine differentiates in the indices and the totals, and never in the data."""
        return sum(map(jnp.sum, run(variable, index + step, total + step)))

    def batched(step: Any) -> Any:
        return jax.vmap(run)(*(jnp.stack([each, each + step]) for each in inputs))

    derivative: Callable[..., Any] = jax.grad if "custom_vjp" in used else _forward
    # check_orthogonality takes second derivatives, and a rule may call another.
    transformed = [derivative(formula), derivative(derivative(formula))]
    if "custom_vmap" in used:
        transformed.append(batched)
    jaxprs = []
    for function in transformed:
        # What cannot be traced cannot reach a kernel either.
        with suppress(Exception):
            jaxprs.append(jax.make_jaxpr(function)(0.0))
    return jaxprs


def _forward(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda step: jax.jvp(function, (step,), (1.0,))[1]
