"""The manual's validation pages: grids of measured figures, which scripts update row by row."""

import textwrap
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parents[1] / "docs" / "validation"

Rows = dict[tuple[str, ...], tuple[str, ...]]  # the figures, by the cells that name their row


class Grid(NamedTuple):
    heading: str
    caption: str
    keys: tuple[str, ...]  # the columns that name a row
    figures: tuple[str, ...]

    def text(self, rows: Rows) -> str:
        columns = self.keys + self.figures
        lines = [columns, ("---",) * len(columns), *(key + row for key, row in rows.items())]
        table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        caption = textwrap.fill(self.caption, 100, break_on_hyphens=False)
        return f"## {self.heading}\n\n{caption}\n\n{table}"


class Page(NamedTuple):
    path: Path
    opening: str
    grids: tuple[Grid, ...]

    def read(self) -> dict[Grid, Rows]:
        """The rows that the page has so far."""
        found: dict[Grid, Rows] = {grid: {} for grid in self.grids}
        sections = self.path.read_text().split("\n## ") if self.path.exists() else []
        for grid in self.grids:
            section = "".join(each for each in sections if each.startswith(f"{grid.heading}\n"))
            table = [line for line in section.splitlines() if line.startswith("| ")]
            for line in table[2:]:
                cells = tuple(line[2:-2].split(" | "))
                found[grid][cells[: len(grid.keys)]] = cells[len(grid.keys) :]
        return found

    def update(self, new: dict[Grid, Rows], order: list[tuple[str, ...]] | None = None) -> None:
        """Replace some rows and keep the others. With `order`, only the rows that it names stay."""
        texts = [self.opening]
        for grid, old in self.read().items():
            rows = old | new.get(grid, {})
            texts.append(grid.text({key: rows[key] for key in order or rows if key in rows}))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self.path.write_text("\n".join(texts))
