"""The covariance of donors' residuals, when not every donor is in every column.

Each pair of columns takes the donors that both have. Such a matrix can have negative eigenvalues,
and setting those to zero adds variance. That would swamp a small difference between large
residuals, such as a reduced form's less its first stage's. So the repair works outwards, from cells
to subgroups to the whole, and each step leaves the blocks of the step before it as they are.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.sandwich import delta_method, outer_products

Square = Float[np.ndarray, "n n"]

# An eigenvalue of a correlation matrix below this is rounding error.
_ROUNDING = 1e-12


def pairwise_covariance(
    residuals: Float[np.ndarray, "rows outputs columns"],
    present: Bool[np.ndarray, "rows columns"],
    cell: Int[np.ndarray, " columns"],
    subgroup: Int[np.ndarray, " columns"],
) -> Float[np.ndarray, "outputs columns outputs columns"]:
    """Positive semi-definite, and the same within a cell or a subgroup as if it stood alone."""
    _, outputs, columns = residuals.shape
    column = np.tile(np.arange(columns), outputs)
    in_both = outer_products(present.T.astype(float))[np.ix_(column, column)]
    covariance = outer_products(residuals.reshape(len(residuals), -1).T) / np.maximum(in_both, 1)
    # Columns that have the same donors, or none in common, need no repair.
    uneven = (in_both > 0) & (in_both != np.diag(in_both))

    for inner, outer in pairwise([column, cell[column], subgroup[column], 0 * column]):
        to_repair = (uneven & (inner[:, None] != inner) & (outer[:, None] == outer)).any(0)
        for each in np.unique(outer[to_repair]):
            entries = np.flatnonzero(outer == each)
            entries = entries[np.argsort(inner[entries], kind="stable")]
            block = np.ix_(entries, entries)
            covariance[block] = _repaired(covariance[block], inner[entries])
    return covariance.reshape((outputs, columns) * 2)


def _repaired(covariance: Square, label: Int[np.ndarray, " n"]) -> Square:
    """Without negative eigenvalues, and with the same diagonal blocks. A run of labels is a block.

    The eigenvalues are clipped in coordinates in which each block is the identity, so the result
    does not depend on the units of a block's entries, nor on how they are combined.
    """
    from scipy.linalg import block_diag

    blocks = _diagonal_blocks(covariance, np.unique(label, return_counts=True)[1])
    roots, inverses = zip(*map(_root_and_inverse, blocks), strict=True)
    values, vectors = np.linalg.eigh(delta_method(block_diag(*inverses), covariance))
    clipped = (vectors * values.clip(0)) @ vectors.T
    # Clipping has raised the blocks above the identity.
    raised = _diagonal_blocks(clipped, np.array([len(each) for each in inverses]))
    back = [root @ _inverse_root(each) for root, each in zip(roots, raised, strict=True)]
    return delta_method(block_diag(*back), clipped)


def _diagonal_blocks(matrix: Square, sizes: Int[np.ndarray, " blocks"]) -> list[Square]:
    return [matrix[start:stop, start:stop] for start, stop in pairwise([0, *sizes.cumsum()])]


def _root_and_inverse(
    covariance: Square,
) -> tuple[Float[np.ndarray, "n rank"], Float[np.ndarray, "rank n"]]:
    """L with L L' = covariance, and its left inverse."""
    sd = np.sqrt(np.diag(covariance).clip(0))
    per_sd = 1 / np.where(sd > 0, sd, np.inf)
    values, vectors = np.linalg.eigh(covariance * np.outer(per_sd, per_sd))
    length, vectors = np.sqrt(values[values > _ROUNDING]), vectors[:, values > _ROUNDING]
    return sd[:, None] * vectors * length, (per_sd[:, None] * vectors / length).T


def _inverse_root(matrix: Square) -> Square:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors / np.sqrt(values)) @ vectors.T
