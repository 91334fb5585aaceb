"""What depends on what in a traced formula."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax.extend

from jidid.influence.jaxprs import equations, nested

_ACROSS_ROWS = {"sort", "argsort", "rev", "_flip", "cumsum", "cumprod", "_roll_static", "diff"}
# Operations whose derivative is zero although their result changes.
_STEPS = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
# Calls whose body takes the same arguments, and runs once.
_PLAIN_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}


def _downstream(jaxpr: Any, sources: Iterable[Any]) -> Iterator[tuple[Any, list[bool]]]:
    """The equations that depend on any of the sources, each with which of its inputs do."""
    known = {id(source) for source in sources}
    for equation in equations(jaxpr):
        if any(fed := [id(atom) in known for atom in equation.invars]):
            known.update(map(id, equation.outvars))
            yield equation, fed


def reached(jaxpr: Any, sources: Sequence[Any], targets: Sequence[Any]) -> list[int]:
    """The positions of the targets that depend on any of the sources."""
    known = {id(source) for source in sources}
    known.update(id(atom) for each, _ in _downstream(jaxpr, sources) for atom in each.outvars)
    return [position for position, target in enumerate(targets) if id(target) in known]


def mixes_rows(jaxpr: Any, sources: Sequence[Any], rows: int) -> str | None:
    """The first operation, such as `y.mean()`, that takes a row's result from other rows."""
    for equation, fed in _downstream(jaxpr, sources):
        inputs = [atom for atom, is_fed in zip(equation.invars, fed, strict=True) if is_fed]
        takes_rows = any(rows in atom.aval.shape for atom in inputs)
        gives_rows = any(rows in atom.aval.shape for atom in equation.outvars)
        name = equation.params.get("name", equation.primitive.name)
        if takes_rows and (not gives_rows or name in _ACROSS_ROWS):
            return str(name)
        if takes_rows and equation.primitive.name in _PLAIN_CALLS:
            body = _bodies(equation)[0]
            arguments = getattr(body, "jaxpr", body).invars
            inner = [atom for atom, is_fed in zip(arguments, fed, strict=True) if is_fed]
            if mixes_rows(body, inner, rows):
                return str(name)
    return None


def compares(jaxpr: Any, source: Any, targets: Sequence[Any]) -> bool:
    """Whether a comparison or a rounding lies on the way from the source to any target."""
    results = []
    for equation, _ in _downstream(jaxpr, [source]):
        inner = (
            each for body in _bodies(equation) for part in nested(body) for each in equations(part)
        )
        if any(map(_is_step, (equation, *inner))):
            results += equation.outvars
    return bool(reached(jaxpr, results, targets))


def _is_step(equation: Any) -> bool:
    if equation.primitive.name == "convert_element_type":
        return equation.invars[0].aval.dtype.kind == "f" != equation.outvars[0].aval.dtype.kind
    return equation.primitive.name in _STEPS


def _bodies(equation: Any) -> list[Any]:
    traces = jax.extend.core.Jaxpr, jax.extend.core.ClosedJaxpr
    values = jax.tree.leaves(list(equation.params.values()))
    return [value for value in values if isinstance(value, traces)]
