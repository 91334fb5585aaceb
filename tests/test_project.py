"""Imports point one way, and start nothing."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jidid

ROOT = Path(__file__).parent.parent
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


@pytest.mark.slow
@pytest.mark.guard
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
