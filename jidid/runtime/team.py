"""The processes that share one fit. Without JAX's distributed runtime, the team is one process."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jidid.errors import InputError
from jidid.influence.settings import own_settings

Value = TypeVar("Value")


_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")
    _forked_from_jax = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


@dataclass(frozen=True)
class _Failure:
    message: str
    bad_input: bool


@dataclass
class Team:
    size: int = 1
    rank: int = 0
    _failed: bool = False

    @classmethod
    def current(cls) -> Team:
        if not jax.distributed.is_initialized():
            return cls()
        return cls(jax.process_count(), jax.process_index())

    def gather(self, value: Value) -> list[Value]:
        """Every process's value, in order. Raises in all of them if one has failed."""
        if self.size == 1:
            return [value]
        values = _exchange(value)
        for rank, other in enumerate(values):
            if isinstance(other, _Failure):
                self._failed = True
                error = InputError if other.bad_input else RuntimeError
                raise error(f"In process {rank}: {other.message}")
        return values

    def concatenate(self, items: list[Value]) -> list[Value]:
        return [item for own in self.gather(items) for item in own]

    def sum(self, arrays: Value) -> Value:
        """The sum over processes of a pytree of arrays, the same to the last bit in each."""
        if self.size == 1:
            return arrays
        return jax.tree.map(lambda *parts: np.sum(parts, 0), *self.gather(arrays))

    @contextmanager
    def together(self, value: Any = None) -> Iterator[Any]:
        """Make an error in one process an error in all, where the others would wait for ever."""
        if _forked_from_jax:
            raise InputError(
                "This process was forked from one in which JAX had started, and would hang. Start "
                "workers with spawn: multiprocessing.get_context('spawn')."
            )
        self._failed = False
        try:
            yield value
        except Exception as error:
            if self.size > 1 and not self._failed:
                # This meets whichever `gather` the others reach next.
                _exchange(_Failure(str(error), isinstance(error, InputError)))
            raise
        self.gather(None)


@own_settings()
def _exchange(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = np.ravel(process_allgather(np.array([len(message)], np.int32)))
    # A power of two, so that few shapes of the collective are compiled.
    room = max(4096, 1 << int(sizes.max() - 1).bit_length())
    messages = process_allgather(np.pad(message, (0, room - len(message))))
    return [pickle.loads(row[:size].tobytes()) for row, size in zip(messages, sizes, strict=True)]
