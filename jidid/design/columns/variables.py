"""The variables that tiles hold: the outcome, the treatment, and an estimand's own."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jidid.design.choices import Names
from jidid.errors import InputError
from jidid.estimands.components import components_of
from jidid.estimands.estimand import Estimand, is_users
from jidid.reading.columns import Table, numbers

_TRIAL_ROWS = 256  # enough that a mean or a median of half of them differs from the table's


class OfCovariates(str):
    """The name of a column that is worked out from the covariates, and so tells no rows apart."""


class Extent(NamedTuple):
    low: float
    high: float
    not_binary: float | None  # an example of a value other than 0 and 1

    @classmethod
    def of(cls, values: np.ndarray) -> Extent:
        # By stretches, so that the second reading is from cache.
        parts = (values[at : at + 2**16] for at in range(0, len(values), 2**16))
        ends = np.array([(part.min(), part.max()) for part in parts], float)
        low, high = float(ends.min()), float(ends.max())
        if low not in (0, 1) or high not in (0, 1):
            return cls(low, high, low if high in (0, 1) else high)
        if values.dtype.kind != "f":
            return cls(low, high, None)
        other = (values != 0) & (values != 1)
        return cls(low, high, float(values[other.argmax()]) if other.any() else None)

    @classmethod
    def merged(cls, parts: Iterable[Extent]) -> Extent:
        lows, highs, examples = zip(*parts, strict=True)
        return cls(min(lows), max(highs), next((x for x in examples if x is not None), None))


@dataclass(frozen=True)
class Variables:
    arrays: list[np.ndarray]  # the outcome first, then the treatment if there is one
    positions: list[dict[str, int]]  # for each outcome and component, where its variables are
    telling: int  # how many of the arrays tell one row from another
    per_unit: int | None = None  # the position of one that has a value for each unit, not each row


Columns = dict[str, np.ndarray]


def derive(table: Table, names: Names, estimand: Estimand) -> Variables:
    named = {"outcome": names.outcome, "treatment": names.treatment}
    for name in estimand.columns:
        if named.setdefault(name, name) != name:
            raise InputError(f"An estimand's column cannot be called {name!r}. Rename it.")
    read = {role: numbers(table[name]) for role, name in named.items() if name is not None}
    arrays, order = list(read.values()), list[str | None](read)
    for at, name in zip(names.outcome_positions[1:], names.other_outcomes, strict=True):
        arrays.insert(at, numbers(table[name]))
        order.insert(at, None)
    positions: list[dict[str, int]] = []
    for outcome, component in product(names.outcome_positions, components_of(estimand)):
        given = {name: order.index(name) for name in read} | {"outcome": outcome}
        columns, own = {name: arrays[at] for name, at in given.items()}, dict(given)
        make, made = partial(_made, estimand, component), {}
        for name, values in make(columns).items():
            if not isinstance(values, str):
                own[name], made[name] = len(arrays), _checked(name, values, len(arrays[0]))
                arrays.append(made[name])
            elif values in estimand.columns:
                own[name] = given[values]
            else:
                raise InputError(
                    f"The estimand's variable {name!r} names {values!r}, which is not among its "
                    "`columns`. Add it there, or return an array."
                )
        if made and is_users(estimand) and not _is_row_by_row(make, columns, made):
            raise InputError(
                f"The variables() of {estimand!r} mix different rows, so they would depend on the "
                "whole table in a way that the standard errors cannot follow. Work row by row. "
                "For a cell's mean or quantile, use cell.in_rows or cell.solve in the formula; for "
                "a constant, work it out beforehand; and read other data through `columns`."
            )
        if positions and own.keys() != positions[0].keys():
            raise InputError("variables() must return the same names for every component.")
        positions.append(own)
    telling = len(arrays) - sum(isinstance(name, OfCovariates) for name in estimand.columns)
    return Variables(arrays, positions, telling)


def _is_row_by_row(
    make: Callable[[Columns], Any], columns: Columns, made: dict[str, np.ndarray]
) -> bool:
    """Whether some rows get the same values apart, and in another order, as in the table."""
    rows = np.random.default_rng(0).integers(len(columns["outcome"]), size=_TRIAL_ROWS)
    for some in np.split(rows, [1, 2, 4, _TRIAL_ROWS // 2]):
        try:
            with np.errstate(all="ignore"):
                apart = make({name: column[some] for name, column in columns.items()})
        except (ValueError, LookupError):  # it needs the other rows
            return False
        for name, values in made.items():
            if np.shape(apart.get(name)) != some.shape:
                return False
            # Room for a function that rounds differently in the tail of a vector.
            rounding = 1e-12 if values.dtype.itemsize == 8 else 1e-5
            expected = values[some].astype(float)
            if not np.allclose(apart[name], expected, 0, rounding * np.abs(expected).max()):
                return False
    return True


def _made(estimand: Estimand, component: Hashable, columns: dict[str, np.ndarray]) -> Any:
    return dict(estimand.variables(_Floats(columns), component))


class _Floats(dict[str, np.ndarray]):
    """The columns as a user's `variables` sees them: float64 copies, made on demand."""

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            fix = "Name treatment=." if name == "treatment" else "Add it to `columns`."
            raise InputError(f"The estimand's variables() reads {name!r}, which it lacks. {fix}")
        return super().__getitem__(name).astype(np.float64)


def _checked(name: str, values: object, rows: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (rows,) or array.dtype.kind not in "fiub":
        raise InputError(
            f"The estimand's variable {name!r} must hold a number for each of {rows:,} rows, but "
            f"has shape {array.shape} and type {array.dtype}."
        )
    if not np.isfinite(array).all():
        raise InputError(
            f"The estimand's variable {name!r} is {array[~np.isfinite(array)][0]} in some rows. "
            "Change its definition, or drop those rows."
        )
    return array
