"""A basis of the covariates' span that a Gram matrix can bear.

X'X has the square of X's condition number, which raw powers of age take beyond double precision.
So tiles hold Z, where X = Z + Z S and S is strictly triangular: a number that nearly depends on
other columns is held as its residual on them. Every fit is the same in any basis, so S need only
be roughly right, and comes from an excerpt of the rows. Most designs have none. No model spans two
subgroups, so each has its own.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.columns.dependence import NEARLY, find_dependence, rounding_of
from jidid.design.design import Design
from jidid.design.rows.excerpt import Excerpt

_LEVELS = 64  # that are tried as predictors, beside one for each number
_OUTLYING = 3.0  # times a column's median size
# Once one column is replaced, so are those that are this nearly dependent. In a cell with a narrow
# range, the losses of successive powers multiply.
_LOOSELY = 0.2


@dataclass(frozen=True)
class Preconditioner:
    """S, by positions among a model's coefficients. Only the numbers' columns are not zero."""

    slopes: Float[np.ndarray, "k numbers"]

    @cached_property
    def replaced(self) -> list[int]:
        return np.flatnonzero(self.slopes.any(0)).tolist()

    @property
    def reads_levels(self) -> bool:
        return bool(self.slopes[self.slopes.shape[1] :].any())

    def mixing(self) -> Float[np.ndarray, "k numbers"]:
        """The user's numbers, as combinations of the columns that are held."""
        return np.eye(*self.slopes.shape) + self.slopes

    def apply(
        self,
        numbers: Float[np.ndarray, "*batch numbers rows"],
        codes: Int[np.ndarray, "*batch categories rows"] | None,
    ) -> None:
        """From X to Z, in place."""
        for at in self.replaced:
            for part in self._fitted(at, numbers, codes):
                numbers[..., at, :] -= part

    def undone(
        self, numbers: Float[np.ndarray, "numbers rows"], codes: Int[np.ndarray, "categories rows"]
    ) -> Float[np.ndarray, "numbers rows"]:
        """From Z to X. Retracing the steps brings equal values back equal, which a tree needs."""
        original = numbers.copy()
        for at in self.replaced:
            for part in reversed(list(self._fitted(at, numbers, codes))):
                original[at] += part
        return original

    def _fitted(
        self, at: int, numbers: np.ndarray, codes: np.ndarray | None
    ) -> Iterator[np.ndarray]:
        """The parts of a column's fitted value. The constant, which is the largest, comes first."""
        slopes, count = self.slopes[:, at], self.slopes.shape[1]
        by_level = codes is not None and slopes[count:].any()
        yield slopes[0] + (slopes[codes].sum(-2) if by_level else 0.0)
        for other in np.flatnonzero(slopes[1:count]) + 1:
            yield slopes[other] * numbers[..., other, :]


def slopes_by_subgroup(design: Design) -> Iterator[tuple[int, Float[np.ndarray, "1+c 1+c"]]]:
    """S for the intercept and the design's columns, in the subgroups where it is not zero."""
    numbers = [at for at, level in enumerate(design.indicates) if level is None]
    excerpts = [each for each in design.excerpts if each.rows]
    if not excerpts:
        return
    changes = [at for at in numbers if design.columns[at] in design.changes]
    indicators = _levels_to_try(design, _LEVELS + len(numbers))
    levels = [*indicators, *(at for at in numbers if at not in changes)]

    def joined(read: Callable[[Excerpt, int], np.ndarray], columns: list[int]) -> np.ndarray:
        return np.hstack(
            [np.reshape([read(e, at) for at in columns], (-1, e.rows)) for e in excerpts]
        )

    def column(excerpt: Excerpt, at: int) -> Float[np.ndarray, " rows"]:
        return excerpt.column(design.columns[at], design.terms[at])

    given, now = joined(column, levels), joined(column, changes)
    before = joined(lambda e, at: e.adjacent.get(design.columns[at], np.zeros(e.rows)), changes)
    centred, differences = given - design.centres[levels, None], now - before
    by = np.concatenate(
        [np.zeros(e.rows, int) if e.by is None else design.codes("by", e.by) for e in excerpts]
    )
    order = np.argsort(by, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(by[order])) + 1):
        blocks = [
            (levels, _slopes(centred[:, rows], given[:, rows], len(indicators), intercept=1.0)),
            # A tile holds a change's levels, so it can be regressed on other changes alone.
            (changes, _slopes(differences[:, rows], now[:, rows], 0, intercept=0.0)),
        ]
        if any(block.any() for _, block in blocks):
            slopes = np.zeros((1 + len(design.columns),) * 2)
            for columns, block in blocks:
                own = [0, *(1 + at for at in columns)]
                slopes[np.ix_(own, own)] = block
            yield int(by[rows[0]]), slopes


def _levels_to_try(design: Design, most: int) -> list[int]:
    """Those of the smallest categories. One that numbers are interacted with is always small."""
    levels = [at for at, level in enumerate(design.indicates) if level is not None]
    sizes = Counter(design.terms[at] for at in levels)
    terms = sorted(sizes, key=lambda term: sizes[term])
    tried = terms[: np.searchsorted(np.cumsum([sizes[term] for term in terms]), most, "right")]
    return [at for term in tried for at in levels if design.terms[at] == term]


def _slopes(
    held: Float[np.ndarray, "k rows"],
    given: Float[np.ndarray, "k rows"],
    indicators: int,
    intercept: float,
) -> Float[np.ndarray, "1+k 1+k"]:
    """For columns as a tile would hold them, and as they were given. Indicators come first."""
    none = np.zeros((1 + len(held),) * 2)
    if len(held) == indicators:
        return none
    weight = _outlier_weights(given[indicators:])
    x = np.vstack([intercept * weight, held * weight])
    if _well_conditioned(x, 1 + indicators):
        return none
    errors = np.zeros(len(x))
    errors[1 + indicators :] = [
        rounding_of(column) * np.linalg.norm(column * weight) for column in given[indicators:]
    ]
    root = np.asarray(np.linalg.qr(x.T, "r"))
    find = partial(find_dependence, root, errors, len(weight), 1 + indicators)
    return find(nearly=_LOOSELY).slopes if find().slopes.any() else none


def _outlier_weights(numbers: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, " rows"]:
    """One huge income makes its powers look dependent, and their residuals would be elsewhere."""
    sizes = np.abs(numbers)
    ordered, nonzero = np.sort(sizes), np.count_nonzero(sizes, axis=1)
    median = ordered[np.arange(len(sizes)), -1 - nonzero // 2]
    excess = sizes / (_OUTLYING * np.where(median > 0, median, 1.0)[:, None])
    return 1 / np.maximum(excess.max(0), 1.0)


def _well_conditioned(x: Float[np.ndarray, "k rows"], first: int) -> bool:
    """A quick test that no column from the `first` on is nearly dependent."""
    gram = x @ x.T
    occurs: Bool[np.ndarray, " k"] = np.diag(gram) > 0
    scale = np.diag(gram)[occurs] ** -0.5
    gram, first = gram[np.ix_(occurs, occurs)] * np.outer(scale, scale), int(occurs[:first].sum())
    # A category's levels add up to the intercept, and the ridge lets the solve pass.
    corner, edge = gram[:first, :first] + 1e-10 * np.eye(first), gram[:first, first:]
    left = gram[first:, first:] - edge.T @ np.linalg.solve(corner, edge)
    return bool(np.linalg.eigvalsh(left).min(initial=1.0) > 2 * NEARLY**2)
