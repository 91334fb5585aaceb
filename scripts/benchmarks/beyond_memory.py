"""Stream a Parquet panel, and report the time, the peak memory and the gap to the in-memory fit.

The default of 50,000,000 rows needs 4 GB of disk, and 10 GB of memory to compare. Linux only.
"""

import argparse
import multiprocessing
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from benchmark_worker import NAMES, memory
from workloads import staggered_columns

import jidid

UNITS_PER_FILE = 250_000


def write(folder: Path, rows: int, scattered: bool) -> None:
    for at in range(-(-rows // (10 * UNITS_PER_FILE))):
        columns = staggered_columns(UNITS_PER_FILE, seed=at)
        columns["id"] += at * UNITS_PER_FILE
        for half in (0, 1) if scattered else (None,):
            keep = slice(None) if half is None else columns["t"] % 2 == half
            part = pa.table({name: values[keep] for name, values in columns.items()})
            pq.write_table(part, folder / f"{half}-{at:04}.parquet")


def measure(folder: Path, streamed: bool) -> tuple[Any, float, float]:
    peak, finished = [0.0], threading.Event()

    def watch() -> None:
        while not finished.wait(0.02):
            peak[0] = max(peak[0], memory("RssAnon"))

    threading.Thread(target=watch).start()
    start = time.perf_counter()
    try:
        data, covariates = (
            folder if streamed else pq.read_table(folder),
            [f"x{i}" for i in range(5)],
        )
        fit = jidid.estimate(
            data, unit="id", covariates=covariates, treatment_model="logit", **NAMES
        )
    finally:
        finished.set()
    return fit.to_frame()[["estimate", "se"]].to_numpy(), time.perf_counter() - start, peak[0]


def in_a_fresh_process(*arguments: Any) -> tuple[Any, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000_000)
    parser.add_argument("--scattered", action="store_true", help="put each unit in two files")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write(Path(name), arguments.rows, arguments.scattered)
        streamed, seconds, peak = in_a_fresh_process(Path(name), True)
        print(f"Streamed in {seconds:.0f} s, with a peak of {peak:.2f} GB besides mapped files.")
        held = in_a_fresh_process(Path(name), False)[0]
    print(f"Largest relative gap to the in-memory fit: {np.abs(streamed / held - 1).max():.0e}.")


if __name__ == "__main__":
    main()
