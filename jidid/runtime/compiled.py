"""Kernels that are compiled once: for this process, and where it is safe, for later ones."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import wraps
from typing import Any

import jax
import numpy as np

from jidid.influence.settings import EXACT_MATH, KEEP_BARRIERS, SAME_DIGITS, own_settings
from jidid.runtime import cache, loaded

_MOST_KEPT = 256
_BATCH = 256


@dataclass
class _Entry:
    lock: Any = field(default_factory=threading.Lock)
    executable: Any = None


_entries: OrderedDict[Hashable, _Entry] = OrderedDict()
_lock = threading.Lock()


def compiled(static: int) -> Callable[[Callable[..., list[Any]]], Callable[..., list[Any]]]:
    """`jax.jit` under jidid's own settings, for a function that returns a list of arrays.

    The first `static` arguments are hashable, and their `repr` says all that decides the kernel.
    The result needs `device=` too. It gives NumPy's arrays, or with `keep=True` the device's own.
    """

    def decorate(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        @wraps(function)
        def call(*arguments: Any, device: Any, keep: bool = False) -> list[Any]:
            leaves, tree = jax.tree.flatten(arguments[static:])
            forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
            entry = _entry((function, arguments[:static], tree, forms, device))
            with own_settings(device):
                with entry.lock:
                    if entry.executable is None:
                        entry.executable = _obtain(
                            function, arguments[:static], tree, forms, device
                        )
                results = entry.executable(*leaves)
                return results if keep else list(map(np.asarray, results))

        return call

    return decorate


def where_it_lies(static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Run a function of arrays as it is on NumPy's, and compiled if one of them is on a device.

    Its one result stays in the same place.
    """

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @compiled(static)
        @wraps(function)
        def on_device(*arguments: Any) -> list[Any]:
            return [function(*arguments)]

        @wraps(function)
        def call(*arguments: Any) -> Any:
            for leaf in jax.tree.leaves(arguments[static:]):
                if not isinstance(leaf, np.ndarray | np.generic):
                    return on_device(*arguments, device=leaf.device, keep=True)[0]
            return function(*arguments)

        return call

    return decorate


def send(arrays: Any, device: Any) -> Any:
    """A pytree of arrays, on a device. A CPU uses an aligned array in place."""
    with own_settings():
        return jax.device_put(arrays, device, may_alias=True)


def view(array: Any) -> np.ndarray:
    """A device's array, for the host to read. A CPU's is not copied."""
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def fetch(array: Any) -> np.ndarray:
    """An array that the host may write to."""
    return array if isinstance(array, np.ndarray) else view(array).copy()


def in_batches(function: Callable[..., list[np.ndarray]], *arguments: Any) -> list[np.ndarray]:
    """Along the first axis, in batches of one size, so that one kernel serves every study."""
    count = len(jax.tree.leaves(arguments)[0])

    def batch(start: int) -> list[np.ndarray]:
        padded = np.minimum(np.arange(start, start + _BATCH), count - 1)
        return function(*jax.tree.map(lambda array: array[padded], arguments))

    batches = map(batch, range(0, count, _BATCH))
    return [np.concatenate(parts)[:count] for parts in zip(*batches, strict=True)]


def _entry(key: Hashable) -> _Entry:
    with _lock:
        entry = _entries.setdefault(key, _Entry())
        _entries.move_to_end(key)
        if len(_entries) > _MOST_KEPT:
            _entries.popitem(last=False)
    return entry


def compile_for(device: Any, function: Any, static: tuple, tree: Any, forms: tuple) -> Any:
    def flat(*leaves: Any) -> list[Any]:
        return function(*static, *tree.unflatten(leaves))

    sharding = jax.sharding.make_single_device_sharding(device)
    abstract = (jax.ShapeDtypeStruct(*form, sharding=sharding) for form in forms)
    options = EXACT_MATH | KEEP_BARRIERS if device.platform == "cpu" else SAME_DIGITS
    return jax.jit(flat, out_shardings=sharding).lower(*abstract).compile(options)


def _obtain(function: Any, static: tuple, tree: Any, forms: tuple, device: Any) -> Any:
    def build() -> Any:
        return compile_for(device, function, static, tree, forms)

    if not _may_be_stored(function, static):
        return build()
    return cache.fetch(
        repr((function.__module__, function.__qualname__, static, tree, forms)), device, build
    )


def _may_be_stored(function: Any, static: tuple) -> bool:
    # A user's formula is compiled with its constants, which may be data.
    if any(getattr(getattr(each, "program", each), "private", False) for each in static):
        return False
    # The key does not describe a module that was imported on demand.
    modules = {function.__module__, *(type(each).__module__ for each in static)}
    return all(map(loaded.is_recorded, modules - {"builtins"}))
