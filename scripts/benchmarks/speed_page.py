"""The page of timings, and the rows that the benchmark's sections give it."""

import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

sys.path.append(str(Path(__file__).parents[1]))

from pages import FOLDER, Grid, Page

_OPENING = """\
# Timings

These grids show how long jidid takes beside other packages, and what its options cost.
[Performance](../performance.md) describes the workloads and the method. The command
`python scripts/benchmarks/benchmark.py --write` measures them and writes this page. The figures
are from {machine}, under Python {python}, with
{libraries}. The cores are shared, so ratios move by about 10%
between runs. **Nothing was timed on a GPU.**
"""

PEERS = Grid(
    "Beside other packages",
    "Each ratio is the peer's time over jidid's, from one run of both. A warm time is a median of "
    "later calls. A first call includes compiling, with no cache. Memory is jidid's peak above "
    "the table, imports included.",
    ("Workload", "Peer"),
    ("jidid", "Peer's time", "Ratio", "jidid, first", "Peer, first", "Ratio, first", "Memory"),
)
PROCESS = Grid(
    "From `import` on",
    "A fresh process fits 3,000 units over 15 periods, up to the event study. The eight "
    "specifications have one to four covariates, and 14 or 15 periods. The ratios are to idid.",
    ("Work",),
    ("idid", "jidid, cache empty", "jidid, cache filled"),
)
COSTS = Grid(
    "What options and sizes cost",
    "Each row times jidid against itself, before and after one change. The ratio is of the warm "
    "times, and the first calls are in brackets.",
    ("Change",),
    ("Before", "After", "Ratio", "Memory before", "Memory after"),
)


class Row(NamedTuple):
    grid: Grid
    key: tuple[str, ...]
    figures: tuple[str, ...]


def seconds(time: float) -> str:
    return f"{1e3 * time:.1f} ms" if time < 0.05 else f"{time:.2f} s"


def page() -> Page:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "ml_dtypes", "numpy"))
    machine = f"{os.cpu_count()} cores of {_processor()}"
    opening = _OPENING.format(
        machine=machine, python=platform.python_version(), libraries=libraries
    )
    return Page(FOLDER / "speed.md", opening, (PEERS, PROCESS, COSTS))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
