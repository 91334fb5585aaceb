"""The contrast for cross-sections whose population changes (Sant'Anna and Xu 2023)."""

from __future__ import annotations

from jidid.estimands.cell import Cell, PerRow
from jidid.estimands.groups import CONTROL, EXPOSED, Group
from jidid.estimands.nuisances import Propensity
from jidid.influence.block import Block

TARGET = EXPOSED.at("now")
_COMPARISONS = ((EXPOSED, "base", -1), (CONTROL, "now", -1), (CONTROL, "base", 1))


def changing_contrast(cell: Cell, variable: str, *, times: PerRow | float = 1.0) -> Block:
    """The difference in differences given X, averaged over the exposed of the cell's own period.

    Each of the other three samples has a regression, and odds that make it look like the target.
    The contrast is consistent if, for each sample, one of the two is right.
    """
    y = cell.value(variable)

    def level(group: Group, period: str) -> Block:
        m, sample = cell.predict(variable, period, group), group.at(period)
        correction = cell.mean(times * (y - m), cell.odds(TARGET, sample), among=sample)
        return cell.mean(times * m, among=TARGET) + correction

    others = sum(sign * level(group, period) for group, period, sign in _COMPARISONS)
    return cell.mean(times * y, among=TARGET) + others


PROPENSITIES = tuple(Propensity(TARGET, group.at(period)) for group, period, _ in _COMPARISONS)
