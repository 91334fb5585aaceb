"""A vector of estimates with its covariance, and smooth functions of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jidid.inference.working import WorkingModel
from jidid.influence.block import gradient_of, join
from jidid.sandwich import delta_method, delta_variances

# Takes the state as a block, or as an array with draws along its second axis.
Function = Callable[[Any], Any]
Part = TypeVar("Part")

# Below this many clusters, inference that does not allow for them is clearly too confident.
FEW_CLUSTERS = 30


def critical_value(level: float) -> float:
    return NormalDist().inv_cdf((1 + level) / 2)


def t_quantile(normal: float, df: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
    """Student's quantile with the same tail as a normal one."""
    if not np.isfinite(df).any():
        return np.full(len(df), normal)
    from scipy.special import stdtrit

    finite = np.isfinite(df)
    return np.where(finite, -stdtrit(np.where(finite, df, 1.0), NormalDist().cdf(-normal)), normal)


def two_sided_p(value: np.ndarray, se: np.ndarray, df: np.ndarray | float = np.inf) -> np.ndarray:
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.abs(value / se)
    normal = np.array([math.erfc(z / math.sqrt(2)) for z in statistic])
    if not np.isfinite(df).any():
        return normal
    from scipy.special import stdtr

    return np.where(np.isfinite(df), 2 * stdtr(df, -statistic), normal)


class StateParts(NamedTuple, Generic[Part]):
    """The parts of a state's vector, or of anything with an entry for each of its numbers."""

    reduced_form: Part  # of each cell
    first_stage: Part
    size: Part  # the total weight of each subgroup's cohorts

    @classmethod
    def of(cls, vector: Any, cells: int) -> StateParts[Any]:
        return cls(vector[:cells], vector[cells : 2 * cells], vector[2 * cells :])

    @classmethod
    def positions(cls, cells: int, sizes: int) -> StateParts[np.ndarray]:
        return cls.of(np.arange(2 * cells + sizes), cells)

    def of_cells(self: StateParts[Any], cells: Any) -> Shaped[np.ndarray, "2 *cells"]:
        return np.stack([self.reduced_form[cells], self.first_stage[cells]])

    def joined(self) -> Any:
        return join(list(self))

    @classmethod
    def side_by_side(cls, vectors: Sequence[Any], cells: Sequence[int]) -> Any:
        """One vector from several: all reduced forms, then all first stages, then all sizes."""
        pieces = [cls.of(vector, count) for vector, count in zip(vectors, cells, strict=True)]
        return join([piece for kind in zip(*pieces, strict=True) for piece in kind])


@dataclass(frozen=True)
class State:
    """Estimates, with all that inference on any smooth function of them needs."""

    value: Float[np.ndarray, " entries"]
    covariance: Float[np.ndarray, "entries entries"]
    draws: Float[np.ndarray, "entries draws"] | None = None  # from the refitting bootstrap
    working: WorkingModel | None = None  # under small-sample inference
    # The effective clusters of the smaller side behind each entry, if they were counted.
    effective: Float[np.ndarray, " entries"] | None = None
    # The entries whose noise a bootstrap cannot show, such as one cluster's against one other's.
    unknown: Bool[np.ndarray, " entries"] | None = None

    @property
    def fewest(self) -> float:
        return np.inf if self.effective is None else float(self.effective.min())

    @property
    def inference(self) -> str:
        if self.draws is not None:
            return "bootstrap"
        return "asymptotic" if self.working is None else "small"

    @property
    def draw_count(self) -> int | None:
        return None if self.draws is None else self.draws.shape[1]

    def lacks_variance(
        self, gradient: Float[np.ndarray, "rows entries"]
    ) -> Bool[np.ndarray, " rows"]:
        """Which functions rest on an entry whose variance the data cannot tell."""
        lacking = np.zeros(len(gradient), bool)
        if self.working is not None:
            lacking |= self.working.lacks_variance(gradient)
        if self.unknown is not None:
            lacking |= gradient[:, self.unknown].any(1)
        return lacking

    def lacks_variance_of(self, entries: Int[np.ndarray, " some"]) -> bool:
        """Whether the data cannot tell the variance of one of these entries."""
        if self.working is None and self.unknown is None:
            return False
        return bool(self.lacks_variance(self.infer(lambda x: x[entries]).gradient).any())

    def take(self, entries: Int[np.ndarray, " some"]) -> State:
        def of(array: np.ndarray | None) -> np.ndarray | None:
            return None if array is None else array[entries]

        if np.array_equal(entries, np.arange(len(entries))):
            # A view: with thousands of cells, a copy would take hundreds of megabytes.
            covariance = self.covariance[: len(entries), : len(entries)]
        else:
            covariance = self.covariance[np.ix_(entries, entries)]
        working = self.working and self.working.take(entries)
        return State(
            self.value[entries],
            covariance,
            of(self.draws),
            working,
            of(self.effective),
            of(self.unknown),
        )

    def infer(self, function: Function) -> Estimates:
        """A function's value, with its gradient from the blocks and its value in any draws."""
        block = gradient_of(function, self.value)
        with np.errstate(divide="ignore", invalid="ignore"):
            draws = None if self.draws is None else function(self.draws)
        return Estimates(self, block.value, block.influence, draws)

    def transformed(self, function: Function) -> State:
        """The state of a function of this one, by the delta method."""
        found = self.infer(function)
        covariance = delta_method(found.gradient, self.covariance)
        working = self.working and self.working.transformed(found.gradient)
        effective = None if self.effective is None else np.full(len(found.value), self.fewest)
        unknown = None if self.unknown is None else self.lacks_variance(found.gradient)
        return State(found.value, covariance, found.draws, working, effective, unknown)


@dataclass(frozen=True)
class Estimates:
    """Functions of a state. A row without an estimate is NaN, and has a zero gradient."""

    state: State
    value: Float[np.ndarray, " rows"]
    gradient: Float[np.ndarray, "rows entries"]
    draws: Float[np.ndarray, "rows draws"] | None

    @cached_property
    def linear_se(self) -> Float[np.ndarray, " rows"]:
        """By the delta method."""
        variance = delta_variances(self.gradient, self.state.covariance)
        unknown = np.isnan(self.value) | self.state.lacks_variance(self.gradient)
        return np.where(unknown, np.nan, np.sqrt(np.maximum(variance, 0)))

    @cached_property
    def df(self) -> Float[np.ndarray, " rows"]:
        """Of each row's t distribution. Infinite: the normal."""
        working = self.state.working
        return np.where(np.isnan(self.se), np.nan, working.df(self.gradient) if working else np.inf)

    @cached_property
    def se(self) -> Float[np.ndarray, " rows"]:
        if self.draws is None:
            return self.linear_se
        # A ratio's draws have heavy tails, so the spread comes from the quartiles.
        low, high = np.quantile(self.draws, [0.25, 0.75], axis=1, method="inverted_cdf")
        return np.where(np.isnan(self.linear_se), np.nan, (high - low) / (2 * critical_value(0.5)))

    @cached_property
    def covariance(self) -> Float[np.ndarray, "rows rows"]:
        """Its diagonal is the squared standard errors, for a bootstrap too."""
        scale = self.se / np.where(self.linear_se > 0, self.linear_se, 1.0)
        gradient = self.gradient * scale[:, None]
        covariance = delta_method(gradient, self.state.covariance)
        return (covariance + covariance.T) / 2

    def __getitem__(self, rows: Any) -> Estimates:
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self  # with what it has worked out already
        draws = None if self.draws is None else self.draws[rows]
        return Estimates(self.state, self.value[rows], self.gradient[rows], draws)

    def placed(self, present: Bool[np.ndarray, " all"]) -> Estimates:
        """These estimates where `present`, and NaN in the other rows."""
        if present.all():
            return self

        def spread(part: np.ndarray, empty: float) -> np.ndarray:
            whole = np.full((len(present), *part.shape[1:]), empty)
            whole[present] = part
            return whole

        draws = None if self.draws is None else spread(self.draws, 0.0)
        return Estimates(self.state, spread(self.value, np.nan), spread(self.gradient, 0.0), draws)

    def columns(self, level: float) -> dict[str, Float[np.ndarray, " rows"]]:
        margin = t_quantile(critical_value(level), self.df) * self.se
        return {
            "estimate": self.value,
            "se": self.se,
            "ci_low": self.value - margin,
            "ci_high": self.value + margin,
            "p_value": two_sided_p(self.value, self.se, self.df),
        }


def stacked(state: State, parts: list[tuple[Estimates, Int[np.ndarray, " some"]]]) -> Estimates:
    """Estimates from several parts of one state, each given with the entries that it is from."""
    gradients = []
    for estimates, entries in parts:
        gradients.append(np.zeros((len(estimates.value), len(state.value))))
        gradients[-1][:, entries] = estimates.gradient
    draws = [estimates.draws for estimates, _ in parts if estimates.draws is not None]
    value = np.concatenate([estimates.value for estimates, _ in parts])
    return Estimates(state, value, np.vstack(gradients), np.vstack(draws) if draws else None)
