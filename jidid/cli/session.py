"""What a command says on standard error: its notes, each once, and any refusal."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import typer

from jidid.errors import InputError
from jidid.notes import Note, Unrepeated, collecting


class Session:
    def __init__(self, raised: list[Note]) -> None:
        self._raised, self._unrepeated = raised, Unrepeated()

    def say_notes(self) -> None:
        """Those that have been raised so far, and not yet said."""
        for note in self._unrepeated(self._raised):
            print(f"Note: {note}", file=sys.stderr)

    def leave_unsaid(self, notes: Iterable[Note]) -> None:
        """These are on standard output already."""
        self._unrepeated(notes)


@contextmanager
def open_session() -> Iterator[Session]:
    with collecting() as raised:
        session = Session(raised)
        try:
            yield session
        except InputError as error:
            session.say_notes()
            print(f"Error: {error}", file=sys.stderr)
            raise typer.Exit(2) from None
        session.say_notes()
