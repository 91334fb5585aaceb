"""Difference-in-differences contrasts. Each is applied to the outcome and to the treatment."""

from collections.abc import Callable

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, Group
from jidid.influence import Block


def _over_time(level: Callable[[str], Block]) -> Block:
    return level("now") - level("base")


def dr_contrast(
    cell: Cell,
    variable: str,
    exposed: Group = EXPOSED,
    control: Group = CONTROL,
    *,
    times: PerRow | float = 1.0,
) -> Block:
    """The doubly robust contrast: consistent if the propensity or the regressions are right.

    In a panel it is E[(w_exposed - w_control) (change - m(X))], where w_control are the normalised
    odds. In cross-sections it is the locally efficient form of Sant'Anna and Zhao (2020).
    `times` multiplies the contrast at X by a function of X before it is averaged.
    """
    odds = cell.odds(exposed, control)
    if cell.panel:
        residual = times * (cell.change(variable) - cell.predicted_change(variable, control))
        return cell.mean(residual, among=exposed) - cell.mean(residual, odds, among=control)

    def level(period: str) -> Block:
        y = times * cell.value(variable)
        m_exposed = times * cell._predict(variable, period, exposed, optional=True)
        m_control = times * cell.predict(variable, period, control)
        return (
            cell.mean(y - m_exposed, among=exposed.at(period))
            - cell.mean(y - m_control, odds, among=control.at(period))
            + cell.mean(m_exposed - m_control, among=exposed)
        )

    return _over_time(level)


def _trend(cell: Cell, variable: str, among: Group, weight: PerRow | None = None) -> Block:
    if cell.panel:
        return cell.mean(cell.change(variable), weight, among)
    return _over_time(lambda period: cell.mean(cell.value(variable), weight, among.at(period)))


def plain_contrast(cell: Cell, variable: str) -> Block:
    """The exposed group's trend less the controls', with no covariates."""
    return _trend(cell, variable, EXPOSED) - _trend(cell, variable, CONTROL)


def regression_contrast(cell: Cell, variable: str) -> Block:
    """The exposed group's trend, less the trend that the controls' regression predicts for it."""
    predicted = cell.mean(cell.predicted_change(variable), among=EXPOSED)
    return _trend(cell, variable, EXPOSED) - predicted


def normalised_ipw_contrast(cell: Cell, variable: str) -> Block:
    """The exposed group's trend, less the controls' trend under odds that sum to one."""
    return _trend(cell, variable, EXPOSED) - _trend(cell, variable, CONTROL, cell.odds())


def ipw_contrast(cell: Cell, variable: str) -> Block:
    """Abadie's (2005) contrast, whose odds are not normalised."""

    def gap(y: PerRow, exposed: Group, control: Group) -> Block:
        observed = cell.mean(y, among=exposed) * cell.probability(exposed)
        reweighted = cell.mean(cell.odds() * y, among=control) * cell.probability(control)
        return (observed - reweighted) / cell.probability(EXPOSED)

    if cell.panel:
        return gap(cell.change(variable), EXPOSED, CONTROL)
    return _over_time(
        lambda period: (
            gap(cell.value(variable), EXPOSED.at(period), CONTROL.at(period))
            / cell.probability(EVERYONE.at(period))
        )
    )
