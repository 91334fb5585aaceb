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

    def mapped(self, function: Callable[[Table], Table]) -> "Source":
        """With a function applied to each table: once, unless the tables are streamed."""

        def tables(task: str | None) -> Iterable[Table]:
            # Unlike map(), this does not take the function's StopIteration for the last table.
            return (function(table) for table in self.tables(task))

        if self.streamed:
            return self._replace(tables=tables)
        held = list(tables(None))
        return self._replace(tables=lambda task: held)


class Supply(Protocol):
    """What the user passed, before any column is read."""

    @property
    def columns(self) -> Sequence[Any]: ...

    def read(self, names: list[Any], together: Any) -> AbstractContextManager[Source]:
        """Rows with the same value in the column `together` stay in one table."""
