"""One outcome, subgroup and component, with the facts that are its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from jidid.errors import InputError, show
from jidid.estimands.presets import PRESETS
from jidid.inference.cells import CellTable
from jidid.notes import Note
from jidid.results.lineage import Lineage
from jidid.specification import Sample, Specification


@dataclass(frozen=True, eq=False)
class Part:
    """What one `Fit` shows. Its numbers are in the state of the record that holds it."""

    key: dict[str, Any]  # its "outcome", "group" and "component", as far as there are several
    specification: Specification
    cells: CellTable
    sample: Sample
    notes: tuple[Note, ...]  # besides those of its sample
    small: bool  # whether its inference allows for few clusters
    lineage: Lineage | None = None  # None once it has been saved

    @property
    def label(self) -> Any:
        """By which `Fits` looks it up."""
        values = tuple(self.key.values())
        return values[0] if len(values) == 1 else values

    @property
    def name(self) -> str:
        """As titles and notes call it. It is empty if the call had only one part."""
        by = self.specification.by
        names = (f"{by if n == 'group' else n} = {show(value)}" for n, value in self.key.items())
        return ", ".join(names)

    def require_preset(self, call: str) -> None:
        if (method := self.specification.method) not in PRESETS:
            raise InputError(
                f"This is about the outcome's own effect, and the fit is of {method}.",
                advice=f"Call {call} on a fit with method='dr'.",
            )

    def require_placebos(self, what: str, *, universal: bool) -> None:
        """`universal`: whether each cohort's cells must all start from one base period."""
        specification, cells = self.specification, self.cells
        if specification.rebase or specification.difference:
            made = "is a difference"
            if specification.rebase:
                made = f"has been rebased by {specification.rebase!r}, which used them"
            raise InputError(
                f"{what} needs a fit's own placebo cells, and this one {made}.",
                advice="Call it on the fit that this was made from.",
            )
        if not (cells.placebo & ~cells.failed).any():
            raise InputError(
                f"{what} needs placebo cells, and this fit has none.",
                advice="Estimate with placebo=True, on data in which a cohort has two periods "
                "before exposure.",
            )
        if universal and specification.base_period != "universal":
            raise InputError(
                f"{what} needs each cohort's cells to start from one base period.",
                advice="Estimate with base_period='universal'.",
            )
        if universal and np.isnan(cells.base_event_time).any():
            raise InputError(
                f"{what} needs the base periods, which an older release did not save with this "
                "fit. Estimate it again."
            )
