"""The weights of cells in an aggregate, where those are not their cohorts' sizes."""

from collections.abc import Sequence

from jidid.estimands.cell import Cell
from jidid.estimands.dose import DOSE, dose_spread
from jidid.estimands.estimand import Estimand
from jidid.estimands.groups import Group
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence import Block


class ExposedWeight(Estimand):
    """The total weight of a cell's own exposed."""

    def __init__(self, target: Group) -> None:
        self.target = target

    def formula(self, cell: Cell) -> Block:
        return cell._total(None, self.target)


class DoseSpread(Estimand):
    """The sum of squares of a cell's doses, about their mean given the covariates."""

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Regression(DOSE)]

    def formula(self, cell: Cell) -> Block:
        return dose_spread(cell)
