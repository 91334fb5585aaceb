"""Who the compliers are, and their outcomes' distributions, written with the public kit alone."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Bool

from jidid.errors import InputError, show
from jidid.estimands.cell import Cell
from jidid.estimands.contrasts import dr_contrast
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression
from jidid.influence import Block

Columns = Mapping[str, np.ndarray]


def binary_treatment(data: Columns, estimand: Estimand) -> Bool[np.ndarray, " rows"]:
    """Whether each row is treated, for an estimand that knows only treated and untreated."""
    treatment = data["treatment"]
    if (other := (treatment != 0) & (treatment != 1)).any():
        raise InputError(
            f"{estimand!r} needs a treatment that is 0 or 1, and this one holds "
            f"{show(treatment[other][0])}. Recode it, as in treatment='hours > 0'."
        )
    return treatment == 1


class ComplierMeans(Estimand):
    """E[X | complier] for each named column: E[X first_stage(X) | exposed] / first stage.

    Name the columns among the covariates too, so that the treatment's trends are parallel given X.
    A panel takes them from the base period.
    """

    orthogonal = True
    levels_cancel = True

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = self.components = [columns] if isinstance(columns, str) else list(columns)

    def variables(self, data: Columns, component: str) -> Columns:
        return {"characteristic": data[component]}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Propensity(), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio:
        x = cell.value("characteristic", "base" if cell.panel else None)
        return Ratio(dr_contrast(cell, "treatment", times=x), dr_contrast(cell, "treatment"))


class ComplierDistributions(Estimand):
    """P(Y(1) <= y | complier) and P(Y(0) <= y | complier), for each y on a grid.

    The components are ("treated", y) and ("untreated", y). This needs more than the LATT does: had
    there been no exposure, P(Y <= y, D = d | X) must have had parallel trends, for each y and d.
    """

    orthogonal = True
    levels_cancel = True

    def __init__(self, grid: Sequence[float]) -> None:
        self.components = [(arm, float(y)) for arm in ("treated", "untreated") for y in grid]

    def variables(self, data: Columns, component: tuple[str, float]) -> Columns:
        arm, y = component
        # Exposure moves compliers out of the untreated arm, hence D - 1 and not 1 - D.
        in_arm = binary_treatment(data, self) - (0.0 if arm == "treated" else 1.0)
        return {"below": in_arm * (data["outcome"] <= y)}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Propensity(), Regression("below"), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio:
        return Ratio(dr_contrast(cell, "below"), dr_contrast(cell, "treatment"))


class ArmMasses(Estimand):
    """The contrast of P(Y <= y, D = d) at any (d, y), which quantiles of the compliers are made of.

    These are the numerators of `ComplierDistributions`, up to their sign. One first stage then
    serves them all.
    """

    orthogonal = True
    levels_cancel = True

    def __init__(self, points: Sequence[tuple[int, float]]) -> None:
        self.components = list(points)

    def variables(self, data: Columns, component: tuple[int, float]) -> Columns:
        d, y = component
        return {"below": (data["treatment"] == d) & (data["outcome"] <= y)}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Propensity(), Regression("below")]

    def formula(self, cell: Cell) -> Block:
        return dr_contrast(cell, "below")
