"""The covariance of borrowed variance between outcomes, or between two samples.

Each outcome borrows on its own (`borrowing`). A cluster that has no residual in either is still one
cluster, whose noise in the two outcomes is correlated as the donors' is.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.passes.solutions import Solutions
from jidid.sandwich import outer_products
from jidid.variance.roster import PER_PROCESS


class Loan(NamedTuple):
    """What one outcome borrowed. Rows and columns are those of `borrowing`."""

    cluster: Int[np.ndarray, " rows"]
    cohort: Int[np.ndarray, " rows"]
    residual: Float[np.ndarray, "rows outputs columns"]  # their products add up to a covariance
    loading: Float[np.ndarray, "rows columns"]
    cell: Int[np.ndarray, " columns"]


def add_borrowed(
    covariance: Float[np.ndarray, "state state"],
    solutions: Solutions,
    loans: Sequence[tuple[int, Loan]],
) -> None:
    """Add (Z'Z) * (L'L) to the solutions' covariance, entry by entry.

    Z has the donors' residuals and L the borrowers' loadings, of all loans side by side. Each loan
    comes with its solution's position. The product of two such matrices is positive semi-definite.
    """
    if not loans:
        return
    keys = [_row_keys(solutions, at, loan) for at, loan in loans]
    distinct, rows = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    rows_of_loans = np.split(rows.ravel(), np.cumsum(list(map(len, keys)))[:-1])
    residuals, loadings, entries = [], [], []
    for (at, loan), own in zip(loans, rows_of_loans, strict=True):
        outputs, columns = loan.residual.shape[1:]
        both = np.zeros((2, outputs * columns, len(distinct)))
        both[0][:, own] = loan.residual.reshape(len(own), -1).T
        both[1][:, own] = np.tile(loan.loading, outputs).T
        residuals.append(both[0])
        loadings.append(both[1])
        entries.append(solutions.slices[at].start + solutions[at].output_entries(loan.cell).ravel())
    by_column = outer_products(np.vstack(residuals)) * outer_products(np.vstack(loadings))
    entry = np.concatenate(entries)
    np.add.at(covariance, np.ix_(entry, entry), by_column)


def _row_keys(solutions: Solutions, at: int, loan: Loan) -> Float[np.ndarray, "rows 4"]:
    """What names a row in every solution: its cluster's process and place, and its cohort."""
    process, position = np.divmod(loan.cluster, PER_PROCESS)
    if len(solutions) > 1:
        for rank, among_all in enumerate(solutions.team.gather(solutions.cluster_positions[at])):
            position[process == rank] = among_all[position[process == rank]]
    # Moves down, and copies, repeat the period of an earlier cohort.
    periods = solutions[at].design.cohorts
    repeat = np.tril(periods[:, None] == periods, -1).sum(1)
    return np.column_stack([process, position, periods[loan.cohort], repeat[loan.cohort]])
