"""Matrices that are diagonal but for a border, as the levels of a large category make them.

    [ corner  edge' ]      is stored as      [ corner     0     ]
    [  edge   diag  ]                        [  edge   diagonal ]

A basis has zeros in place of edge'. A square matrix is all corner, and every function takes one.
Eliminating the diagonal leaves a problem of the corner's size, so levels cost no cubic work.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jidid.influence.precision import namespace
from jidid.nuisance import newton

Matrix = Float[np.ndarray, "*batch k stored"]
Columns = Float[np.ndarray, "*batch k n"]

# A variance below this share of the mean square is the rounding error of their difference.
_CONSTANT = 1e-10


def _is_square(matrix: Matrix) -> bool:
    return matrix.shape[-1] == matrix.shape[-2]


def _parts(matrix: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    border = matrix.shape[-1] - 1
    return matrix[..., :border, :border], matrix[..., border:, :border], matrix[..., border:, -1:]


def _joined(corner: np.ndarray, edge: np.ndarray, diagonal: np.ndarray) -> Matrix:
    xp = namespace(corner, edge, diagonal)
    top = xp.concatenate([corner, xp.zeros((*corner.shape[:-1], 1))], axis=-1)
    bottom = xp.concatenate([edge, xp.broadcast_to(diagonal, (*edge.shape[:-1], 1))], axis=-1)
    return xp.concatenate([top, bottom], axis=-2)


def _stacked(top: Columns, bottom: Columns) -> Columns:
    return namespace(top, bottom).concatenate([top, bottom], axis=-2)


def _halves(matrix: Matrix, columns: Columns) -> list[np.ndarray]:
    border = matrix.shape[-1] - 1
    return [columns[..., :border, :], columns[..., border:, :]]


def identity(like: Matrix) -> Matrix:
    if _is_square(like):
        return np.eye(like.shape[-1])
    border = like.shape[-1] - 1
    return _joined(np.eye(border), np.zeros((like.shape[-2] - border, border)), np.ones(1))


def diagonal(matrix: Matrix) -> Float[np.ndarray, "*batch k"]:
    if _is_square(matrix):
        return np.einsum("...kk->...k", matrix)
    corner, _, rest = _parts(matrix)
    return np.concatenate([diagonal(corner), rest[..., 0]], axis=-1)


def masked(matrix: Matrix, kept: Bool[np.ndarray, "*batch k"]) -> Matrix:
    """With zeros in the other rows and columns."""
    across = kept[..., : matrix.shape[-1]].copy()
    across[..., -1] |= not _is_square(matrix)
    return matrix * kept[..., :, None] * across[..., None, :]


def from_basis(basis: Matrix, columns: Columns) -> Columns:
    """B V."""
    if _is_square(basis):
        return basis @ columns
    (corner, edge, rest), (top, bottom) = _parts(basis), _halves(basis, columns)
    return _stacked(corner @ top, edge @ top + rest * bottom)


def to_basis(basis: Matrix, columns: Columns) -> Columns:
    """B' V."""
    if _is_square(basis):
        return basis.mT @ columns
    (corner, edge, rest), (top, bottom) = _parts(basis), _halves(basis, columns)
    return _stacked(corner.mT @ top + edge.mT @ bottom, rest * bottom)


def times(matrix: Matrix, columns: Columns) -> Columns:
    """M V."""
    if _is_square(matrix):
        return matrix @ columns
    (corner, edge, rest), (top, bottom) = _parts(matrix), _halves(matrix, columns)
    return _stacked(corner @ top + edge.mT @ bottom, edge @ top + rest * bottom)


def in_basis(basis: Matrix, matrix: Matrix) -> Matrix:
    """B' M B."""
    if _is_square(matrix):
        return basis.mT @ matrix @ basis
    corner, edge = _halves(matrix, to_basis(basis, times(matrix, basis[..., :-1])))
    return _joined(corner, edge, _parts(basis)[2] ** 2 * _parts(matrix)[2])


def _eliminated(matrix: Matrix, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The corner's Schur complement, and the regression of the border on the kept levels."""
    corner, edge, rest = _parts(matrix)
    slopes = edge / namespace(matrix).where(kept, rest, np.inf)
    return corner - edge.mT @ slopes, slopes


def solve(matrix: Matrix, columns: Columns) -> Columns:
    """M^-1 V, damped so that a singular M passes."""
    xp = namespace(matrix, columns)
    if _is_square(matrix):
        return (np.linalg.solve if xp is np else _eliminate)(newton.damped(matrix), columns)
    matrix = xp.where(xp.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0.0)
    matrix = matrix + newton.DAMPING * identity(matrix)
    (top, bottom), rest = _halves(matrix, columns), _parts(matrix)[2]
    schur, slopes = _eliminated(matrix, rest != 0)
    top = solve(schur, top - slopes.mT @ bottom)
    return _stacked(top, bottom / rest - slopes @ top)


def _eliminate(matrix: Matrix, columns: Columns) -> Columns:
    """Gauss-Jordan elimination, inside a kernel. A whitened Hessian needs no pivoting.

    JAX's own `solve` calls a library for each platform, and so cannot be compiled for a device
    that is not there.
    """
    k = matrix.shape[-1]

    def clear(at: Array, rows: Array) -> Array:
        pivot = lax.dynamic_index_in_dim(rows, at, -2)
        pivot /= lax.dynamic_index_in_dim(pivot, at, -1)
        cleared = rows - lax.dynamic_index_in_dim(rows, at, -1) * pivot
        return jnp.where(jnp.arange(k)[:, None] == at, pivot, cleared)

    return lax.fori_loop(0, k, clear, jnp.concatenate([matrix, columns], axis=-1))[..., k:]


def whiten(gram: Matrix, floor: Float[np.ndarray, " k"]) -> tuple[Matrix, Matrix]:
    """As `newton.whiten`."""
    if _is_square(gram):
        return newton.whiten(gram, floor)
    size = diagonal(gram)[..., None]
    top, bottom = _halves(gram, np.where(size > 0, size, floor[:, None]) ** -0.5)
    present = _parts(gram)[2] > 0
    schur, slopes = _eliminated(gram, present)
    values, vectors = np.linalg.eigh(schur * top * top.mT)
    spanned = (values > newton.RANK_TOLERANCE * np.maximum(values[..., -1:], 1))[..., None, :]
    inside = spanned * top * vectors / np.where(spanned, values[..., None, :], 1) ** 0.5
    outside = ~spanned * top * vectors
    return (
        _joined(inside, -slopes @ inside, present * bottom),
        _joined(outside, -slopes @ outside, ~present * bottom),
    )


def least_slopes(gram: Matrix, spanned: Matrix, unspanned: Matrix) -> Matrix:
    """The basis that fits the sample as `spanned` does, and extrapolates from it least.

    A sample does not settle a model's predictions for covariates that it lacks. Of all the
    coefficients that fit it alike, this basis gives those of least norm once the covariates are
    standardised within the sample. So a covariate that is constant in it has no slope, and nothing
    depends on where the columns were centred. The first column must be the intercept.
    """
    border = gram.shape[-1] if _is_square(gram) else gram.shape[-1] - 1
    deficient = unspanned[..., :border].any((-2, -1))
    if not deficient.any():
        return spanned
    basis, null = spanned[deficient][..., :border], unspanned[deficient][..., :border]
    corner = gram[deficient][..., :border, :border]
    mean, square = corner[..., 0, :], diagonal(corner)
    variance = square - mean**2
    is_constant = variance <= _CONSTANT * square
    spread = np.sqrt(np.where(is_constant, np.where(square > 0, square, 1.0), variance))

    def standardised(coefficients: Columns) -> Columns:
        scaled = spread[..., None] * coefficients[..., :border, :]
        scaled[..., :1, :] = mean[..., None, :] @ coefficients[..., :border, :]
        return scaled

    lengths = np.linalg.norm(standardised(null), axis=-2, keepdims=True)
    null = null / np.where(lengths > 0, lengths, 1.0)
    excess = np.linalg.pinv(standardised(null)) @ standardised(basis)
    result = spanned.copy()
    result[deficient, :, :border] = basis - null @ excess
    return result


def flat_directions(matrix: Matrix, below: float) -> Matrix:
    """A basis of the directions in which a quadratic form is nearly zero."""
    if _is_square(matrix):
        values, vectors = np.linalg.eigh(newton.damped(matrix))
        return vectors * (values < below)[..., None, :]
    matrix = np.where(np.isfinite(matrix).all((-2, -1), keepdims=True), matrix, 0.0)
    steep = _parts(matrix)[2] >= below
    schur, slopes = _eliminated(matrix, steep)
    flat = flat_directions(schur, below)
    return _joined(flat, -slopes @ flat, ~steep)
