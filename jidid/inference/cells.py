"""The table of a fit's cells, and where each cell's numbers are in the state."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.errors import InputError, check_choice, listing, show
from jidid.inference.state import Estimates, State, StateParts

OK, PLACEBO, ZERO_FIRST_STAGE = "ok", "placebo", "zero first stage"
QUANTITIES = ("estimate", "reduced_form", "first_stage")


@dataclass(frozen=True)
class CellTable:
    """A row for each cell. Its numbers are in a state, which `read` takes them from."""

    cohort: pd.Index
    time: pd.Index
    event_time: Float[np.ndarray, " cells"]
    post: Bool[np.ndarray, " cells"]
    anticipating: Bool[np.ndarray, " cells"]
    n_exposed: Int[np.ndarray, " cells"]
    n_control: Int[np.ndarray, " cells"]
    status: np.ndarray
    share: Int[np.ndarray, " cells"]  # the position of the cell's cohort among the sizes
    part: Int[np.ndarray, " cells"]  # the outcome, subgroup and component
    base_event_time: Float[np.ndarray, " cells"]  # before any rebasing; NaN if it is not known
    clusters: Float[np.ndarray, "cells 2"]  # effective ones, of the exposed and of the controls
    # Two cells of a cohort have the same control cohorts if they have the same number here.
    control_set: Int[np.ndarray, " cells"]
    # Of the exposed: sum w, sum w |dose|, and how many moved up and down. The paper's design has
    # none.
    moves: Float[np.ndarray, "cells 4_or_0"]

    def __len__(self) -> int:
        return len(self.post)

    @classmethod
    def joined(cls, tables: list[CellTable]) -> CellTable:
        """End to end, each with shares and parts of its own."""
        if len(tables) == 1:
            return tables[0]
        columns: dict[str, Any] = {}
        for name in (field.name for field in fields(cls)):
            own = [getattr(table, name) for table in tables]
            if name in ("share", "part"):
                starts = np.cumsum([0, *(each.max() + 1 for each in own)])
                own = [each + start for each, start in zip(own, starts, strict=False)]
            columns[name] = (
                own[0].append(own[1:]) if name in ("cohort", "time") else np.concatenate(own)
            )
        return cls(**columns)

    @property
    def sizes(self) -> int:
        """How many sizes follow the reduced forms and first stages in the state."""
        return int(self.share.max()) + 1

    @property
    def placebo(self) -> Bool[np.ndarray, " cells"]:
        """The cells before exposure that anticipation cannot have reached."""
        return ~self.post & ~self.anticipating

    def move_columns(self) -> dict[str, np.ndarray]:
        """The mean size of the exposed's moves, and their counts by direction."""
        if not self.moves.size:
            return {}
        weight, size, up, down = self.moves.T
        mean = size / np.where(weight > 0, weight, np.nan)
        return {"mean_move": mean, "n_up": up.astype(np.int64), "n_down": down.astype(np.int64)}

    def positions_of(self, other: CellTable) -> Int[np.ndarray, " others"]:
        """Where the cells of another table are in this one, by cohort and time; or else -1."""
        position = {key: at for at, key in enumerate(zip(self.cohort, self.time, strict=True))}
        wanted = zip(other.cohort, other.time, strict=True)
        return np.array([position.get(key, -1) for key in wanted], np.intp)

    def take(self, rows: np.ndarray) -> CellTable:
        return CellTable(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def failed(self) -> Bool[np.ndarray, " cells"]:
        return ~np.isin(self.status, (OK, PLACEBO, ZERO_FIRST_STAGE))

    def has(self, quantity: str) -> Bool[np.ndarray, " cells"]:
        check_choice("of", quantity, QUANTITIES)
        return self.status == OK if quantity == "estimate" else ~self.failed

    def read(self, state: Any, quantity: str, rows: Int[np.ndarray, " some"]) -> Any:
        """One quantity of some cells, from the state as a block or as draws."""
        parts = StateParts.of(state, len(self))
        if quantity == "estimate":
            return parts.reduced_form[rows] / parts.first_stage[rows]
        return (
            parts.size[self.share[rows]] if quantity == "share" else getattr(parts, quantity)[rows]
        )

    def estimates(self, state: State, quantity: str) -> Estimates:
        present = self.has(quantity)
        return state.infer(lambda x: self.read(x, quantity, np.flatnonzero(present))).placed(
            present
        )

    def names(self, chosen: np.ndarray) -> str:
        """The cohorts of some cells. A cohort with other such cells says which are meant."""
        named = np.zeros(len(self), bool)
        named[chosen] = True
        # Cells after exposure are counted out of those, and placebos out of the placebos.
        alike = np.isin(self.post, self.post[named])
        cohort_code, cohorts = self.cohort.factorize(sort=True)
        time_code, periods = self.time.factorize()
        names = []
        for code in np.unique(cohort_code[named]).tolist():
            cohort, in_cohort = cohorts[code], cohort_code == code
            times, every = (np.unique(time_code[in_cohort & some]) for some in (named, alike))
            if len(times) == len(every):
                names.append(show(cohort))
            elif len(times) == 1:
                names.append(f"{show(cohort)} (in {show(periods[times[0]])})")
            else:
                names.append(f"{show(cohort)} ({len(times)} of {len(every)} cells)")
        return cohorts_named(names)


def cohorts_named(names: list[str]) -> str:
    return f"cohort{'s' * (len(names) > 1)} {listing(names, 8)}"


def matching(labels: pd.Index, label: Any, what: str) -> Bool[np.ndarray, " labels"]:
    """Where the labels equal one that the user gave. Dates and periods may be given as text."""
    try:
        found = np.asarray(labels == label)
    except (TypeError, ValueError):
        found = np.zeros(len(labels), bool)
    if not found.any():
        known = listing(map(show, labels.unique()), 12)
        raise InputError(f"There is no {what} {show(label)} here. Choose from {known}.")
    return found


def matching_row(keys: dict[str, Any], label: Any) -> Bool[np.ndarray, " rows"]:
    """The row with these keys: one label, or a tuple such as (cohort, time)."""
    labels = label if isinstance(label, tuple) and len(keys) > 1 else (label,)
    if len(labels) != len(keys):
        raise InputError(f"{label!r} does not name a row. Write it as ({', '.join(keys)}).")
    each = [
        matching(pd.Index(keys[name]), own, name) for name, own in zip(keys, labels, strict=True)
    ]
    found = np.all(each, axis=0)
    if not found.any():
        raise InputError(f"There is no row {label!r}. See to_frame() for those that there are.")
    return found
