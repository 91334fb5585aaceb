"""The contrast between doses, which needs nobody to stay put."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Float

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, PERIODS
from jidid.estimands.nuisances import Propensity, Regression
from jidid.estimands.wald import Wald
from jidid.influence import Block, apply

DOSE = "dose"  # the variable that holds each episode's move, with its sign
# Below this share of the doses' sum of squares, what the covariates leave is rounding error.
_NO_SPREAD = 1e-14


class _Residuals:
    """z - pi(X) in one period's rows, where z is the dose of the exposed and 0 for the controls."""

    def __init__(self, cell: Cell, period: str) -> None:
        self._cell, self._sides = cell, (EXPOSED.at(period), CONTROL.at(period))
        self._dose = cell.value(DOSE, "now" if cell.panel else None)
        expected = cell._predict_dose(DOSE, *self._sides)
        self._residuals = self._dose - expected, -expected

    def total(self, value: PerRow | float, power: int = 1) -> Block:
        """sum w (z - pi(X))^power value."""
        exposed, controls = (
            self._cell._total(residual**power * value, side)
            for residual, side in zip(self._residuals, self._sides, strict=True)
        )
        return exposed + controls

    def spread(self) -> Block:
        """sum w (z - pi(X))^2, or NaN if the dose does not vary."""

        def unless_zero(spread: Float[Array, ""], squares: Float[Array, ""]) -> Float[Array, ""]:
            return jnp.where(spread > _NO_SPREAD * squares, spread, jnp.nan)

        squares = self._cell._total(self._dose**2, self._sides[0])
        return apply(unless_zero, self.total(1.0, power=2), squares)


def _residuals(cell: Cell) -> list[_Residuals]:
    """A panel has one set, and cross-sections one for each period."""
    return [_Residuals(cell, period) for period in (PERIODS[:1] if cell.panel else PERIODS)]


def dose_contrast(cell: Cell, variable: str, *, times: PerRow | float = 1.0) -> Block:
    """The partially linear slope of a variable's change on the dose (Robinson 1988):

        E[(z - pi(X)) (change - m(X))] / E[(z - pi(X))^2],

    where pi and m are the means of the dose and of the change, given X, over the whole cell. In
    cross-sections it is the slope of the level in the cell's period, less that in the base period.
    """
    if cell.panel:
        (residuals,) = _residuals(cell)
        change = cell.change(variable) - cell.predicted_change(variable, EVERYONE)
        return residuals.total(times * change) / residuals.spread()
    now, base = (
        each.total(times * (cell.value(variable) - cell.predict(variable, period, EVERYONE)))
        / each.spread()
        for each, period in zip(_residuals(cell), PERIODS, strict=True)
    )
    return now - base


def dose_spread(cell: Cell) -> Block:
    """sum w (z - pi(X))^2. As a cell's weight, it makes the pooled ratio the stacked 2SLS."""
    first, *others = (each.total(1.0, power=2) for each in _residuals(cell))
    return sum(others, first)


@dataclass(frozen=True)
class DoseWald(Wald):
    """The outcome's slope on the dose, over the treatment's."""

    levels_cancel = True

    def nuisances(self) -> Sequence[Propensity | Regression]:
        return [Regression(DOSE), Regression("outcome"), Regression("treatment")]

    def target_mean(self, cell: Cell, value: PerRow) -> Block:
        first, *others = (each.total(value, power=2) for each in _residuals(cell))
        return sum(others, first) / dose_spread(cell)


BETWEEN_DOSES = DoseWald(dose_contrast, (), orthogonal=True)


class ThroughOrigin(Estimand):
    """sum z change / sum z^2, for doses that have been centred already."""

    _shows_all_leverage = False  # the centring has its own

    def formula(self, cell: Cell) -> Ratio:
        dose = cell.value(DOSE, "now")
        squares = cell.mean(dose**2, among=EXPOSED)
        top, bottom = (
            cell.mean(dose * cell.change(name), among=EXPOSED) for name in ("outcome", "treatment")
        )
        return Ratio(top / squares, bottom / squares)
