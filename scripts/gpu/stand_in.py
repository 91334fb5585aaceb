"""The CPU as a stand-in for a GPU: a GPU's sizes of work, and a count of all that crosses over.

An array on the device is wrapped, so that the host cannot read it without being counted.
"""

from __future__ import annotations

import time
import weakref
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

from jidid.runtime import compiled
from jidid.runtime.hardware import Hardware


class Kernel(NamedTuple):
    """What `compiled.compile_for` takes, after the device."""

    function: Callable[..., Any]
    static: tuple
    tree: Any
    forms: tuple

    @property
    def name(self) -> str:
        name = self.function.__name__.strip("_")
        if name in ("loop_over_tasks", "iterate"):
            return f"{name}: {type(self.static[0]).__name__}"
        return name


@dataclass
class Counts:
    sent: int = 0  # bytes, like the next
    returned: int = 0
    seconds_on_device: float = 0.0
    calls: Counter[Kernel] = field(default_factory=Counter)
    arrays: weakref.WeakSet[OnDevice] = field(default_factory=weakref.WeakSet)

    @property
    def held(self) -> int:
        """The bytes that are on the device now."""
        return sum(each.array.nbytes for each in self.arrays)

    def calls_of(self, name: str) -> int:
        return sum(count for kernel, count in self.calls.items() if kernel.name == name)

    def reset(self) -> None:
        self.sent, self.returned, self.seconds_on_device, self.calls = 0, 0, 0.0, Counter()


class OnDevice:
    def __init__(self, array: jax.Array, counts: Counts) -> None:
        self.array, self._counts = array, counts
        self.shape, self.dtype, self.device = array.shape, array.dtype, array.device
        counts.arrays.add(self)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        self._counts.returned += self.array.nbytes
        return np.asarray(self.array)

    def __del__(self) -> None:
        """The CPU gives this memory back page by page. A GPU's host would do no such work."""
        start = time.perf_counter()
        del self.array
        self._counts.seconds_on_device += time.perf_counter() - start


@contextmanager
def as_on_a_gpu() -> Iterator[Counts]:
    counts, obtain, put = Counts(), compiled._obtain, jax.device_put

    def argument(leaf: Any) -> Any:
        if isinstance(leaf, OnDevice):
            return leaf.array
        counts.sent += leaf.nbytes
        return leaf

    def counted_put(arrays: Any, *where: Any, **how: Any) -> Any:
        def one(leaf: Any) -> OnDevice:
            if isinstance(leaf, OnDevice):
                return leaf
            return OnDevice(put(argument(leaf), *where, **how), counts)

        return jax.tree.map(one, arrays)

    def counted_kernel(*description: Any) -> Callable[..., list[OnDevice]]:
        executable = obtain(*description)

        def run(*leaves: Any) -> list[OnDevice]:
            start = time.perf_counter()
            results = jax.block_until_ready(executable(*map(argument, leaves)))
            counts.seconds_on_device += time.perf_counter() - start
            counts.calls[Kernel(*description[:-1])] += 1
            return [OnDevice(each, counts) for each in results]

        return run

    with (
        mock.patch.object(Hardware, "on_cpu", False),
        mock.patch.object(jax, "device_put", counted_put),
        mock.patch.multiple(compiled, _obtain=counted_kernel, _entries=OrderedDict()),
    ):
        yield counts
