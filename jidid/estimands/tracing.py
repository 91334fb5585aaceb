"""Run a formula once without data, to learn what it needs and to catch its mistakes."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.extend
import numpy as np

from jidid.errors import InputError
from jidid.estimands.cell import DEPENDS_ON_A_MEAN, Cell, Setting
from jidid.estimands.estimand import Estimand
from jidid.estimands.fingerprint import fingerprint, rules_in
from jidid.estimands.program import Program, Recorder, parts_of
from jidid.influence.block import Block
from jidid.influence.settings import own_settings

_ROWS = 101  # a length that a formula's own constants are unlikely to have
_INPUTS = np.ones(_ROWS), np.ones(_ROWS), np.ones(())  # a variable, an index and a total
_ACROSS_ROWS = {"sort", "argsort", "rev", "_flip", "cumsum", "cumprod", "_roll_static", "diff"}


def trace(estimand: Estimand, setting: Setting) -> Program:
    sources: list[Recorder] = []

    def run(row: Any, index: Any, scalar: Any) -> Any:
        totals: list[Any] = []

        def total_of(position: int) -> Block:
            totals.append(scalar + position)
            return Block(totals[-1], totals[-1][None])

        source = Recorder((_ROWS,), lambda *_: row * 2, lambda at: index + at, total_of)
        sources.append(source)
        parts = parts_of(estimand.formula(Cell(setting, source)))
        rows = [list(source.values.values()), list(source.indices.values())]
        return *rows, totals, source.terms, [part.value for part in parts]

    try:
        with own_settings():
            traced, shapes = jax.make_jaxpr(run, return_shape=True)(*_INPUTS)
    except InputError:
        raise
    except NotImplementedError:
        raise InputError(f"{estimand!r} has no formula. Define formula(self, cell).") from None
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The formula of {estimand!r} failed in a trial run on {_ROWS} rows: "
            f"{str(error).splitlines()[0]} Combine row values with jax.numpy, row by row "
            "(jnp.where in place of `if` or a mask), and transform a mean with block.apply."
        ) from error

    source, outputs = sources[0], iter(traced.jaxpr.outvars)
    values, indices, totals, terms, parts = ([next(outputs) for _ in group] for group in shapes)
    _check_row_by_row(traced.jaxpr)
    if _reached(traced.jaxpr, totals, terms):
        raise InputError(DEPENDS_ON_A_MEAN)
    if not totals or _reached(traced.jaxpr, values + indices, parts):
        raise InputError("The formula's result must be built from cell.mean or cell.probability.")

    nuisances = tuple(replace(n, optional=n not in source.required) for n in source.indices)
    read = [name for name, _ in source.values] + [n.variable for n in nuisances if n.variable]
    reads = list(source.values), nuisances, source.groups, setting.trim
    term_variables: list[set[str]] = [set() for _ in terms]
    for (name, _), value in zip(source.values, values, strict=True):
        for term in _reached(traced.jaxpr, [value], terms):
            term_variables[term].add(name)
    return Program(
        fingerprint(traced, _INPUTS, reads),
        estimand,
        setting,
        variables=tuple(dict.fromkeys(read)) or ("outcome",),
        nuisances=nuisances,
        groups=tuple(source.groups),
        depends=tuple(
            (term, position)
            for position, index in enumerate(indices)
            for term in _reached(traced.jaxpr, [index], terms)
        ),
        output_terms=tuple(
            tuple(at for at, total in enumerate(totals) if _reached(traced.jaxpr, [total], [part]))
            for part in parts
        ),
        term_variables=tuple(term_variables),
        reverse_only="custom_vjp" in rules_in(traced),
    )


def _variables(atoms: Iterable[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, jax.extend.core.Literal)]


def _reached(jaxpr: Any, sources: list[Any], targets: list[Any]) -> list[int]:
    """The positions of the targets that depend on any of the sources."""
    reached = {id(source) for source in sources}
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [position for position, target in enumerate(targets) if id(target) in reached]


def _check_row_by_row(jaxpr: Any) -> None:
    """Refuse `y.mean()` and its like, which would see one tile's rows and be silently wrong."""
    for equation in jaxpr.eqns:
        takes_rows = any(_ROWS in atom.aval.shape for atom in _variables(equation.invars))
        gives_rows = any(_ROWS in atom.aval.shape for atom in equation.outvars)
        name = equation.params.get("name", equation.primitive.name)
        if takes_rows and (not gives_rows or name in _ACROSS_ROWS):
            raise InputError(
                f"The formula mixes different rows (in {name}). Work row by row, and average with "
                "cell.mean."
            )
