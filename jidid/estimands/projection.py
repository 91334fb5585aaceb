"""The moments of a linear projection of the compliers' effect, b'gamma."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.nuisances import Propensity, Regression
from jidid.estimands.wald import Wald
from jidid.influence.block import Block

EFFECT = "_effect"


def term(position: int) -> str:
    return f"_term_{position}"


class Projection(Estimand):
    """For each (j, k): E[b_j (reduced form - b'gamma x first stage)] and E[b_j b_k first stage].

    The terms b, and b'gamma, are columns. A panel takes them from the base period.
    """

    orthogonal = True
    _columns_are_data = False
    _levels_cancel = True

    def __init__(self, wald: Wald, pairs: Sequence[tuple[int, int]]) -> None:
        self.wald, self.components = wald, list(pairs)
        self._needs_controls, self._not_finite = wald._needs_controls, wald._not_finite
        self.columns = [EFFECT, *map(term, range(1 + max(map(max, pairs))))]

    def variables(self, data: object, component: tuple[int, int]) -> Mapping[str, str]:
        return {"left": term(component[0]), "right": term(component[1])}

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return self.wald.nuisances()

    def formula(self, cell: Cell) -> Ratio:
        period = "base" if cell.panel else None
        left, right, effect = (cell.value(name, period) for name in ("left", "right", EFFECT))

        def first_stage(times: PerRow) -> Block:
            if cell.has("treatment"):
                return self.wald.contrast(cell, "treatment", times=times)
            return self.wald.target_mean(cell, times)

        reduced_form = self.wald.contrast(cell, "outcome", times=left)
        return Ratio(reduced_form - first_stage(left * effect), first_stage(left * right))
