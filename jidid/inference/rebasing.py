"""Cells measured from more than one base period, as linear maps of a part's state."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool, Float

from jidid.inference.cells import CellTable
from jidid.inference.state import State, StateParts

TOO_FEW_PERIODS = "too few periods before exposure for a trend"
# The most placebo estimates to an effective cluster under which "efficient" keeps its coverage.
MOST_LOAD = 0.1


def by_line(
    cells: CellTable, usable: Bool[np.ndarray, " cells"], *, trend: bool
) -> Float[np.ndarray, "cells cells"]:
    """Subtract the mean, or the least-squares line, of a cohort's placebos and its base's zero."""
    matrix = np.eye(len(cells))
    for own in cells.share == np.unique(cells.share)[:, None]:
        if (own & usable).any():
            since = cells.event_time - cells.base_event_time
            powers = np.vander(since / np.abs(since[own]).max(), 1 + trend, increasing=True)
            known = np.vstack([powers[own & usable], np.eye(1 + trend)[0]])
            matrix[np.ix_(own, own & usable)] -= powers[own] @ np.linalg.pinv(known)[:, :-1]
    return np.kron(np.eye(2), matrix * ~cells.failed[:, None])


def by_projection(
    state: State, usable: Bool[np.ndarray, " cells"]
) -> Float[np.ndarray, "entries entries"]:
    """beta - V V_pre^-1 beta_pre, jointly over the reduced forms and the first stages."""
    count = 2 * len(usable)
    covariance, matrix = state.covariance[:count, :count], np.eye(count)
    before = np.tile(usable, 2) & (np.diag(covariance) > 0)
    se = np.sqrt(np.diag(covariance)[before])
    correlation = covariance[np.ix_(before, before)] / np.outer(se, se)
    matrix[:, before] -= covariance[:, before] / se @ np.linalg.pinv(correlation, 1e-10, True) / se
    return matrix


def load(
    cells: CellTable, state: State, usable: Bool[np.ndarray, " cells"]
) -> Float[np.ndarray, " cells"]:
    """Placebo estimates to an effective cluster: a cohort's own, or all, in its controls."""
    variance = StateParts.of(np.diag(state.covariance), len(cells))
    count = usable * (variance.of_cells(slice(None)) > 0).sum(0)
    own = np.bincount(cells.share, count)[cells.share]
    return np.maximum(own / cells.clusters[:, 0], count.sum() / cells.clusters[:, 1])
