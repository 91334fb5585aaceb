"""How the labels of an estimand's components reach a formula that is compiled once.

The numbers in a label are inputs of the compiled code, as the data are. What is left of a label
without them is its *form*, and the formula is traced once for each form.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from enum import Enum, auto
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jidid.errors import InputError
from jidid.estimands.estimand import Estimand


def components_of(estimand: Estimand) -> list[Hashable]:
    components = estimand.components
    if components is None:
        return [None]
    if isinstance(components, str) or not 0 < len(set(components)) == len(components):
        raise InputError(f"An estimand's components must be distinct labels, not {components!r}.")
    return list(components)


class _Blank(Enum):
    """Stands in a form for a number."""

    WHOLE = auto()
    REAL = auto()


class Form(NamedTuple):
    tree: Any
    leaves: tuple[Any, ...]

    def filled(self, numbers: Float[Any, " numbers"]) -> Any:
        """The label that has these numbers."""
        leaves = list(self.leaves)
        blanks = [at for at, leaf in enumerate(leaves) if isinstance(leaf, _Blank)]
        for position, at in enumerate(blanks):
            number = numbers[position]
            leaves[at] = number.astype(int) if leaves[at] is _Blank.WHOLE else number
        return self.tree.unflatten(leaves)


class _Watched:
    """A number that joins a list if it is ever written out."""

    as_text: list[Any]
    plain: Any

    def __format__(self, layout: str) -> str:
        self.as_text.append(self.plain)
        return format(self.plain, layout)

    def __repr__(self) -> str:
        return format(self)


class _WatchedInt(_Watched, int):
    pass


class _WatchedFloat(_Watched, float):
    pass


def watched(as_text: list[Any], number: Any) -> _Watched:
    found = _WatchedInt(number) if isinstance(number, Integral) else _WatchedFloat(number)
    found.as_text, found.plain = as_text, number
    return found


class Labels(NamedTuple):
    forms: tuple[Form, ...]
    inputs: Float[np.ndarray, "components inputs"]  # which form each label has, then its numbers

    @classmethod
    def of(cls, labels: Sequence[Hashable], *, numbers_are_inputs: bool) -> Labels:
        def is_input(leaf: Any) -> bool:
            return numbers_are_inputs and isinstance(leaf, Real) and not isinstance(leaf, bool)

        flat = [jax.tree.flatten(label) for label in labels]
        # A place that holds 0.5 in one label is no place for whole numbers, though another has 0.
        real = {
            at for own, _ in flat for at, leaf in enumerate(own) if not isinstance(leaf, Integral)
        }
        forms: dict[Form, int] = {}
        rows = []
        for leaves, tree in flat:
            blanked = tuple(
                (_Blank.REAL if at in real else _Blank.WHOLE) if is_input(leaf) else leaf
                for at, leaf in enumerate(leaves)
            )
            form = forms.setdefault(Form(tree, blanked), len(forms))
            rows.append([form, *filter(is_input, leaves)])
        width = max(map(len, rows))
        return cls(tuple(forms), np.array([row + [0] * (width - len(row)) for row in rows], float))

    @property
    def form_of_component(self) -> list[int]:
        return [int(row[0]) if row else 0 for row in self.inputs.tolist()]

    def only(self, form: int) -> Labels:
        """As if every label had one form."""
        return self._replace(forms=(self.forms[form],))

    def plain(self, component: int, label: Hashable, change: Callable[[Any], Any]) -> Labels:
        """One label with its numbers written in, each after a `change`."""
        tree, blanked = self.forms[self.form_of_component[component]]
        pairs = zip(blanked, jax.tree.leaves(label), strict=True)
        leaves = [change(own) if isinstance(blank, _Blank) else own for blank, own in pairs]
        return self._replace(forms=(Form(tree, tuple(leaves)),))

    def unread(self) -> Labels:
        """For a formula that never asks for its component."""
        return Labels(self.forms[:1], self.inputs[:, :0])
