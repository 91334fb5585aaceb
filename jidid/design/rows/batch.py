"""A batch of whole units, validated and arranged. A table in memory is one batch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.columns.variables import Variables
from jidid.design.moves.episodes import Moves
from jidid.design.rows.layout import Copied, Layout
from jidid.reading.clock import Ticks
from jidid.reading.columns import Labels


@dataclass(frozen=True)
class Batch:
    """In cross-sections, each row is a unit. Once a batch is cut, each episode is."""

    layout: Layout | Copied
    ids: pd.Index  # the units' labels; in cross-sections, the rows' positions in the table
    periods: Ticks
    # For each unit: its "cohort" code, and any of "cluster", "by", "strata" and "folds". A row of
    # a cross-section has a "period" too, a "unit" if it comes from a pooled panel, and any of
    # "absorb" and "instrument_by".
    labels: dict[str, Labels]
    weight: Covariate | None
    variables: Variables
    covariates: list[Covariate]
    # What each adds to its cohort's size, which weights the aggregates. None: its weight.
    size_weight: Float[np.ndarray, " units"] | None = None
    # Under `absorb`, the study's periods in which each row's group is seen. None: all of them.
    waves: Bool[np.ndarray, "units periods"] | None = None
    cut: Cut | None = None

    @property
    def uncut(self) -> Batch:
        """The units themselves, each with its first move as its cohort."""
        return self if self.cut is None else self.cut.batch


class Cut(NamedTuple):
    """Where a batch of episodes came from."""

    batch: Batch
    moves: Moves
    key: Int[np.ndarray, " units"]  # each uncut unit's path
    owner: Int[np.ndarray, " episodes"]  # among the uncut units
    episode: Int[np.ndarray, " episodes"]  # among those of the paths
    down: Bool[np.ndarray, " episodes"]  # whether it belongs to a cohort that moves down
