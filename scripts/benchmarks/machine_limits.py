"""The least time that this machine's memory and matrix products allow two workloads."""

import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

UNITS, PERIODS, COLUMNS, K = 1e6, 10, 10, 6
COHORT = UNITS / 10


def best(task: Callable[[], object]) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return min(times)


def clean_panel() -> tuple[float, float]:
    """Bytes and operations. Read the table once, write the tiles, and read them in every pass."""
    tiles = 8 * UNITS * (K + 1 + 2 * PERIODS)
    moved = 8 * UNITS * PERIODS * COLUMNS + 4 * tiles + 3 * 8 * UNITS * (K + 1)
    # 9 propensities and 10 treatment models in three passes; then 45 cells of two cohorts each.
    newton = 3 * (9 * 2 + 10) * COHORT * 2 * K * (K + 2)
    cells = 45 * 2 * COHORT * 2 * K * (4 + 9 + 9)
    gram = COHORT * (91**2 + sum((2 * count + 1) ** 2 for count in range(1, 10)))
    return moved, newton + cells + gram


def survey() -> tuple[float, float]:
    """A row has 7 columns that are not zero: the intercept, two numbers and four levels."""
    rows, group, k = 2e6, 2e6 / 60, 7
    tiles = rows * (8 * (3 + 1 + 2) + 2 * 4)
    moved = rows * (8 * 8 + 16 * 4) + 7 * tiles
    # 28 cells of four groups, each with a propensity; and 43 groups' treatment models.
    newton = 3 * (28 * 4 + 43) * group * 2 * k * (k + 2)
    return moved, newton + 28 * 4 * group * 2 * k * (9 + 17 + 19)


def main() -> None:
    parts = [np.ones(2**25) for _ in range(os.cpu_count() or 1)]
    with ThreadPoolExecutor(len(parts)) as pool:
        bandwidth = sum(p.nbytes for p in parts) / best(lambda: list(pool.map(np.max, parts)))
    square = np.ones((2000, 2000))
    rate = 2 * 2000**3 / best(lambda: square @ square.copy())

    for name, (moved, flops) in {"Clean panel": clean_panel(), "Survey": survey()}.items():
        print(
            f"{name}. Memory: {moved / 1e9:.1f} GB at {bandwidth / 1e9:.0f} GB/s, "
            f"{moved / bandwidth:.3f} s. Arithmetic: {flops / 1e9:.1f} GFLOP at {rate / 1e9:.0f} "
            f"GFLOP/s, {flops / rate:.3f} s."
        )


if __name__ == "__main__":
    main()
