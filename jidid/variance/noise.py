"""Variances that are linear in features: a cluster's in its size, a change's in its length."""

import numpy as np
from jaxtyping import Float

_STEPS = 60


def fit_variance(
    squares: Float[np.ndarray, " n"],
    features: Float[np.ndarray, "n k"],
    weight: Float[np.ndarray, " n"],
) -> Float[np.ndarray, " k"]:
    """Coefficients b >= 0 of E[squares] = features @ b, by the gamma likelihood.

    The multiplicative steps keep them positive, and split the variance evenly between features that
    the data cannot tell apart.
    """
    if not weight @ squares > 0:
        return np.eye(features.shape[1])[0]
    squares, features, weight = (each[weight > 0] for each in (squares, features, weight))
    coefficients = (weight @ squares) / (weight @ features) / features.shape[1]
    for _ in range(_STEPS):
        precision = 1 / (features @ coefficients)
        pull = weight * precision
        coefficients = coefficients * ((pull * precision * squares) @ features) / (pull @ features)
    return coefficients
