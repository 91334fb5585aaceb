"""The covariates in a few rows of each batch, from which their near dependence is judged."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Copied, Layout, Rectangular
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
        if not numbers or not layout.units:
            return cls(0, None, {}, {}, {})
        units, rows = _chosen(batch, numbers)
        changes = [each for each in numbers if each.is_change]
        neighbours = _neighbours(layout, units, rows) if changes else rows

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


def _chosen(batch: Batch, numbers: list[Covariate]) -> tuple[Positions, Positions]:
    """Units and their rows: as many from each subgroup, and more where a number is mostly zero."""
    layout, by, rng = batch.layout, batch.labels.get("by"), np.random.default_rng(0)
    subgroups = 1 if by is None else len(by.levels)
    size = max(_ROWS // subgroups, _ROWS_PER_SUBGROUP, _ROWS_PER_COLUMN * len(numbers))
    if (count := layout.units * layout.periods) <= size * subgroups:
        units, periods = np.divmod(np.arange(count), layout.periods)
        return units, _rows(layout, units, periods)
    units = _draw(rng, layout.units, None if by is None else by.codes, size)
    rows = _rows(layout, units, rng.integers(layout.periods, size=len(units)))
    all_units, all_rows = [units], [rows]
    for each in numbers:
        drawn = each.values[units if each.per_unit else rows].reshape(-1, size)
        if np.count_nonzero(drawn, axis=1).min() >= _NONZERO_ROWS:
            continue
        nonzero = np.flatnonzero(each.values)
        own = nonzero if each.per_unit else _units(layout, nonzero)
        own, nonzero = own[own >= 0], nonzero[own >= 0]
        if len(own):
            at = _draw(rng, len(own), None if by is None else by.codes[own], _NONZERO_ROWS)
            all_units.append(own[at])
            all_rows.append(_rows(layout, own[at], 0) if each.per_unit else nonzero[at])
    return np.concatenate(all_units), np.concatenate(all_rows)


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


def _units(layout: Layout | Copied, rows: Positions) -> Positions:
    """Of a unit that is copied, one of the copies, or -1 if it has none."""
    if isinstance(layout, Copied):
        copy = np.full(layout.original.units, -1)
        copy[layout.owner] = np.arange(layout.units)
        return copy[_units(layout.original, rows)]
    return rows // layout.periods if isinstance(layout, Rectangular) else layout.unit_codes[rows]


def _rows(layout: Layout | Copied, units: np.ndarray, periods: np.ndarray | int) -> np.ndarray:
    if isinstance(layout, Copied):
        return _rows(layout.original, layout.owner[units], periods)
    if isinstance(layout, Rectangular):
        return units * layout.periods + periods
    return layout.rows[units, periods]


def _neighbours(layout: Layout | Copied, units: Positions, rows: Positions) -> Positions:
    """The units' rows in the period before or, from the first period, the one after."""
    own = _rows(layout, units[:, None], np.arange(layout.periods))
    period = (own == rows[:, None]).argmax(1)
    return _rows(layout, units, np.abs(period - 1) % layout.periods)
