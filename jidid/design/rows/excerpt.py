"""The covariates in a few rows of each batch, from which their near dependence is judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Layout, Rectangular
from jidid.reading.columns import Labels
from jidid.runtime.arrays import stable_order

_ROWS = 1_000  # in all
_ROWS_PER_SUBGROUP = 250
_ROWS_PER_COLUMN = 4
_NONZERO_ROWS = 30  # of each number, so that a rare level's interactions are judged too

Positions = Int[np.ndarray, " rows"]


class Excerpt(NamedTuple):
    rows: int
    by: Labels | None
    numbers: dict[str, Float[np.ndarray, " rows"]]  # by column; of a change, its level
    adjacent: dict[str, Float[np.ndarray, " rows"]]  # a change's level in a neighbouring period
    categories: dict[str, tuple[tuple[str, ...], Int[np.ndarray, " rows"]]]  # by term

    @classmethod
    def of(cls, batch: Batch) -> Excerpt:
        layout, by = batch.layout, batch.labels.get("by")
        numbers = [each for each in batch.covariates if not each.categorical]
        if not numbers:
            return cls(0, None, {}, {}, {})
        rows = _chosen_rows(batch, numbers)
        units, changes = _units(layout, rows), [each for each in numbers if each.is_change]
        neighbours = _neighbours(layout, rows) if changes else rows

        def read(covariate: Covariate, rows: Positions) -> np.ndarray:
            return covariate.values[units if covariate.per_unit else rows]

        return cls(
            len(rows),
            None if by is None else Labels(by.codes[units], by.levels),
            {each.names[0]: read(each, rows).astype(float) for each in numbers},
            {each.names[0]: read(each, neighbours).astype(float) for each in changes},
            {c.term: (c.names, read(c, rows)) for c in batch.covariates if c.categorical},
        )

    def column(self, name: str, term: str) -> Float[np.ndarray, " rows"]:
        """A column of the design. One that the batch lacks is of a level that it lacks."""
        names, codes = self.categories.get(term, ((), None))
        if name in names:
            return np.asarray(codes == names.index(name), float)
        return self.numbers.get(name, np.zeros(self.rows))


def _chosen_rows(batch: Batch, numbers: list[Covariate]) -> Positions:
    """As many from each subgroup, at random, and more where a number is mostly zero."""
    layout, by, rng = batch.layout, batch.labels.get("by"), np.random.default_rng(0)
    count, subgroups = len(batch.variables.arrays[0]), 1 if by is None else len(by.levels)
    size = max(_ROWS // subgroups, _ROWS_PER_SUBGROUP, _ROWS_PER_COLUMN * len(numbers))
    if count <= size * subgroups:
        return np.arange(count)
    units = _draw(rng, layout.units, None if by is None else by.codes, size)
    rows = _rows(layout, units, rng.integers(layout.periods, size=len(units)))
    chosen = [rows]
    for each in numbers:
        drawn = each.values[units if each.per_unit else rows].reshape(-1, size)
        if np.count_nonzero(drawn, axis=1).min() >= _NONZERO_ROWS:
            continue
        if len(nonzero := np.flatnonzero(each.values)):
            own = nonzero if each.per_unit else _units(layout, nonzero)
            at = _draw(rng, len(own), None if by is None else by.codes[own], _NONZERO_ROWS)
            chosen.append(_rows(layout, own[at], 0) if each.per_unit else nonzero[at])
    return np.concatenate(chosen)


def _draw(
    rng: np.random.Generator, count: int, subgroup: Int[np.ndarray, " count"] | None, size: int
) -> Positions:
    """So many positions from each subgroup in turn, with replacement."""
    if subgroup is None:
        return rng.integers(count, size=size)
    counts = np.bincount(subgroup)
    ends = np.cumsum(counts)[counts > 0, None]
    drawn = rng.integers(ends - counts[counts > 0, None], ends, (len(ends), size))
    return stable_order(subgroup)[drawn.ravel()]


def _units(layout: Layout, rows: Positions) -> Positions:
    return rows // layout.periods if isinstance(layout, Rectangular) else layout.unit_codes[rows]


def _rows(layout: Layout, units: np.ndarray, periods: np.ndarray | int) -> np.ndarray:
    if isinstance(layout, Rectangular):
        return units * layout.periods + periods
    return layout.rows[units, periods]


def _neighbours(layout: Layout, rows: Positions) -> Positions:
    """The same units' rows in the period before or, from the first period, the one after."""
    units = _units(layout, rows)
    own = _rows(layout, units[:, None], np.arange(layout.periods))
    period = (own == rows[:, None]).argmax(1)
    return _rows(layout, units, np.abs(period - 1) % layout.periods)
