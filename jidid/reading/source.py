"""What reading gives: the named columns, typed, in one table or several."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from jidid.notes import Note
from jidid.reading.columns import Table


class Source(NamedTuple):
    # Takes a label for a progress bar. Rows that belong together are in the same table.
    tables: Callable[[str | None], Iterable[Table]]
    notes: tuple[Note, ...] = ()
    streamed: bool = False  # whether the rows are too many for memory


class Supply(Protocol):
    """What the user passed, before any column is read."""

    @property
    def columns(self) -> Sequence[Any]: ...

    def read(self, names: list[Any], together: Any) -> AbstractContextManager[Source]:
        """Rows with the same value in the column `together` stay in one table."""
