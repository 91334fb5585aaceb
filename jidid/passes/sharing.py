"""Several outcomes on the same rows have one first stage, which the passes work out once."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
from jaxtyping import Int

from jidid.design.design import Design
from jidid.design.estimator import Estimator


def first_stage_sources(
    design: Design, estimator: Estimator, failures: Collection[int]
) -> Int[np.ndarray, " cells"]:
    """For each cell, the one that works out its first stage: itself, or another outcome's."""
    cells = design.cells
    source = np.arange(len(cells))
    # A user's first stage may read the outcome.
    if design.names.other_outcomes and estimator.method.preset and estimator.program.outputs == 2:
        live = np.flatnonzero(~np.isin(source, list(failures)))
        keys = np.column_stack([cells.by, cells.cohort, cells.time])[live]
        _, first, same = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        source[live] = live[first[same.ravel()]]
    return source
