"""The coverage page keeps the rows that a partial run did not make."""

import runpy
from pathlib import Path
from types import SimpleNamespace

ROOT = Path(__file__).parents[2]
grids = SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "validation" / "grids.py")))


def test_a_partial_run_replaces_only_its_own_rows(tmp_path):
    page, before = grids.PAGE._replace(path=tmp_path / "coverage.md"), grids.PAGE.read()
    order = [*before[grids.COVERAGE], *before[grids.QUESTIONS]]
    page.update(before, order)
    assert page.path.read_text() == grids.PAGE.path.read_text()

    new = {order[1]: ("9.99",) * len(grids.WIDTH.figures)}
    page.update({grids.WIDTH: new}, order)
    assert page.read() == before | {grids.WIDTH: before[grids.WIDTH] | new}
    assert list(page.read()[grids.WIDTH]) == list(before[grids.WIDTH])
