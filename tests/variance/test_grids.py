"""The coverage page keeps the rows that a partial run did not make."""

import runpy
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[2]
grids = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "validation" / "grids.py")))


def test_a_partial_run_replaces_only_its_own_rows(tmp_path):
    page, before = tmp_path / "coverage.md", grids.read(grids.PAGE)
    order = [*before[grids.COVERAGE], *before[grids.QUESTIONS]]
    grids.update(page, before, order)
    assert page.read_text() == grids.PAGE.read_text()

    new = {order[1]: ("9.99",) * len(grids.WIDTH.figures)}
    grids.update(page, {grids.WIDTH: new}, order)
    assert grids.read(page) == before | {grids.WIDTH: before[grids.WIDTH] | new}
    assert list(grids.read(page)[grids.WIDTH]) == list(before[grids.WIDTH])
