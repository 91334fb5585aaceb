"""Arrays on disk, in one temporary file that the system removes once nothing maps it."""

import mmap
import tempfile
import threading
from typing import Any

import jax
import numpy as np

from jidid.errors import InputError


class Spooled:
    """Where an array is in a spool."""

    def __init__(self, offset: int, like: np.ndarray) -> None:
        self.offset, self.shape, self.dtype = offset, like.shape, like.dtype


class Spool:
    def __init__(self) -> None:
        self._lock, self._size = threading.Lock(), 0
        try:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115 (`mapped` closes it)
        except OSError as error:
            raise no_room(error) from error

    def put(self, arrays: Any) -> Any:
        """Write a pytree of arrays. Writing through a map would crash when the disk is full."""
        written: dict[int, Spooled] = {}
        for array in jax.tree.leaves(arrays):
            if id(array) not in written:
                written[id(array)] = self._write(array)
        return jax.tree.map(lambda array: written[id(array)], arrays)

    def mapped(self, spooled: Any) -> Any:
        """What `put` returned, as arrays again. Nothing can be put after this."""
        with self._file as file:
            if not self._size:
                return spooled
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

        def view(at: Any) -> Any:
            return (
                np.ndarray(at.shape, at.dtype, memory, at.offset) if isinstance(at, Spooled) else at
            )

        return jax.tree.map(view, spooled)

    def _write(self, array: np.ndarray) -> Spooled:
        used = len(array)
        while used > 8 and not array[used - 8 : used].any():  # a hole in the file reads as zeros
            used -= 8
        left = np.ascontiguousarray(array[:used]).data.cast("B")
        with self._lock:
            offset, self._size = self._size, self._size + array.nbytes + -array.nbytes % 64
            try:
                self._file.truncate(self._size)
                self._file.seek(offset)
                while left:
                    left = left[self._file.write(left) :]
            except OSError as error:
                raise no_room(error) from error
        return Spooled(offset, array)


def no_room(error: Exception) -> InputError:
    return InputError(
        f"The temporary folder cannot take the data ({error}). Free some space there, or set "
        "TMPDIR to a folder with room for the named columns."
    )
