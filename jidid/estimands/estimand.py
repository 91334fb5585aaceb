"""What an estimand is: the nuisances it needs, and a formula in weighted means."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jidid.estimands.groups import CONTROL, EXPOSED, Group
from jidid.influence import Block

if TYPE_CHECKING:
    from jidid.estimands.cell import Cell


class Ratio(NamedTuple):
    """A formula's result whose parts are reported and aggregated separately."""

    reduced_form: Block
    first_stage: Block


@dataclass(frozen=True)
class Propensity:
    """The probability of being in `of`, given the covariates and being in `of` or `against`.

    `model` is "logit", "tilting" or a learner. None takes the call's `propensity_model`.
    """

    of: Group = EXPOSED
    against: Group = CONTROL
    model: Any = None


@dataclass(frozen=True)
class Regression:
    """A variable's mean given the covariates, in whichever groups the formula asks for.

    `model` is "linear", "logit", "poisson" or a learner. None takes the call's `treatment_model`
    for the treatment, and its `outcome_model` for anything else. With `weighted_by`, the fits on
    that propensity's `against` group are weighted by its odds.
    """

    variable: str
    model: Any = None
    weighted_by: Propensity | None = None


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
        components: labels of several estimands that share this formula, and differ in `variables`.
        orthogonal: whether the formula is Neyman orthogonal. Only then are `variance="eif"` and
            cross-fitting valid, and allowed. `check_orthogonality` tests it.
    """

    columns: Sequence[str] = ()
    strata: str | None = None
    target: Group = EXPOSED
    components: Sequence[Hashable] | None = None
    orthogonal: bool = False

    def variables(
        self, data: Mapping[str, Float[np.ndarray, " rows"]], component: Any
    ) -> Mapping[str, Shaped[np.ndarray, " rows"]]:
        """New variables, row by row, from "outcome", "treatment" and `columns`."""
        return {}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        """The models that the formula may use. Only those that it does use are fitted."""
        return ()

    def formula(self, cell: Cell) -> Ratio | Block:
        """The estimand in one cell, from `cell.mean` and `cell.probability`."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return type(self).__name__
