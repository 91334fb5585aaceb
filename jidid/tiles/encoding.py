"""How tiles hold covariates: numbers less their centres, and a category as a code for each row.

A code is the position of its level's coefficient. A model's coefficients are, in order:

    the intercept and the numbers | the levels of small categories | those of one large category

The changes come first among the numbers. A tile holds their levels, period by period.

Each stretch is padded to one of a few lengths, so that most specifications share their kernels.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.columns.covariates import Level
from jidid.design.design import Design
from jidid.influence.precision import namespace
from jidid.nuisance import bordered
from jidid.runtime.arrays import rounded_up
from jidid.tiles.conditioning import Preconditioner, slopes_by_subgroup

_LARGE = 32  # from this many levels on, it pays to eliminate them before solving


class Shape(NamedTuple):
    """All that a kernel knows of the covariates."""

    numbers: int
    categories: int
    border: int  # where the large category begins
    k: int
    changes: int = 0

    @property
    def differenced(self) -> slice:
        """Where the changes are."""
        return slice(1, 1 + self.changes)

    def over_periods(
        self, earlier: Float[Any, "*batch numbers rows"], later: Float[Any, "*batch _ rows"]
    ) -> Float[Any, "*batch numbers rows"]:
        """A cell's numbers from its two periods': the earlier, or for a change the difference."""
        own = self.differenced
        change = later[..., own, :] - earlier[..., own, :]
        parts = [earlier[..., : own.start, :], change, earlier[..., own.stop :, :]]
        return namespace(earlier, later).concatenate(parts, axis=-2)

    @property
    def products(self) -> int:
        """The sums that make up X'WX: numbers by everything, and levels by levels."""
        pairs = (self.k - self.numbers) * (self.border - self.numbers) * (self.categories > 1)
        return self.numbers * self.k + pairs

    def matrix(self, sums: Float[np.ndarray, "*batch products"]) -> bordered.Matrix:
        """X'WX, from those sums."""
        batch, numbers, border, k = sums.shape[:-1], self.numbers, self.border, self.k
        by_number = sums[..., : numbers * k].reshape(*batch, numbers, k)
        if numbers == k:
            return by_number
        xp, small = namespace(sums), border - numbers
        pairs = xp.zeros((*batch, k - numbers, small))
        if self.categories > 1:
            pairs = sums[..., numbers * k :].reshape(pairs.shape)
        # A level's product with itself is its sum against the intercept.
        levels, within = by_number[..., 0, numbers:, None], pairs[..., :small, :]
        within = within + within.mT + levels[..., :small, :] * np.eye(small)
        of_small = [by_number[..., numbers:border], within, pairs[..., small:, :]]
        columns = [by_number.mT, xp.concatenate(of_small, axis=-2)]
        if border < k:
            columns.append(
                xp.concatenate([xp.zeros((*batch, border, 1)), levels[..., small:, :]], -2)
            )
        return xp.concatenate(columns, axis=-1)


class Regressors(NamedTuple):
    """Some rows' covariates, as the tiles hold them."""

    numbers: Float[np.ndarray, "n numbers"]
    codes: Int[np.ndarray, "n categories"]
    subgroup: Int[np.ndarray, " n"]  # the same in all rows

    def take(self, rows: Any) -> Regressors:
        return Regressors(self.numbers[rows], self.codes[rows], self.subgroup[rows])

    def indices(self, coefficients: Float[np.ndarray, "models k"]) -> Float[np.ndarray, "models n"]:
        linear = coefficients[:, : self.numbers.shape[1]] @ self.numbers.T
        return linear + coefficients[:, self.codes].sum(-1)

    def sums(
        self, weight: Float[np.ndarray, " n"], k: int, power: int = 1
    ) -> Float[np.ndarray, " k"]:
        sums = np.zeros(k)
        sums[: self.numbers.shape[1]] = weight @ self.numbers**power
        return sum((np.bincount(codes, weight, k) for codes in self.codes.T), sums)

    def dense(self, k: int) -> Float[np.ndarray, "n k"]:
        matrix = np.pad(self.numbers, [(0, 0), (0, k - self.numbers.shape[1])])
        np.put_along_axis(matrix, self.codes, 1.0, axis=1)
        return matrix


@dataclass(frozen=True)
class Encoding:
    """A category that an interaction contains is not held: its columns are sums of the other's."""

    shape: Shape
    categories: list[str]  # the terms that have codes
    position: dict[str, int]  # of each column that is held
    # Each design column is the sum of the positions that it is paired with.
    column: Int[np.ndarray, " pairs"]
    held: Int[np.ndarray, " pairs"]
    centres: Float[np.ndarray, " columns"]
    preconditioners: dict[int, Preconditioner]  # of the subgroups that hold a number's residual

    def original(self, x: Regressors) -> Regressors:
        """With each residual turned back into the user's column, less its centre."""
        if not len(x.subgroup) or (own := self.preconditioners.get(x.subgroup[0])) is None:
            return x
        return x._replace(numbers=own.undone(x.numbers.T, x.codes.T).T)

    def powers(self, gram: bordered.Matrix, subgroup: int) -> Float[np.ndarray, "2 columns"]:
        """The means and mean squares of the design's own columns, less their centres."""
        means, squares = gram[:, 0].copy(), bordered.diagonal(gram).copy()
        if subgroup in self.preconditioners:
            mixing, numbers = self.preconditioners[subgroup].mixing(), self.shape.numbers
            means[:numbers] = means @ mixing
            squares[:numbers] = (mixing * bordered.times(gram, mixing)).sum(0)
        return np.array([self.by_column(means), self.by_column(squares)])

    def by_column(self, sums: Float[np.ndarray, " k"]) -> Float[np.ndarray, " columns"]:
        return np.bincount(self.column, sums[self.held], len(self.centres))

    def columns(self, x: Regressors) -> Float[np.ndarray, "n columns"]:
        """The design's own columns, as a learner or a user takes them."""
        first = np.flatnonzero(np.diff(self.column, prepend=-1))
        if not len(first):
            return np.zeros((len(x.numbers), 0))
        matrix = self.original(x).dense(self.shape.k).take(self.held, axis=1)
        if len(first) < len(self.held):
            matrix = np.add.reduceat(matrix, first, axis=1)
        return matrix + self.centres


def encode(design: Design, *, padded: bool) -> Encoding:
    numbers = [at for at, level in enumerate(design.indicates) if level is None]
    numbers.sort(key=lambda at: design.columns[at] not in design.changes)
    levels: dict[str, dict[Level, int]] = {}
    for at, level in enumerate(design.indicates):
        if level is not None:
            levels.setdefault(design.terms[at], {})[level] = at
    factors = {term: {factor for factor, _ in next(iter(own))} for term, own in levels.items()}
    coded = [
        term for term in levels if not any(factors[term] < other for other in factors.values())
    ]
    coded.sort(key=lambda term: len(levels[term]))
    stretches = [numbers, [at for term in coded for at in levels[term].values()], []]
    if coded and (large := len(levels[coded[-1]])) >= _LARGE:
        stretches[1:] = stretches[1][:-large], stretches[1][-large:]
    sizes = [1 + len(numbers), *map(len, stretches[1:])]
    if padded:
        least = 1 if not numbers else 3 if coded else 6
        sizes = [_rounded(sizes[0], least), *(size and _rounded(size, 16) for size in sizes[1:])]
    ends = np.cumsum(sizes).tolist()
    held = {
        at: start + offset
        for start, stretch in zip([1, *ends], stretches, strict=False)
        for offset, at in enumerate(stretch)
    }
    pairs = list(held.items())
    for term in (term for term in levels if term not in coded):
        parent = next(other for other in coded if factors[term] < factors[other])
        for level, at in levels[parent].items():
            own = frozenset(each for each in level if each[0] in factors[term])
            pairs.append((levels[term][own], held[at]))
    table = np.array(sorted(pairs), int).reshape(-1, 2)
    shape = Shape(ends[0], len(coded), ends[1], ends[2], len(design.changes))
    return Encoding(
        shape,
        coded,
        {design.columns[at]: position for at, position in held.items()},
        table[:, 0],
        table[:, 1],
        design.centres,
        {by: _preconditioner(slopes, shape, table) for by, slopes in slopes_by_subgroup(design)},
    )


def _preconditioner(
    slopes: Float[np.ndarray, "1+columns 1+columns"],
    shape: Shape,
    pairs: Int[np.ndarray, "pairs 2"],
) -> Preconditioner:
    # The intercept and each design column, as sums of positions.
    sums = np.zeros((len(slopes), shape.k))
    sums[0, 0] = sums[1 + pairs[:, 0], pairs[:, 1]] = 1.0
    return Preconditioner(sums.T @ slopes @ sums[:, : shape.numbers])


def _rounded(size: int, least: int) -> int:
    """Up to an even size, of which there are four in each doubling."""
    return least if size <= least else rounded_up(size + size % 2, 4)
