"""What an estimand is: the nuisances it needs, and a formula in weighted means."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jidid.estimands.cell import Cell
from jidid.estimands.groups import EXPOSED, Group
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence import Block


class Ratio(NamedTuple):
    """A formula's result whose parts are reported and aggregated separately."""

    reduced_form: Block
    first_stage: Block


class Estimand:
    """Subclass this, and pass an instance as `estimate(method=...)`.

    >>> class NaiveWald(Estimand):
    ...     def formula(self, cell):
    ...         def did(variable):
    ...             change = cell.change(variable)
    ...             return cell.mean(change, among=EXPOSED) - cell.mean(change, among=CONTROL)
    ...         return Ratio(did("outcome"), did("treatment"))

    Attributes:
        columns: further number columns to read. Each is a variable under its own name.
        strata: a column, constant within a unit, whose values `Group.within` selects.
        target: the group whose size in each cohort weights the aggregates.
        components: labels of several estimands that share this formula. They differ in
            `variables`, or the formula reads `cell.component`.
        orthogonal: whether the formula is Neyman orthogonal. Only then are `variance="eif"` and
            cross-fitting valid, and allowed. `check_orthogonality` tests it.
        is_contrast: whether the formula is a contrast over time, which changes sign if the two
            periods change places. Only such a formula can be rebased, or averaged over moves up
            and down. If this is None, jidid tries the formula on made-up rows to find out.
        levels_cancel: whether a group's own level cancels in each variable that has a linear
            regression, so that `absorb` may subtract it. A subclass must say so again.
    """

    columns: Sequence[str] = ()
    strata: str | None = None
    target: Group = EXPOSED
    components: Sequence[Hashable] | None = None
    orthogonal: bool = False
    is_contrast: bool | None = None
    levels_cancel: bool = False
    # Whether all that was fitted to the rows is in the formula, so that it shows their leverage.
    _shows_all_leverage = True

    def variables(
        self, data: Mapping[str, Float[np.ndarray, " rows"]], component: Any
    ) -> Mapping[str, Shaped[np.ndarray, " rows"] | str]:
        """New variables, row by row, from "outcome", "treatment" and `columns`.

        In place of an array, the name of one of `columns` gives that column without a copy.
        """
        return {}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        """The models that the formula may use. Only those that it does use are fitted."""
        return ()

    def formula(self, cell: Cell) -> Ratio | Block:
        """The estimand in one cell, from `cell.mean` and `cell.probability`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return type(self).__name__


def is_users(estimand: Estimand) -> bool:
    """Whether any of its code is not jidid's own, and so has yet to be checked."""
    replaced = not vars(estimand).keys().isdisjoint({"formula", "variables"})
    return replaced or not type(estimand).__module__.startswith("jidid.")
