"""The influence of a vector whose entries each rest on a few of many numbers.

A cell rests on two or three of the state's thousands of entries. Its gradient stays in this form
until cells are added up, which spares every aggregate a matrix of cells by entries.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True)
class Sparse:
    """A matrix with the operations that blocks use. Any other turns it into NumPy's."""

    columns: Int[np.ndarray, "rows few"]  # a column may come twice in a row, and its values add up
    values: Float[np.ndarray, "rows few"]
    width: int

    __array_ufunc__ = None  # NumPy's operators then leave the work to these

    @classmethod
    def identity(cls, size: int) -> Sparse:
        return cls(np.arange(size)[:, None], np.ones((size, 1)), size)

    @classmethod
    def stacked(cls, parts: tuple[Sparse, ...]) -> Sparse:
        few = max(part.columns.shape[1] for part in parts)

        def padded(array: np.ndarray) -> np.ndarray:
            return np.hstack([array, np.zeros((len(array), few - array.shape[1]), array.dtype)])

        columns = np.vstack([padded(part.columns) for part in parts])
        return cls(columns, np.vstack([padded(part.values) for part in parts]), parts[0].width)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns), self.width

    def rows(self, index: Any) -> Sparse | np.ndarray:
        columns = self.columns[index]
        if columns.ndim != 2:
            return np.asarray(self)[index]
        return Sparse(columns, self.values[index], self.width)

    def sum(self, axes: Any) -> np.ndarray:
        """Over the rows, which are a vector's only axis."""
        return np.ones(len(self.columns)) @ self

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return self._dense(len(self.columns), np.arange(len(self.columns)))

    def __add__(self, other: Any) -> Sparse | np.ndarray:
        if not isinstance(other, Sparse) or other.shape != self.shape:
            return np.asarray(self) + np.asarray(other)
        columns = np.hstack([self.columns, other.columns])
        return Sparse(columns, np.hstack([self.values, other.values]), self.width)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Sparse | np.ndarray:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Sparse | np.ndarray:
        return -1.0 * self + other

    def __rmul__(self, factor: Any) -> Sparse | np.ndarray:
        if np.shape(factor) not in ((), (1,), (1, 1), (len(self.columns), 1)):
            return factor * np.asarray(self)
        return Sparse(self.columns, factor * self.values, self.width)

    def __rmatmul__(self, matrix: np.ndarray) -> np.ndarray:
        flat = matrix.reshape(int(np.prod(matrix.shape[:-1])), len(self.columns))
        row, inner = np.nonzero(flat)
        terms = Sparse(self.columns[inner], flat[row, inner, None] * self.values[inner], self.width)
        return terms._dense(len(flat), row).reshape(*matrix.shape[:-1], self.width)

    def _dense(self, count: int, row: Int[np.ndarray, " rows"]) -> np.ndarray:
        """So many rows, with each of these added to one of them."""
        places = (row[:, None] * self.width + self.columns).ravel()
        sums = np.bincount(places, self.values.ravel(), count * self.width)
        return sums.astype(float, copy=False).reshape(count, self.width)
