"""The triple difference, written with the public kit alone."""

from collections.abc import Sequence
from typing import Any

from jidid.estimands.cell import Cell
from jidid.estimands.contrasts import dr_contrast
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence.block import Block


class TripleDifference(Estimand):
    """The LATT of the eligible, with an ineligible group that exposure does not reach.

    `eligible` names a 0/1 column. Cohorts may have trends of their own, if given X those are the
    same for the eligible and the ineligible. Each comparison group is reweighted to the exposed
    and eligible.
    """

    orthogonal = True
    levels_cancel = True
    target = EXPOSED.within(1)
    comparisons = ((EXPOSED.within(0), 1), (CONTROL.within(1), 1), (CONTROL.within(0), -1))

    def __init__(self, eligible: str) -> None:
        self.strata = eligible

    def nuisances(self) -> Sequence[Propensity | Regression]:
        propensities = [Propensity(self.target, group) for group, _ in self.comparisons]
        return [*propensities, Regression("outcome"), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio | Block:
        def contrast(variable: str) -> Any:
            return sum(
                sign * dr_contrast(cell, variable, self.target, group)
                for group, sign in self.comparisons
            )

        if not cell.has("treatment"):
            return contrast("outcome")
        return Ratio(contrast("outcome"), contrast("treatment"))
