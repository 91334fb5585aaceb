"""A sheet cut down to one screen of a terminal, with a line that says what was cut."""

from __future__ import annotations

import textwrap
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.errors import counted
from jidid.report.sheet import Sheet, rows_of
from jidid.report.tables import WIDTH, as_text

LINES = 45
_FEWEST_ROWS = 9  # are kept, however many notes there are
_MOST_NOTES = 6  # while rows are left out
_LONGEST_NAME = 44
_LEAST_NEEDED_COLUMNS = ("df", "p", "reduced form (se)", "se", "first stage (se)")


def fitted(sheet: Sheet, by_importance: Int[np.ndarray, " rows"]) -> Sheet:
    """With as many rows and notes as there is room for. The notes come gravest first."""
    sheet = sheet._replace(
        lines=[textwrap.shorten(line, 2 * WIDTH - 20) for line in sheet.lines],
        body=sheet.body.assign(**{"": _shortened(sheet.body[""].tolist())}),
        notes=[replace(note, text=textwrap.shorten(note.text, 3 * WIDTH)) for note in sheet.notes],
    )
    rows, notes = len(sheet.body), len(sheet.notes)
    while True:
        cut = _cut(sheet, np.sort(by_importance[:rows]), notes)
        excess = as_text(cut).count("\n") + 1 - LINES
        if excess <= 0 or (rows, notes) == (1, 0):
            return cut
        if notes > _MOST_NOTES or (notes and rows <= _FEWEST_ROWS):
            notes -= 1
        else:
            rows = max(rows - excess, min(rows - 1, _FEWEST_ROWS), 1)


def _cut(sheet: Sheet, rows: Int[np.ndarray, " some"], notes: int) -> Sheet:
    hidden = {"row": len(sheet.body) - len(rows), "note": len(sheet.notes) - notes}
    more = [counted(count, f"more {noun}") for noun, count in hidden.items() if count]
    footer = list(sheet.footer)
    if more:
        footer.append(f"Not shown: {' and '.join(more)}.")
    body = _narrowed(sheet.body.iloc[rows].reset_index(drop=True))
    return sheet._replace(body=body, footer=footer, notes=sheet.notes[:notes])


def _narrowed(body: pd.DataFrame) -> pd.DataFrame:
    for name in _LEAST_NEEDED_COLUMNS:
        widths = [max(map(len, column)) for column in zip(*rows_of(body), strict=True)]
        if sum(widths) + 2 * (len(widths) - 1) > WIDTH:
            body = body.drop(columns=name, errors="ignore")
    return body


def _shortened(names: list[str]) -> list[str]:
    """Long names lose their middles, unless that would make two of them alike."""
    half = (_LONGEST_NAME - 3) // 2
    short = [n if len(n) <= _LONGEST_NAME else f"{n[:half]}...{n[-half:]}" for n in names]
    return short if len(set(short)) == len(set(names)) else names
