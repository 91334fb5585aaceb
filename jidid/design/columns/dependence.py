"""Which columns depend on those before them: exactly, as far as their digits can tell, or nearly.

The fourth power of a calendar year differs from a cubic in it by one part in 1e9, and is a column
of its own. A sum that was stored in single precision differs from its parts by more, and is not.
So what is left of a column is compared with what rounding could have left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

# Of QR on up to 100,000 rows, and of a few operations in double precision or a file's 15 digits.
DOUBLE_ROUNDING = 1e-13
SINGLE_ROUNDING = float(np.finfo(np.float32).eps)
# A column is nearly dependent if less than this part of it and of its predictors is left. A Gram
# matrix loses the square of that, and more in a cell that has a narrower range than the table.
NEARLY = 0.02
# More than this part of the columns' spread is never put down to rounding: any fit can resolve it.
_RESOLVED = 1e-5
_FEWEST_DIGITS = 6  # a number with fewer, such as 1990.5, is taken to be meant exactly


class Dependence(NamedTuple):
    redundant: Bool[np.ndarray, " k"]
    # Strictly upper triangular, with X = Z + Z @ slopes. Z has the span of X, and no column that
    # is nearly dependent: such a one has given way to its residual.
    slopes: Float[np.ndarray, "k k"]


def rounding_of(values: Float[np.ndarray, " rows"]) -> float:
    """The relative error that some of a column's values show signs of."""
    values = np.unique(np.abs(values[values != 0]))
    whole = (values == values.round()).all()
    if whole and values.max(initial=0) <= 2**24:
        return 0.0
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    # Rounding fills the last bits, which a number such as 2.5 leaves empty.
    if (single == values).all() and (single.view(np.uint32) & 0xFF).any():
        return SINGLE_ROUNDING
    if whole:
        return 0.0 if values.max() <= 2**53 else DOUBLE_ROUNDING
    leading = values / 10 ** np.floor(np.log10(values))
    for digits in range(_FEWEST_DIGITS - 1, 13):
        # Nearly all, because a shortest spelling of a single sometimes needs another digit.
        if np.mean(np.abs(leading - leading.round(digits - 1)) < 1e-14) > 0.9:
            return 10.0 ** (1 - digits) if digits >= _FEWEST_DIGITS else DOUBLE_ROUNDING
    return DOUBLE_ROUNDING


def find_dependence(
    root: Float[np.ndarray, "m k"],
    errors: Float[np.ndarray, " k"],
    rows: int,
    kept_whole: int = 1,
    nearly: float = NEARLY,
) -> Dependence:
    """Gram-Schmidt on the R of a QR of so many rows, which does not square their condition.

    The first column is the intercept, or zero if there is none. `errors` has the norm of each
    column's rounding errors. The first `kept_whole` columns never give way to their residuals.
    """
    k = root.shape[1]
    sizes, errors = np.linalg.norm(root, axis=0), errors.copy()
    constant = root[:, 0] / (sizes[0] or 1)
    spreads = np.linalg.norm(root - np.outer(constant, constant @ root), axis=0)
    arithmetic = DOUBLE_ROUNDING * max(1, rows / 1e5) ** 0.5 * sizes
    # An orthonormal basis Q, as it is and in terms of X and of Z: Q = X @ in_x = Z @ in_z.
    q, in_x, in_z = np.zeros(root.shape), np.zeros((k, k)), np.zeros((k, k))
    z, z_sizes = root.copy(), sizes.copy()
    found = Dependence(np.zeros(k, bool), np.zeros((k, k)))
    for at in range(k):
        along, residual = _projected(root[:, at], q[:, :at])
        left, own = float(np.linalg.norm(residual)), np.eye(1, k, at)[0]
        relation = own - in_x[:, :at] @ along  # residual = X @ relation
        rounding = min(_norm(relation * errors), _RESOLVED * _norm(relation * spreads))
        if left <= max(rounding, _norm(relation * arithmetic)):
            found.redundant[at] = True
            continue
        slopes = in_z[:, :at] @ along
        size = _norm(slopes * z_sizes + own * sizes)
        if at >= kept_whole and left < nearly * size:
            # Chance correlations stay in, so that a residual takes few columns to compute.
            needed = np.abs(slopes) * z_sizes > left
            found.slopes[:, at] = slopes * needed
            # An offset of its own size. Where the residual is zero, as in a cell that lacks a
            # level, its rounding errors would otherwise pass for a covariate.
            found.slopes[0, at] -= left / sizes[0] if sizes[0] else 0.0
            z[:, at] -= z @ found.slopes[:, at]
            z_sizes[at] = np.linalg.norm(z[:, at])
            # Powers of a rounded number are exact powers of it, so its errors cancel among them.
            if left < NEARLY * size:
                errors[needed] = errors[at] = 0.0
        q[:, at], in_x[:, at] = residual / left, relation / left
        in_z[:, at] = (own - slopes + found.slopes[:, at]) / left
    return found


def _projected(
    column: Float[np.ndarray, " m"], basis: Float[np.ndarray, "m j"]
) -> tuple[Float[np.ndarray, " j"], Float[np.ndarray, " m"]]:
    """Its coordinates and its residual. The second round removes the first one's rounding."""
    along = column @ basis
    residual = column - basis @ along
    more = residual @ basis
    return along + more, residual - basis @ more


def _norm(vector: Float[np.ndarray, " k"]) -> float:
    return float(np.linalg.norm(vector))
