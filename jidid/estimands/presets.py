"""The estimands behind the named methods."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from jidid.estimands import composition, contrasts
from jidid.estimands.cell import Cell
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence import Block


@dataclass(frozen=True)
class Wald(Estimand):
    """One contrast of the outcome over the same contrast of the treatment."""

    contrast: Callable[..., Block]
    propensities: tuple[Propensity, ...] = (Propensity(),)
    weighted_by: Propensity | None = None
    orthogonal: bool = False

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


_TILTING = Propensity(model="tilting")

PRESETS: dict[str, Estimand] = {
    "dr": Wald(contrasts.dr_contrast, orthogonal=True),
    "dml": Wald(contrasts.dr_contrast, orthogonal=True),
    "reg": Wald(contrasts.regression_contrast),
    "ipw": Wald(contrasts.ipw_contrast),
    "std_ipw": Wald(contrasts.normalised_ipw_contrast),
    "improved": Wald(contrasts.dr_contrast, (_TILTING,), weighted_by=_TILTING, orthogonal=True),
}
CHANGING = Wald(composition.changing_contrast, composition.PROPENSITIES, orthogonal=True)
