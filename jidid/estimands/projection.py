"""The moments of a linear projection of the compliers' effect, b'gamma."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression
from jidid.estimands.wald import Wald
from jidid.influence.block import Block


class Projection(Estimand):
    """For each (j, k): E[b_j (reduced form - b'gamma x first stage)] and E[b_j b_k first stage].

    Its `columns` are b'gamma and then the terms b. A panel takes them from the base period.
    """

    orthogonal = True
    levels_cancel = True

    def __init__(
        self, wald: Wald, columns: Sequence[str], pairs: Sequence[tuple[int, int]]
    ) -> None:
        self.wald, self.columns, self.components = wald, columns, list(pairs)

    def variables(self, data: object, component: tuple[int, int]) -> Mapping[str, str]:
        (effect, *terms), (j, k) = self.columns, component
        return {"left": terms[j], "right": terms[k], "effect": effect}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return self.wald.nuisances()

    def formula(self, cell: Cell) -> Ratio:
        period = "base" if cell.panel else None
        left, right, effect = (cell.value(name, period) for name in ("left", "right", "effect"))

        def first_stage(times: PerRow) -> Block:
            if cell.has("treatment"):
                return self.wald.contrast(cell, "treatment", times=times)
            return self.wald.target_mean(cell, times)

        reduced_form = self.wald.contrast(cell, "outcome", times=left)
        return Ratio(reduced_form - first_stage(left * effect), first_stage(left * right))
