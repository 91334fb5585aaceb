"""One self-contained HTML page of headings, tables, figures and notes."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jidid.notes import Note, Unrepeated, gravest_first
from jidid.report import style, tables
from jidid.report.sheet import Sheet

_PIXELS_PER_INCH = 96


class _Block(NamedTuple):
    """A heading, a sheet, an image or a line."""

    text: str = ""
    level: int = 0
    sheet: Sheet | None = None
    image: str = ""
    width: int = 0
    kind: str = "note"


class Page:
    """Its reader may have no Python, so notes come without their advice, and each only once."""

    def __init__(self, title: str) -> None:
        self._title, self._blocks, self._unrepeated = title, list[_Block](), Unrepeated()

    def heading(self, text: str, level: int = 2) -> None:
        self._blocks.append(_Block(text, level))

    def notes(self, notes: Iterable[Note]) -> None:
        for note in self._unrepeated(gravest_first(notes)):
            self._blocks.append(_Block(note.without_advice))

    def absence(self, reason: str) -> None:
        self._blocks.append(_Block(reason, kind="absent"))

    def table(self, sheet: Sheet, *, header: bool = False) -> None:
        """With its lines on the design in place of its title, if `header`."""
        shown = sheet._replace(title="") if header else sheet._replace(lines=[])
        self._blocks.append(_Block(sheet=shown._replace(notes=())))
        self.notes(sheet.notes)

    def figure(
        self,
        draw: Callable[[Any], Any],
        description: str,
        width: float,
        panels: int = 0,
        height: float = style.HEIGHT,
    ) -> None:
        """`width` is in inches. `draw` takes a list of so many panels or, with 0, one axes."""
        picture = style.picture({"": (draw, panels)}, width, "png", height)
        image = base64.b64encode(picture).decode()
        self._blocks.append(_Block(description, image=image, width=round(_PIXELS_PER_INCH * width)))

    def render(self) -> str:
        template = tables.templates().get_template("page.html")
        return template.render(title=self._title, blocks=self._blocks)
