"""Row values that keep the form f (v + x'b), in which b holds a linear model's coefficients.

Such a value has the weighted total

    sum_i w_i f_i v_i + (sum_i w_i f_i x_i)'b,

which needs no prediction for any row. Bootstrap draws differ in w, f and b but share v and x, so
the sums of all draws are one matrix product.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from jaxtyping import Array, Float


@dataclass(frozen=True, eq=False)
class Factored:
    """Arithmetic that cannot keep the form gives the plain array."""

    plain: Float[Array, " rows"]  # the value itself, which is computed only if it is used
    coefficients: Float[Array, " k"]
    offset: Float[Array, " rows"] | None = None
    factor: Float[Array, " rows"] | None = None

    def __add__(self, other: Any) -> Any:
        plain = self.plain + plain_value(other)
        if self.factor is not None:
            return plain
        if not isinstance(other, Factored):
            return Factored(plain, self.coefficients, _sum(self.offset, other))
        if other.factor is not None:
            return plain
        coefficients = self.coefficients + other.coefficients
        return Factored(plain, coefficients, _sum(self.offset, other.offset))

    def __mul__(self, other: Any) -> Any:
        plain = self.plain * plain_value(other)
        if isinstance(other, int | float):
            offset = None if self.offset is None else other * self.offset
            return Factored(plain, other * self.coefficients, offset, self.factor)
        if isinstance(other, Factored):
            return plain
        factor = other if self.factor is None else self.factor * other
        return Factored(plain, self.coefficients, self.offset, factor)

    def __sub__(self, other: Any) -> Any:
        return self + -1 * other

    def __rsub__(self, other: Any) -> Any:
        return -1 * self + other

    __radd__ = __add__
    __rmul__ = __mul__


def plain_value(value: Any) -> Any:
    return value.plain if isinstance(value, Factored) else value


def _sum(one: Any, other: Any) -> Any:
    if one is None or other is None:
        return other if one is None else one
    return one + other
