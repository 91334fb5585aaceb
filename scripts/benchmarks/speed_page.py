"""The page of timings, and the rows that the benchmark's sections give it."""

import hashlib
import os
import platform
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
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
{libraries}. **Nothing was timed on a GPU.**

The cores are shared with other work, so ratios can move by a quarter between runs. When this page
was last written, all of them together did {worth:.1f} times the work of one. jidid uses every
core, so its ratios to a peer that uses one fall with that figure.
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


def seconds(taken: float) -> str:
    return f"{1e3 * taken:.1f} ms" if taken < 0.05 else f"{taken:.2f} s"


def page() -> Page:
    libraries = ", ".join(f"{name} {version(name)}" for name in ("jax", "ml_dtypes", "numpy"))
    machine = f"{os.cpu_count()} cores of {_processor()}"
    opening = _OPENING.format(
        machine=machine, python=platform.python_version(), libraries=libraries, worth=_cores_worth()
    )
    return Page(FOLDER / "speed.md", opening, (PEERS, PROCESS, COSTS))


def _cores_worth() -> float:
    """The work that all cores do together, over that of one. Hashing runs outside Python's lock."""
    data, cores = bytes(2**26), os.cpu_count() or 1

    def rate(threads: int) -> float:
        start = time.perf_counter()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(hashlib.blake2b, [data] * 4 * threads))
        return threads / (time.perf_counter() - start)

    return statistics.median(rate(cores) / rate(1) for _ in range(3))


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    return names[0] if names else platform.machine()
