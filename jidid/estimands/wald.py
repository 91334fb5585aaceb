"""One contrast of the outcome over the same contrast of the treatment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence import Block


@dataclass(frozen=True)
class Wald(Estimand):
    contrast: Callable[..., Block]
    propensities: tuple[Propensity, ...] = (Propensity(),)
    weighted_by: Propensity | None = None
    orthogonal: bool = False

    levels_cancel = True

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [
            *self.propensities,
            Regression("outcome", weighted_by=self.weighted_by),
            Regression("treatment", weighted_by=self.weighted_by),
        ]

    def formula(self, cell: Cell) -> Ratio | Block:
        reduced_form = self.contrast(cell, "outcome")
        if not cell.has("treatment"):
            return reduced_form
        return Ratio(reduced_form, self.contrast(cell, "treatment"))

    def target_mean(self, cell: Cell, value: PerRow) -> Block:
        """A row value's mean over those whose effects the contrast averages."""
        return cell.mean(value, among=self.propensities[0].of)
