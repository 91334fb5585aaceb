"""Who the compliers are, and their outcomes' distributions, written with the public kit alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from jidid.estimands.cell import Cell
from jidid.estimands.contrasts import dr_contrast
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression

Columns = Mapping[str, np.ndarray]


class ComplierMeans(Estimand):
    """E[X | complier] for each named column: E[X first_stage(X) | exposed] / first stage.

    Name the columns among the covariates too, so that the treatment's trends are parallel given X.
    A panel takes them from the base period.
    """

    orthogonal = True
    _levels_cancel = True

    def __init__(self, columns: Sequence[str]) -> None:
        self.columns = self.components = [columns] if isinstance(columns, str) else list(columns)

    def variables(self, data: Columns, component: str) -> Columns:
        return {"characteristic": data[component]}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Propensity(), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio:
        x = cell.value("characteristic", "base")
        return Ratio(dr_contrast(cell, "treatment", times=x), dr_contrast(cell, "treatment"))


class ComplierDistributions(Estimand):
    """P(Y(1) <= y | complier) and P(Y(0) <= y | complier), for each y on a grid.

    The components are ("treated", y) and ("untreated", y). This needs more than the LATT does: had
    there been no exposure, P(Y <= y, D = d | X) must have had parallel trends, for each y and d.
    """

    orthogonal = True
    _levels_cancel = True

    def __init__(self, grid: Sequence[float]) -> None:
        self.components = [(arm, float(y)) for arm in ("treated", "untreated") for y in grid]

    def variables(self, data: Columns, component: tuple[str, float]) -> Columns:
        arm, y = component
        # Exposure moves compliers out of the untreated arm, hence D - 1 and not 1 - D.
        in_arm = data["treatment"] if arm == "treated" else data["treatment"] - 1
        return {"below": in_arm * (data["outcome"] <= y)}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Propensity(), Regression("below"), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio:
        return Ratio(dr_contrast(cell, "below"), dr_contrast(cell, "treatment"))
