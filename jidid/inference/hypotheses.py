"""Joint tests of linear hypotheses."""

from collections.abc import Callable, Mapping
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jidid.errors import InputError, check_choice
from jidid.inference.bands import DEFAULT_DRAWS, gaussian_maxima
from jidid.inference.cells import matching_row
from jidid.inference.state import Estimates, State, two_sided_p
from jidid.notes import Kind, Note, warn
from jidid.sandwich import delta_method

_RANK_TOLERANCE = 1e-10  # of the largest eigenvalue; a smaller one is rounding error
_CLUSTERS_PER_RESTRICTION = 10  # with fewer, a Wald test rejects too often
_BEYOND_DRAWS = 2e-3  # a smaller p-value is out of the Gaussian draws' reach
_MANY_RESTRICTIONS = 200
_MOST_PAIRED = 20  # rows whose every pair is compared


class Test(NamedTuple):
    """The result of a joint test, such as `result.test()` or `fits.test_equal()`.

    Attributes:
        statistic: Wald's statistic, which is chi-squared if the hypothesis holds.
        df: its degrees of freedom, the rank of the restrictions' covariance.
        p_value: the chance of so large a statistic if the hypothesis holds.
    """

    statistic: float
    df: int
    p_value: float

    @property
    def name(self) -> str:
        """Which test this is: "Wald" or "sup-t"."""
        return "Wald"


class LargestT(Test):
    """The sup-t test, which stands in for Wald's when there are too few clusters for that.

    It rejects if the simultaneous band excludes the hypothesis. `statistic` is the square of the
    most significant restriction's t, and `df` counts the restrictions. The statistic is not
    chi-squared, so report `p_value`.
    """

    __slots__ = ()

    @property
    def name(self) -> str:
        return "sup-t"

    def __repr__(self) -> str:
        size = self.statistic**0.5
        return f"Sup-t test of {self.df} restrictions: |t| = {size:.3f}, p = {self.p_value:.3g}"


class Whitened(NamedTuple):
    """A covariance V, ready to give v' V^+ v for any v."""

    random: Bool[np.ndarray, " q"]  # the entries that have any variance
    rank: int
    # From v to independent values with variance 1, and to its part in the other directions.
    split: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def whiten(covariance: Float[np.ndarray, "q q"]) -> Whitened:
    random = np.diag(covariance) > 0
    se = np.sqrt(np.diag(covariance)[random])
    correlation = (covariance if random.all() else covariance[np.ix_(random, random)]) / se
    correlation /= se[:, None]
    if len(se) >= _MANY_RESTRICTIONS and (solve := _by_cholesky(correlation)) is not None:
        return Whitened(random, len(se), lambda v: (solve(v[random] / se), np.zeros(0)))
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _RANK_TOLERANCE * values.max(initial=0.0)

    def split(value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rotated = (value[random] / se) @ vectors
        return rotated[kept] / np.sqrt(values[kept]), rotated[~kept]

    return Whitened(random, int(kept.sum()), split)


def _by_cholesky(matrix: Float[np.ndarray, "q q"]) -> Callable[[np.ndarray], np.ndarray] | None:
    """v -> L^-1 v, if the matrix clearly has full rank. Eigenvalues would take 20 times as long."""
    from scipy.linalg import lapack, solve_triangular

    factor, failed = lapack.dpotrf(matrix.T, lower=True, clean=False)
    if failed:
        return None
    inverse_condition, _ = lapack.dpocon(factor, lapack.dlange("1", matrix.T), uplo="L")
    if not inverse_condition > 10 * _RANK_TOLERANCE:  # LAPACK only estimates it
        return None
    return partial(solve_triangular, factor, lower=True, check_finite=False)


def wald(
    value: Float[np.ndarray, " q"],
    covariance: Float[np.ndarray, "q q"] | Whitened,
    draws: int | None = None,
) -> Test:
    """Test that `value` is zero by v' V^+ v, in the directions in which it has any variance.

    The statistic is chi-squared, or Hotelling's if the covariance is from so many bootstrap draws.
    """
    from scipy.special import chdtrc, fdtrc

    random, df, split = covariance if isinstance(covariance, Whitened) else whiten(covariance)
    if not random.any():
        return Test(np.nan, 0, np.nan)
    if draws is not None and df >= draws - 1:
        raise InputError(
            f"{draws:,} bootstrap draws are too few to test {random.sum():,} restrictions.",
            advice="Take several times as many draws as restrictions, or test the fit itself.",
        )
    tested, untested = split(value)
    statistic = float(tested @ tested)
    if untested @ untested > 1e-8 * max(1.0, statistic):
        text = (
            f"The covariance of {random.sum()} restrictions has rank {df}, so only that many "
            "combinations are tested. With so few clusters the test is unreliable."
        )
        warn([Note(Kind.TOO_NARROW, text)])
    if draws is None:
        return Test(statistic, df, float(chdtrc(df, statistic)))
    ratio = statistic * (draws - df) / (df * (draws - 1))
    return Test(statistic, df, float(fdtrc(df, draws - df, ratio)))


def goes_small(state: State, restrictions: int) -> bool:
    """A Wald test needs many clusters to each restriction, to estimate their covariance."""
    if state.working is not None:
        return True
    return restrictions * _CLUSTERS_PER_RESTRICTION > state.fewest


def _without_p_value(restrictions: int) -> Test:
    text = "This test has no p-value, as some of its rows have no standard error."
    warn([Note(Kind.NO_INTERVAL, text)])
    return LargestT(np.nan, restrictions, np.nan)


def largest_t_df(rows: Estimates) -> Float[np.ndarray, " rows"]:
    """The rows' own degrees of freedom or, where none were worked out, the smallest group's."""
    if rows.state.working:
        return rows.df
    return np.full(len(rows.value), max(rows.state.fewest - 1, 1))


def largest_t(rows: Estimates, restrictions: int) -> Test:
    """Test that the rows are zero, by the widest simultaneous band that excludes it."""
    if np.isnan(rows.se).any():
        return _without_p_value(restrictions)
    rows = rows[rows.se > 0]
    if not len(rows.value):
        return LargestT(np.nan, 0, np.nan)
    each = two_sided_p(rows.value, rows.se, largest_t_df(rows))
    best, p_value = np.lexsort((-np.abs(rows.value / rows.se), each))[0], float(each.min())
    if restrictions > 1:
        # Far in the tail the draws run out, and Bonferroni's bound is close.
        bound = min(1.0, p_value * len(each))
        if bound > _BEYOND_DRAWS:
            beyond = gaussian_maxima(rows, DEFAULT_DRAWS, 0) > -NormalDist().inv_cdf(p_value / 2)
            bound = float(np.clip(beyond.mean(), p_value, bound))
        p_value = bound
    return LargestT(float((rows.value[best] / rows.se[best]) ** 2), restrictions, p_value)


def contrast_test(estimates: Estimates, matrix: Float[np.ndarray, "q rows"], value: Any) -> Test:
    state, departure = estimates.state, matrix @ estimates.value - value
    if goes_small(state, len(matrix)):
        rows = Estimates(state, departure, matrix @ estimates.gradient, None)
        random = matrix[rows.se != 0]
        return largest_t(rows, int(np.linalg.matrix_rank(random)) if len(random) else 0)
    if np.isnan(estimates.se[matrix.any(0)]).any():
        return _without_p_value(len(matrix))
    return wald(
        departure, delta_method(matrix, np.nan_to_num(estimates.covariance)), state.draw_count
    )


def linear_test(estimates: Estimates, keys: dict[str, Any], hypothesis: Any, value: Any) -> Test:
    present = ~np.isnan(estimates.value)
    matrix = _restrictions(hypothesis, keys, present)
    if matrix[:, ~present].any():
        raise InputError("The hypothesis weights a row that has no estimate. Give it weight 0.")
    if np.shape(value) not in ((), (len(matrix),)) or not np.isfinite(value).all():
        raise InputError(f"value must be a number, or one for each of {len(matrix)} restrictions.")
    equal = isinstance(hypothesis, str) and hypothesis == "equal" and not np.any(value)
    if equal and goes_small(estimates.state, len(matrix)):
        # The largest t among neighbours would miss a slow drift.
        return contrast_test(estimates[present], _gaps(int(present.sum())), 0.0)
    return contrast_test(estimates[present], matrix[:, present], value)


def _gaps(rows: int) -> Float[np.ndarray, "gaps rows"]:
    """Between every two rows or, if there are many, between each row and their mean."""
    if rows > _MOST_PAIRED:
        return np.eye(rows) - 1 / rows
    first, second = np.triu_indices(rows, 1)
    return np.eye(rows)[first] - np.eye(rows)[second]


def _restrictions(hypothesis: Any, keys: dict[str, Any], present: np.ndarray) -> np.ndarray:
    if isinstance(hypothesis, str):
        check_choice("hypothesis", hypothesis, ("zero", "equal"))
        each = np.eye(len(present))[present]
        hypothesis = each if hypothesis == "zero" else np.diff(each, axis=0)
        if not len(hypothesis):
            raise InputError("There are too few rows with an estimate for this test.")
    if isinstance(hypothesis, Mapping):
        hypothesis = [hypothesis]
    if isinstance(hypothesis, list) and all(isinstance(row, Mapping) for row in hypothesis):
        hypothesis = [sum(matching_row(keys, k) * c for k, c in row.items()) for row in hypothesis]
    matrix = np.atleast_2d(hypothesis)
    if (
        matrix.shape[1:] != present.shape
        or matrix.dtype.kind not in "fiub"
        or not np.isfinite(matrix).all()
    ):
        raise InputError(
            f"A hypothesis is 'zero', 'equal', {{row: coefficient}}, a list of those dicts, or a "
            f"matrix with a column for each of the {len(present)} rows of to_frame()."
        )
    return matrix.astype(float)
