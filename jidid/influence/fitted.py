"""The block that adds the effect of a fitted model."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float


def through_fit(
    sensitivity: Float[np.ndarray, "*batch outputs k"],
    solve: Callable[[Float[np.ndarray, "*batch k n"]], Float[np.ndarray, "*batch k n"]],
) -> Float[np.ndarray, "*batch outputs k"]:
    """An estimate's influence in the basis of a model's scores.

    If beta solves sum_i s_i(beta) = 0, observation i moves it by H^-1 s_i, where H is minus the
    derivative of that sum. An estimate with derivative `sensitivity` in beta moves with it.
    `solve` applies H^-1.
    """
    return solve(sensitivity.mT).mT
