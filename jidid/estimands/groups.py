"""Groups of a cell's observations."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from jidid.errors import check_choice, show

PERIODS = ("now", "base")


@dataclass(frozen=True)
class Group:
    """Those of a cell's observations that have a role, a period and a stratum (None: any)."""

    role: str | None = None
    period: str | None = None
    stratum: Any = None

    def at(self, period: str) -> Group:
        """The rows of the cell's "now" or "base" period. A panel's units are in both."""
        check_choice("period", period, PERIODS)
        return replace(self, period=period)

    def within(self, stratum: Any) -> Group:
        """Those whose value in the estimand's `strata` column is `stratum`."""
        return replace(self, stratum=stratum)

    def __str__(self) -> str:
        role = {"exposed": "the exposed", "control": "the controls", None: "everyone"}[self.role]
        period = {"now": " in the cell's period", "base": " in the base period", None: ""}
        stratum = "" if self.stratum is None else f" of stratum {show(self.stratum)}"
        return role + stratum + period[self.period]


EXPOSED = Group("exposed")
"""The cell's own cohort."""
CONTROL = Group("control")
"""Those with whom the cell's cohort is compared."""
EVERYONE = Group()
"""The exposed and the controls together."""
