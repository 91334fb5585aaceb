"""The least time that this machine's memory and matrix products allow the first workload."""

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


def main() -> None:
    parts = [np.ones(2**25) for _ in range(os.cpu_count() or 1)]
    with ThreadPoolExecutor(len(parts)) as pool:
        bandwidth = sum(p.nbytes for p in parts) / best(lambda: list(pool.map(np.max, parts)))
    square = np.ones((2000, 2000))
    rate = 2 * 2000**3 / best(lambda: square @ square.copy())

    # Read the table once, write the tiles, and read them in every pass.
    tiles = 8 * UNITS * (K + 1 + 2 * PERIODS)
    moved = 8 * UNITS * PERIODS * COLUMNS + 4 * tiles + 3 * 8 * UNITS * (K + 1)
    # 9 propensities and 10 treatment models in three passes; then 45 cells of two cohorts each.
    newton = 3 * (9 * 2 + 10) * COHORT * 2 * K * (K + 2)
    cells = 45 * 2 * COHORT * 2 * K * (4 + 9 + 9)
    gram = COHORT * (91**2 + sum((2 * count + 1) ** 2 for count in range(1, 10)))
    flops = newton + cells + gram
    print(
        f"Memory: {moved / 1e9:.1f} GB at {bandwidth / 1e9:.0f} GB/s, {moved / bandwidth:.3f} s. "
        f"Products: {flops / 1e9:.1f} GFLOP at {rate / 1e9:.0f} GFLOP/s, {flops / rate:.3f} s."
    )


if __name__ == "__main__":
    main()
