"""The time-corrected Wald ratio, written with the public kit alone."""

from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np

from jidid.estimands.cell import Cell
from jidid.estimands.compliers import binary_treatment
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import EXPOSED
from jidid.estimands.nuisances import Regression
from jidid.influence import Block


class TimeCorrected(Estimand):
    """The Wald-TC of de Chaisemartin and D'Haultfoeuille (2018), for a 0/1 treatment.

    Each exposed row of the base period is carried forward by the trend of the controls who have
    its treatment and its covariates. Among the exposed,

        (E[Y now] - E[Y at base + trend(D, X)]) / (E[D now] - E[D at base]),
        trend(d, X) = E[Y now | D = d, X, control] - E[Y at base | D = d, X, control].

    The usual ratio needs the effect among the already treated to be stable over time, and this
    does not. It assumes that no control changes its treatment, which a stable rate alone does not
    show, and that trends are parallel among those with the same treatment and covariates. It rests
    on its outcome regressions, so it is not doubly robust.
    """

    def variables(self, data: Mapping[str, np.ndarray], component: None) -> dict[str, np.ndarray]:
        treated = binary_treatment(data, self)
        return {"treated": treated, "untreated": ~treated}

    def nuisances(self) -> Sequence[Regression]:
        return [Regression("outcome", where="treated"), Regression("outcome", where="untreated")]

    def formula(self, cell: Cell) -> Ratio:
        def change(variable: str) -> Block:
            now = cell.mean(cell.value(variable, "now"), among=EXPOSED.at("now"))
            return now - cell.mean(cell.value(variable, "base"), among=EXPOSED.at("base"))

        trend = jnp.where(
            cell.value("treatment", "base") == 1,
            cell.predicted_change("outcome", where="treated"),
            cell.predicted_change("outcome", where="untreated"),
        )
        expected = cell.mean(trend, among=EXPOSED.at("base"))
        return Ratio(change("outcome") - expected, change("treatment"))
