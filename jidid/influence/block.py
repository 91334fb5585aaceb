"""A value with its influence, and the rules of calculus that carry the influence along."""

from __future__ import annotations

import operator
from collections.abc import Callable
from contextlib import nullcontext
from functools import wraps
from typing import Any, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jidid.errors import InputError
from jidid.influence.precision import as_float64, namespace
from jidid.influence.settings import float64
from jidid.influence.sparse import Sparse

_NOT_COMPARABLE = (
    "A block is an estimate with its influence, and cannot be compared or tested by `if`. For the "
    "larger of two, write jidid.influence.apply(jnp.maximum, a, b). For any other choice, apply a "
    "function that uses jnp.where."
)


def _rule(method: Callable[[Block, Block], Block]) -> Callable[[Block, Any], Block]:
    """A binary rule, run in float64, that takes a plain number for a block without influence."""

    @wraps(method)
    def lifted(self: Block, other: Any) -> Block:
        with float64(), np.errstate(divide="ignore", invalid="ignore"):
            other = self._like(other)
            if other.influence.shape[-1] != self.influence.shape[-1]:
                raise ValueError(
                    f"Blocks of {self.influence.shape[-1]} and {other.influence.shape[-1]} "
                    "observations cannot be combined. Build both from the same rows, and pick "
                    "subsamples with conditional_mean or weighted_mean."
                )
            if self._in_formula:  # there is no influence to carry, and tracing none takes time
                return in_formula(getattr(operator, method.__name__)(self.value, other.value))
            if namespace(self.value, other.value) is not np:
                # The caller's trace may know a concrete block's arrays in single precision.
                self, other = jax.tree.map(as_float64, (self, other))
            return method(self, other)

    return lifted


def _times(factor: Any, influence: Any) -> Any:
    return as_float64(factor)[..., None] * influence


class Block(eqx.Module):
    """An estimate and its influence function.

    The last axis of `influence` runs over a basis. For the public rules that is the observations.
    Every rule is linear in the influence, so the engine runs the same rules over a cell's totals,
    and aggregates run them over the cells.

    Blocks support `+`, `-`, `*`, `/` and `**`, indexing, and `matrix @ block`.

    >>> ratio = mean(y) / mean(d)
    >>> ratio.value, ratio.se, ratio.apply(jnp.log).se
    """

    value: Float[Any, "*shape"]
    influence: Float[Any, "*shape basis"]

    # Makes `array * block` come to __rmul__ instead of looping over the array.
    __array_ufunc__ = None

    @property
    def se(self) -> Float[Any, "*shape"]:
        """The standard error, for independent observations."""
        if self._in_formula:
            raise InputError(
                "A block has no standard error inside a formula, as that comes from the whole "
                "fit. Read it from the result, or build a variance from cell.mean."
            )
        with float64():
            return (self.influence**2).sum(-1) ** 0.5 / self.influence.shape[-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the value."""
        return np.shape(self.value)

    @property
    def _in_formula(self) -> bool:
        return self.influence.shape[-1] == 0

    def _refuse_comparing(self, *_: Any) -> NoReturn:
        raise InputError(_NOT_COMPARABLE)

    __lt__ = __le__ = __gt__ = __ge__ = _refuse_comparing

    def __eq__(self, other: object) -> Any:
        if self._in_formula:
            self._refuse_comparing()
        return eqx.tree_equal(self, other)

    def __bool__(self) -> bool:
        if self._in_formula or not self.shape:
            self._refuse_comparing()
        return len(self) > 0

    def _like(self, other: Any) -> Block:
        if isinstance(other, Block):
            return other
        value = as_float64(other)
        return Block(value, np.broadcast_to(0.0, (*value.shape, self.influence.shape[-1])))

    @_rule
    def __add__(self, other: Block) -> Block:
        return Block(self.value + other.value, self.influence + other.influence)

    @_rule
    def __sub__(self, other: Block) -> Block:
        return Block(self.value - other.value, self.influence - other.influence)

    @_rule
    def __mul__(self, other: Block) -> Block:
        influence = _times(other.value, self.influence) + _times(self.value, other.influence)
        return Block(self.value * other.value, influence)

    @_rule
    def __truediv__(self, other: Block) -> Block:
        ratio = self.value / other.value
        return Block(
            ratio, _times(1 / other.value, self.influence - _times(ratio, other.influence))
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: Any) -> Block:
        return self._like(other) - self

    def __rtruediv__(self, other: Any) -> Block:
        return self._like(other) / self

    def __neg__(self) -> Block:
        return 0.0 - self

    def __pow__(self, exponent: Any) -> Block:
        if isinstance(exponent, Block):
            return apply(lambda base, power: base**power, self, exponent)
        return self.apply(lambda base: base**exponent)

    def __rmatmul__(self, matrix: Float[ArrayLike, "*rows entries"]) -> Block:
        """Fixed linear combinations of a vector's entries."""
        if len(self.shape) != 1:
            return self.apply(lambda value: matrix @ value)
        with float64():
            return Block(as_float64(matrix) @ self.value, as_float64(matrix) @ self.influence)

    def __getitem__(self, index: Any) -> Block:
        index = index if isinstance(index, tuple) else (index,)
        if isinstance(self.influence, Sparse):
            return Block(self.value[index], self.influence.rows((*index, slice(None))))
        xp = namespace(self.value, self.influence, *index)
        # JAX's settings cost more to change than a small selection, and NumPy needs none.
        with nullcontext() if xp is np else float64():
            value, influence = xp.asarray(self.value), xp.asarray(self.influence)
            return Block(value[index], influence[(*index, slice(None))])

    def __len__(self) -> int:
        return len(self.value)

    def __iter__(self) -> Any:
        return (self[position] for position in range(len(self)))

    def sum(self, axis: int | None = None) -> Block:
        """The sum of the value's entries, along one axis or all."""
        every = tuple(range(len(self.shape)))
        axes = every if axis is None else every[axis]
        with float64():
            return Block(self.value.sum(axes), self.influence.sum(axes))

    def apply(self, function: Callable[[Any], Any]) -> Block:
        """The chain rule, for any differentiable JAX function of the value."""
        return apply(function, self)


def apply(function: Callable[..., Any], *blocks: Block) -> Block:
    """The chain rule, for a differentiable JAX function of several blocks' values.

    >>> apply(jnp.arctan2, mean(y), mean(x))
    """
    with float64():
        if blocks[0]._in_formula:
            return in_formula(function(*(as_float64(block.value) for block in blocks)))
        value, linear = jax.linearize(function, *(as_float64(block.value) for block in blocks))
        influences = (as_float64(block.influence) for block in blocks)
        influence = jax.vmap(linear, in_axes=-1, out_axes=-1)(*influences)
        return Block(as_float64(value), as_float64(influence))


def stack(blocks: list[Block]) -> Block:
    """Blocks of one shape, along a new first axis."""
    xp = namespace(*jax.tree.leaves(blocks))
    with float64():
        return jax.tree.map(lambda *parts: xp.stack(parts), *blocks)


def basis(values: Float[Any, " entries"]) -> Block:
    """Values as their own basis: whatever is built from them carries its gradient."""
    return Block(values, np.eye(len(values)))


def gradient_of(function: Callable[[Block], Block], values: Float[np.ndarray, " entries"]) -> Block:
    """`function(basis(values))`, without the identity matrix, which has entries^2 numbers."""
    block = function(Block(values, Sparse.identity(len(values))))
    return Block(block.value, np.asarray(block.influence))


def in_formula(value: Any) -> Block:
    """A block as a formula sees it, with an empty basis.

    The engine applies the chain rule to the formula as a whole. So whatever a formula does with a
    block's `value`, the influence follows.
    """
    value = as_float64(value)
    return Block(value, np.zeros((*value.shape, 0)))


def join(parts: list[Any]) -> Any:
    """Vectors end to end: blocks, or plain arrays of their values in several draws."""

    def joined(*leaves: Any) -> Any:
        if all(isinstance(leaf, Sparse) for leaf in leaves):
            return Sparse.stacked(leaves)
        return namespace(*leaves).concatenate(leaves)

    return jax.tree.map(joined, *parts)
