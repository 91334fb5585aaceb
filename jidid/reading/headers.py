"""The names by which a supply's columns can be asked for. A file's may be in any case."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from jidid.errors import InputError, check_column, listing, show
from jidid.notes import Kind, Note
from jidid.reading.columns import Table
from jidid.reading.source import Source, Supply


@dataclass(frozen=True)
class Headers(Sequence[Any]):
    """It lists the stored columns, and `in` tells whether a name can be read."""

    stored: tuple[Any, ...]
    any_case: bool = False
    on_demand: Callable[[Any], bool] = lambda name: False  # whether it is made when asked for
    elsewhere: str = ""  # where to look for a column that is not here

    @classmethod
    def of(cls, names: Sequence[Any]) -> Headers:
        return names if isinstance(names, Headers) else cls(tuple(names))

    def __getitem__(self, at: Any) -> Any:
        return self.stored[at]

    def __len__(self) -> int:
        return len(self.stored)

    def __contains__(self, name: Any) -> bool:
        return self.count(name) > 0

    def count(self, name: Any) -> int:
        return len(self.matches(name)) or int(self.on_demand(name))

    def matches(self, name: Any) -> list[Any]:
        """The headers that a name can mean. The exact one wins."""
        exact = [header for header in self.stored if header == name]
        if exact or not self.any_case or not isinstance(name, str):
            return exact
        return [header for header in self.stored if str(header).casefold() == name.casefold()]


def find_header(option: str, name: Any, available: Sequence[Any]) -> Any:
    """The one header that a name means."""
    headers = Headers.of(available)
    matches = headers.matches(name)
    if len(set(matches)) > 1:
        raise InputError(
            f"{option}: {show(name)} could be the column {listing(map(show, matches), 5, ' or ')}. "
            "Write it in the same case as the one that you mean."
        )
    try:
        check_column(option, name, headers)
    except InputError as error:
        raise InputError(str(error), advice=headers.elsewhere) from None
    return matches[0] if matches else name


def case_notes(headers: dict[Any, Any]) -> list[Note]:
    """`headers` has the header that each name was matched with."""
    pairs = [f"{show(own)} for {show(name)}" for name, own in headers.items() if own != name]
    if not pairs:
        return []
    text = (
        "These headers of the file differ only in case from the names that you gave, and are "
        f"read in their place: {listing(pairs, 12)}."
    )
    return [Note(Kind.READING, text)]


@dataclass(frozen=True)
class AnyCase:
    """A file, whose columns come back under the names by which they were asked for."""

    supply: Supply
    elsewhere: str = ""

    @property
    def columns(self) -> Sequence[Any]:
        return Headers(tuple(self.supply.columns), any_case=True, elsewhere=self.elsewhere)

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        available = self.columns
        headers = {name: find_header("columns", name, available) for name in names}
        stored = list(dict.fromkeys(headers.values()))
        with self.supply.read(stored, headers.get(together, together)) as source:

            def tables(task: str | None) -> Iterable[Table]:
                for table in source.tables(task):
                    yield {name: table[own].rename(name) for name, own in headers.items()}

            notes = case_notes(headers)
            yield Source(tables, (*source.notes, *notes), source.streamed) if notes else source
