"""The manual's examples give what it shows, and its reference has everything that is public."""

import inspect
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from common import fit
from manual import examples
from manual.examples import ROOT

import jidid

MODULES = (jidid, jidid.influence, jidid.estimands, jidid.simulate)
PUBLIC = {f"{m.__name__}.{name}": getattr(m, name) for m in MODULES for name in m.__all__}
README, *MANUAL = (page for page in examples.pages() if examples.examples(page))


def assert_current(page):
    stale = examples.stale(page)
    assert not stale, "\n".join([*stale, f"Run scripts/manual/examples.py on {page.name}."])


def test_the_readme_shows_what_its_study_prints():
    assert_current(README)


@pytest.mark.slow
@pytest.mark.guard
@pytest.mark.parametrize("page", MANUAL, ids=lambda page: page.name)
def test_a_page_shows_what_its_examples_print(page):
    assert_current(page)


@pytest.mark.parametrize(
    ("shown", "printed", "same"),
    [
        ("se  0.999\n-----", "se 1.000\n------", True),
        ("[-0.000, 2.5e-11]", "[0.000, 7e-13]", True),
        ("se 0.512", "se 0.515", False),
        ("se 0.512", "se -0.512", False),
        ("48 units", "47 units", False),
        ("48 units", "48 states", False),
        ("1.5", "1.5 2.5", False),
        ("", "1.5", False),
    ],
)
def test_stale_output_is_told_from_rounding(shown, printed, same):
    assert examples.same_output(shown, printed) == same


def test_output_is_written_below_its_example_and_replaced(tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "FIGURES", tmp_path / "img" / "examples")
    (tmp_path / "img").mkdir()
    code = "```python\nimport matplotlib.pyplot as plt\nplt.figure()\nprint(2)\n```\n"
    page, figure = tmp_path / "page.md", "\n![Blank](img/examples/page-1.png)\n\nMore words.\n"
    page.write_text(f"{code}\n```text\n1\n```\n{figure}")
    assert len(examples.stale(page)) == 1
    examples.write(page)
    assert page.read_text() == f"{code}\n```text\n2\n```\n{figure}"
    assert not examples.stale(page) and (examples.FIGURES / "page-1.png").exists()


def tables_of_every_design():
    """With the columns that docs/designs.md names. The effect of d is 1."""
    rng = np.random.default_rng(0)
    panel = pd.merge(
        pd.DataFrame({"id": range(600)}), pd.DataFrame({"year": range(2012, 2017)}), how="cross"
    )
    state, year = panel["id"] % 60, panel["year"]
    panel = panel.assign(state=state, region=state // 20, reformed=state % 2, grant=1 + state / 30)
    panel["first_year"] = np.array([0, 2014, 2015])[state % 3]
    panel["in_force"] = (state % 2 == 1) & year.between(2014, 2015)
    panel["tax"] = (rng.random((60, 5)) < 0.4).cumsum(1)[state, year - 2012]
    district, born = rng.integers(60, size=6_000), rng.choice([1960, 1968], 6_000)
    survey = pd.DataFrame({"district": district, "born": born, "reformed": district % 2})
    survey["schools"] = 1 + district / 30
    for table in (panel, survey):
        table["d"] = rng.normal(size=len(table))
        table["y"] = table["d"]
    return {"panel": panel, "survey": survey, "register": survey.drop(columns="d")}


@pytest.mark.slow
@pytest.mark.guard
def test_every_design_has_a_call_that_runs():
    page, tables = (ROOT / "docs" / "designs.md").read_text(), tables_of_every_design()
    calls = re.findall(r"^```python sketch\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    assert len(calls) >= 9
    for call in calls:
        exec(call, names := {"jidid": jidid, **tables})
        effect = names["fit"].aggregate("pooled").overall.estimate
        assert np.isfinite(effect) if "cumulative" in call else effect == pytest.approx(1), call


def test_the_manual_links_to_files_that_exist():
    for page in examples.pages():
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_readme_lists_every_page():
    listed = "".join((ROOT / name).read_text() for name in ("README.md", "docs/replication.md"))
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in examples.pages()[1:]]
    assert [page for page in pages if f"{page})" not in listed] == []


def own_members(cls):
    """Its public methods and properties, without those that another library gave it."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("jidid")]
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    found = {name: getattr(cls, name) for name in names}
    return {n: m for n, m in found.items() if inspect.isroutine(m) or isinstance(m, property)}


def test_everything_public_has_a_docstring():
    everything = dict(PUBLIC)
    for name, each in PUBLIC.items():
        if inspect.isclass(each):
            everything |= {f"{name}.{n}": member for n, member in own_members(each).items()}
    assert [name for name, each in everything.items() if not inspect.getdoc(each)] == []


def test_the_docstring_of_estimate_has_every_option():
    described = re.findall(r"^    (\w+): ", inspect.getdoc(jidid.estimate), re.MULTILINE)
    assert set(described) == {*inspect.signature(jidid.estimate).parameters, "InputError"}


def test_a_docstring_names_its_frames_columns(panel):
    result = fit(panel, placebo=True)
    for method, keys in ((result.to_frame, 0), (result.aggregate().to_frame, 1)):
        assert [name for name in method().columns[keys:] if f"`{name}`" not in method.__doc__] == []


@pytest.mark.slow
@pytest.mark.guard
def test_the_site_has_every_public_name_and_fetches_nothing(tmp_path):
    pytest.importorskip("mkdocstrings")
    build = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    site = "".join(page.read_text(encoding="utf-8") for page in tmp_path.rglob("*.html"))
    assert [name for name in PUBLIC if f'id="{name}"' not in site] == []
    assert not re.findall(r'<(?:script|link|img)[^>]*(?:src|href)="(?:https?:)?//[^>]*', site)
    # The theme would fetch a script to draw a Mermaid diagram, and none is there for mathematics.
    assert "<math" in site and not re.findall('class="(?:mermaid|arithmatex)"', site)
