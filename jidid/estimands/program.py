"""A formula split into what the engine runs: terms for each row, and a function of their totals."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jidid.errors import InputError
from jidid.estimands.cell import Cell, PerRow, Setting
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import Group
from jidid.estimands.nuisances import Nuisance
from jidid.influence.block import Block, basis, stack


@dataclass
class Recorder:
    """A source that notes what the formula asks for, and answers through three functions."""

    shape: tuple[int, ...]
    value_of: Callable[[str, str], PerRow]
    index_of: Callable[[int], PerRow]
    total_of: Callable[[int], Block]
    values: dict[tuple[str, str], PerRow] = field(default_factory=dict)
    indices: dict[Nuisance, PerRow] = field(default_factory=dict)
    required: set[Nuisance] = field(default_factory=set)
    terms: list[Any] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)

    def value(self, variable: str, period: str) -> PerRow:
        if (variable, period) not in self.values:
            self.values[variable, period] = self.value_of(variable, period)
        return self.values[variable, period]

    def index(self, nuisance: Nuisance) -> PerRow:
        if not nuisance.optional:
            self.required.add(nuisance)
        if nuisance not in self.indices:
            self.indices[nuisance] = self.index_of(len(self.indices))
        return self.indices[nuisance]

    def total(self, term: PerRow | float, among: Group) -> Block:
        self.terms.append(term)
        self.groups.append(among)
        return self.total_of(len(self.terms) - 1)


def parts_of(result: Any) -> list[Block]:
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


@dataclass(frozen=True)
class Program:
    """A traced formula. Programs that compute the same thing are equal, and share compiled code."""

    fingerprint: str
    estimand: Estimand = field(compare=False, repr=False)
    setting: Setting = field(compare=False, repr=False)
    variables: tuple[str, ...] = field(compare=False, repr=False)  # those that the rows must supply
    nuisances: tuple[Nuisance, ...] = field(compare=False, repr=False)
    groups: tuple[Group, ...] = field(compare=False, repr=False)  # whom each term is summed over
    depends: tuple[tuple[int, int], ...] = field(
        compare=False, repr=False
    )  # (term, nuisance) pairs
    output_terms: tuple[tuple[int, ...], ...] = field(
        compare=False, repr=False
    )  # those in each output
    term_variables: tuple[set[str], ...] = field(compare=False, repr=False)  # what each reads
    # Whether a custom_vjp rule rules out forward-mode derivatives.
    reverse_only: bool = field(default=False, compare=False, repr=False)

    @property
    def private(self) -> bool:
        """Whether the formula or a family is a user's."""
        if any(nuisance.family.private for nuisance in self.nuisances):
            return True
        own = type(self.estimand).__module__.startswith("jidid.")
        return not own or "formula" in vars(self.estimand)

    @property
    def outputs(self) -> int:
        return len(self.output_terms)

    @property
    def propensities(self) -> list[int]:
        return [j for j, nuisance in enumerate(self.nuisances) if nuisance.variable is None]

    def outputs_of(self, j: int) -> list[int]:
        """The outputs that move with nuisance j, directly or through a fit that it weights."""
        moved = [
            j,
            *(i for i, n in enumerate(self.nuisances) if n.weighted_by == self.nuisances[j]),
        ]
        terms = {term for term, nuisance in self.depends if nuisance in moved}
        return [output for output, used in enumerate(self.output_terms) if terms & set(used)]

    def terms(
        self, now: Sequence[PerRow], base: Sequence[PerRow], indices: Sequence[PerRow]
    ) -> list[PerRow | float]:
        """What each row adds to each total, given its variables and its nuisances' indices."""
        periods = {"now": now, "base": base}
        source = Recorder(
            now[0].shape,
            lambda variable, period: periods[period][self.variables.index(variable)],
            indices.__getitem__,
            lambda _: Block(np.ones(()), np.ones(1)),
        )
        self.estimand.formula(Cell(self.setting, source))
        return source.terms

    def combine(self, totals: Float[Any, " terms"]) -> Block:
        """The outputs, with their influence in the basis of the totals."""

        def stand_in(*_: Any) -> PerRow:
            """No row value reaches the result. Each is a new array, as totals are keyed by them."""
            return totals[:1]

        source = Recorder((1,), stand_in, stand_in, basis(totals).__getitem__)
        return stack(parts_of(self.estimand.formula(Cell(self.setting, source))))

    def evaluate(
        self,
        now: Sequence[PerRow],
        base: Sequence[PerRow],
        indices: Sequence[PerRow],
        weight: PerRow,
        among: Bool[Any, "terms rows"],
    ) -> Float[Array, " outputs"]:
        """A cell's outputs from all of its rows: a pure function, for autodiff, `jit` and `vmap`.

        `among` says which rows each term is summed over.
        """
        terms = self.terms(now, base, indices)
        totals = [weight @ jnp.where(among[at], term, 0.0) for at, term in enumerate(terms)]
        return self.combine(jnp.stack(totals)).value
