"""One run of a formula: what it asks of its cell, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jidid.errors import InputError
from jidid.estimands.cell import Cell, PerRow, Setting
from jidid.estimands.components import Form
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import Group
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.roots import Unknown
from jidid.influence.block import Block, in_formula


class Term(NamedTuple):
    """What a total is to the formula."""

    among: Group
    mean: int  # how many means the formula had begun when it asked for this
    form: int  # of the components' labels


@dataclass
class Recorder:
    """A source that notes what the formula asks for, and answers through four functions."""

    shape: tuple[int, ...]
    value_of: Callable[[str, str | None], PerRow]
    index_of: Callable[[int], PerRow]
    total_of: Callable[[int], Float[Any, ""]]
    unknown_of: Callable[[int, int], Float[Array, " own"]]  # from a first coordinate, and a count
    label_inputs: Callable[[], Float[Array, " inputs"]]
    traced: Sequence[Unknown] | None = None  # the unknowns, unless this run is the trace

    values: dict[tuple[str, str | None], PerRow] = field(default_factory=dict)
    indices: dict[Nuisance, PerRow] = field(default_factory=dict)
    required: set[Nuisance] = field(default_factory=set)
    terms: list[Term] = field(default_factory=list)
    summands: list[Any] = field(default_factory=list)
    unknowns: list[Unknown] = field(default_factory=list)
    trials: list[Float[Array, " own"]] = field(default_factory=list)
    equations: list[Float[Array, " own"]] = field(default_factory=list)

    _coordinates: int = 0
    _form: tuple[int, Form] | None = None
    _chosen: Bool[Array, ""] | None = None  # whether the cell's component has that form

    def run(self, estimand: Estimand, setting: Setting, forms: Sequence[Form]) -> list[Any]:
        """The formula's outputs. With several forms it runs for each, and the cell's own counts."""
        outputs: list[Any] = []
        for at, form in enumerate(forms):
            self._form = at, form
            if len(forms) > 1:
                self._chosen = self.label_inputs()[0] == at
            parts = [part.value for part in _parts_of(estimand.formula(Cell(setting, self)))]
            if outputs and len(parts) != len(outputs):
                raise InputError(
                    "The formula must return a Ratio for every component, or for none."
                )
            outputs = list(map(self._if_chosen, parts, outputs or parts))
        return outputs

    def component(self) -> Any:
        assert self._form is not None
        return self._form[1].filled(self.label_inputs()[1:])

    def value(self, variable: str, period: str | None) -> PerRow:
        if (variable, period) not in self.values:
            self.values[variable, period] = self.value_of(variable, period)
        return self.values[variable, period]

    def index(self, nuisance: Nuisance) -> PerRow:
        if not nuisance.optional:
            self.required.add(nuisance)
        if nuisance not in self.indices:
            self.indices[nuisance] = self.index_of(len(self.indices))
        return self.indices[nuisance]

    def total(self, summand: PerRow | float, among: Group, mean: int) -> Block:
        assert self._form is not None
        self.terms.append(Term(among, mean, self._form[0]))
        self.summands.append(self._if_chosen(summand, 1.0))
        return in_formula(self._if_chosen(self.total_of(len(self.terms) - 1), 1.0))

    def constant_start(self, start: Any) -> np.ndarray | None:
        """None if it depends on the cell. Only the trace can tell, as later runs have stand-ins."""
        if self.traced is None:
            varies = isinstance(start, Block | jax.core.Tracer)
            return None if varies else np.asarray(start, float)
        (following,) = (each for each in self.traced if each.first == self._coordinates)
        return np.reshape(following.start, np.shape(start)) if following.is_root else None

    def unknown(
        self, equation_at: Callable[[Array], Array], start: np.ndarray, *, is_root: bool
    ) -> Array:
        first, self._coordinates = self._coordinates, self._coordinates + start.size
        trial = self.unknown_of(first, start.size)
        value = self._if_chosen(trial, start.ravel()).reshape(start.shape)
        equation = jnp.ravel(equation_at(value))
        self.unknowns.append(Unknown(first, tuple(start.ravel().tolist()), is_root))
        self.trials.append(trial)
        self.equations.append(self._if_chosen(equation, start.ravel() - trial))
        return value

    def _if_chosen(self, value: Any, otherwise: Any) -> Any:
        """Another form's numbers may be NaN in this cell, and must reach nothing."""
        return value if self._chosen is None else jnp.where(self._chosen, value, otherwise)


def _parts_of(result: Any) -> list[Block]:
    """A formula's reduced form and, if it is a ratio, its first stage."""
    parts = list(result) if isinstance(result, Ratio) else [result]
    for part in parts:
        if not isinstance(part, Block):
            raise InputError(
                f"The formula returned a {type(part).__name__}. Return a block built from "
                "cell.mean, or a Ratio of two. For a function of a block, use block.apply."
            )
        if part.shape != ():
            raise InputError(
                f"The formula returned a block of shape {part.shape}, not one number. For several "
                "quantities, use `components`."
            )
    return parts
