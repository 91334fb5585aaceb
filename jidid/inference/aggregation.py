"""The paper's weighted estimands, as functions of the state."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.errors import InputError
from jidid.inference.cells import ZERO_FIRST_STAGE, CellTable
from jidid.inference.selection import Request, rows_of
from jidid.inference.state import Estimates, State
from jidid.notes import Kind, Note


@dataclass(frozen=True)
class Aggregation:
    """The methods take the state as a block, so the weights' own influence always counts."""

    cells: CellTable
    request: Request
    labels: pd.Index
    used: Int[np.ndarray, " used"]
    members: Float[np.ndarray, "rows used"]
    notes: tuple[Note, ...]

    def average(self, state: Any, quantity: str) -> Any:
        """sum_c share_c quantity_c / sum_c share_c, over each row's cells c."""
        values = self.cells.read(state, quantity, self.used)
        if self.request.kind == "custom":
            return self.members @ values
        share = self.cells.read(state, "share", self.used)
        return (self.members @ (share * values)) / (self.members @ share)

    def parts(self, state: State) -> tuple[Estimates, Estimates]:
        """Each row's reduced form and first stage."""
        top = state.infer(lambda x: self.average(x, "reduced_form"))
        return top, state.infer(lambda x: self.average(x, "first_stage"))

    def rows(self, state: Any) -> Any:
        """Weighting each cell's ratio by share x first stage makes a row a ratio of two averages.

        These are the weighted estimands of Raaschou-Pedersen (2026).
        """
        if self.request.pools:
            rows = self.average(state, "reduced_form") / self.average(state, "first_stage")
        else:
            rows = self.average(state, self.request.of)
        return np.tri(len(self.labels)) @ rows if self.request.kind == "cumulative" else rows

    def overall(self, state: Any) -> Any:
        """A vector of one entry, or of none if no row is after exposure."""
        rows = self.rows(state)
        if self.request.kind == "cohort":
            # Where each cell has a size of its own, a cohort's is that of its first.
            cohort = self.cells.cohort[self.used].factorize()[0]
            first = np.unique(cohort, return_index=True)[1]
            same_cohort = cohort[:, None] == cohort[first]
            share = (self.members @ same_cohort > 0) @ self.cells.read(
                state, "share", self.used[first]
            )
            ones = np.ones((1, len(self.labels)))
            return (ones @ (share * rows)) / (ones @ share)
        if self.request.kind in ("dynamic", "calendar"):
            post = self.post_rows
            return (post[None] / post.sum()) @ rows if post.any() else rows[:0]
        return rows[-1:]

    @property
    def post_rows(self) -> Bool[np.ndarray, " rows"]:
        return np.abs(self.members) @ ~self.cells.post[self.used] == 0

    @property
    def one_ratio(self) -> Bool[np.ndarray, " rows"]:
        """The rows that are one reduced form over one first stage."""
        single = np.count_nonzero(self.members, axis=1) == 1
        if self.request.kind == "custom":
            single &= self.members.sum(1) == 1
        ratio = (single | self.request.pools) & (self.request.of == "estimate")
        return ratio & (np.arange(len(ratio)) == 0) if self.request.kind == "cumulative" else ratio


def plan_aggregation(cells: CellTable, request: Request) -> Aggregation:
    labels, members = rows_of(cells, request)
    usable = cells.has(request.of)
    if request.pools:
        # A zero first stage does no harm in a sum that has another one.
        pooled = (members[:, usable] != 0).any(1)
        members, wanted = members * pooled[:, None], members.any(0)
        usable = (usable | (cells.status == ZERO_FIRST_STAGE)) & members.any(0)
    else:
        wanted = members.any(0)
    left_out, notes = wanted & ~usable, []
    if left_out.any():
        reason = cells.status[left_out][0]
        if request.kind == "custom" or not (wanted & usable).any():
            raise InputError(
                f"This aggregate needs cells that have no estimate ({reason}): "
                f"{cells.names(left_out)}.",
                advice="Choose other cells, or see their status in to_frame().",
            )
        text = f"Cells without an estimate are left out: {cells.names(left_out)}."
        notes.append(Note(Kind.LEFT_OUT, text))
    total = members.sum()
    if request.kind == "custom" and not request.pools and not np.isclose(total, [0, 1]).any():
        notes.append(Note(Kind.METHOD, f"The weights sum to {total:g}, and are used as they are."))
    used = np.flatnonzero(wanted & usable)
    kept = members[:, used].any(1)
    return Aggregation(cells, request, labels[kept], used, members[kept][:, used], tuple(notes))
