"""The docs' code runs, and imports point one way."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jidid

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# A block that needs another machine or package says so after the language.
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LAYERS = [
    {"errors"},
    {"influence"},
    {"notes"},
    {"specification"},
    {"runtime", "nuisance", "report"},
    {"estimands", "reading", "sandwich"},
    {"design"},
    {"tiles", "options", "inference"},
    {"passes"},
    {"variance"},
    {"engine"},
    {"results", "analyses"},
    {"api"},
    {"simulate"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
_ONE_LAYER = {"results", "analyses"}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_the_docs_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(BLOCK.findall(page.read_text())), names)
    plt.close("all")
    assert any(isinstance(value, jidid.Fit | jidid.Fits) for value in names.values())


def test_the_docs_link_to_files_that_exist():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "reference.md").read_text()
    modules = (jidid, jidid.influence, jidid.estimands, jidid.simulate)
    classes = (jidid.Fit, jidid.Aggregate, jidid.estimands.Cell)
    public = [name for module in modules for name in module.__all__]
    public += [name for each in classes for name in dir(each) if not name.startswith("_")]
    assert [name for name in public if not re.search(rf"[`.]{name}\b", reference)] == []


def test_imports_point_one_way():
    level = {name: at for at, layer in enumerate(LAYERS) for name in layer}
    for path in (ROOT / "jidid").rglob("*.py"):
        own = path.relative_to(ROOT / "jidid").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jidid."):
                other = node.module.split(".")[1]
                assert level[other] < level[own] or {own, other} <= ({own} | _ONE_LAYER), (
                    path.name,
                    node.module,
                )


def test_no_modules_import_each_other():
    imports = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): re.findall(
            r"from (jidid\.[\w.]+) import", path.read_text()
        )
        for path in (ROOT / "jidid").rglob("*.py")
    }
    order = list(graphlib.TopologicalSorter(imports).static_order())
    assert order.index("jidid.estimands.cell") < order.index("jidid.estimands.estimand")


def test_the_overloads_of_estimate_have_every_option():
    named = {"data", "outcome", "method", "by", *jidid.api._Others.__annotations__}
    assert named == set(inspect.signature(jidid.estimate).parameters)


def test_importing_starts_nothing():
    check = (
        "import sys, jidid, jax._src.xla_bridge as bridge;"
        "heavy = {'matplotlib', 'formulaic', 'sklearn', 'jinja2', 'scipy.optimize', "
        "'jidid.simulate', 'pyreadstat', 'typer'} & set(sys.modules);"
        "print(bridge.backends_are_initialized(), heavy)"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "False set()"
    )


def test_the_readme_shows_what_its_study_prints(capsys):
    readme = (ROOT / "README.md").read_text()
    exec(BLOCK.search(readme)[1], {})
    assert f"```text\n{capsys.readouterr().out}```" in readme
