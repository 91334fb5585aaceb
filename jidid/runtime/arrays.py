"""Arrays that JAX can share, and positions in runs."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float, Int


def _aligned(allocate: Any, shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """An array on a 64-byte boundary, which JAX's CPU back end uses in place and does not copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = allocate(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


aligned_zeros, aligned_empty = partial(_aligned, np.zeros), partial(_aligned, np.empty)


def shares_of(weight: Float[np.ndarray, "*batch n"]) -> Float[np.ndarray, "*batch n"]:
    total = weight.sum(-1, keepdims=True)
    return weight / np.where(total == 0, 1.0, total)


def ranks_within(counts: Int[np.ndarray, " runs"]) -> Int[np.ndarray, " total"]:
    """0, 1, ..., count - 1 for each count in turn."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def stable_order(keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Of keys from 0 up."""
    return np.argsort(narrowed(keys), kind="stable")


def narrowed(keys: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Keys from 0 up, in the fewest bytes. NumPy sorts narrow ones in linear time."""
    return keys.astype(np.min_scalar_type(keys.max(initial=0)), copy=False)


def pick(array: np.ndarray, positions: Int[np.ndarray, "*some"]) -> np.ndarray:
    """array[positions], for positions that are known to exist. Checking adds half to the time."""
    if not array.flags.c_contiguous:  # `take` would copy all of it first
        return array[positions]
    return array.take(positions, axis=0, mode="wrap")


def rounded_up(count: int, in_a_doubling: int, least: int = 1) -> int:
    """To one of so many sizes in each doubling, so that similar counts share a kernel."""
    step = max(1, (1 << max(count, 1).bit_length() - 1) // in_a_doubling)
    return max(least, -(-count // step) * step)
