"""Count what some studies would send to a GPU and get back. It runs on the CPU.

python scripts/gpu/count_traffic.py [--write]
"""

import argparse
import gc
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "benchmarks")]

import pandas as pd
from gpu_page import TRAFFIC, page
from stand_in import as_on_a_gpu
from workloads import four_cohorts, staggered_columns

import jidid

NAMES = {"outcome": "Y", "treatment": "D", "time": "t", "cohort": "E", "treatment_model": "logit"}
Work = Callable[[Callable[[], jidid.Fit]], Any]  # takes the function that gives the fit


def warm_seconds(work: Callable[[], Any]) -> float:
    work()
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def figures(table: pd.DataFrame, data: Any, later: Work | None, timed: bool) -> tuple[str, ...]:
    covariates = [name for name in table if name.startswith("x")]
    options = {"unit": "id"} if "id" in table else {}
    options |= {"cluster": "state", "weights": "w"} if "state" in table else {}
    estimate = partial(jidid.estimate, data, covariates=covariates, **NAMES, **options)
    with as_on_a_gpu() as counts:
        work = estimate if later is None else partial(later, cache(estimate))
        if timed or later:  # to compile, and to make the fit
            work()
            counts.reset()
        start = time.perf_counter()
        kept = work()
        on_host = time.perf_counter() - start - counts.seconds_on_device
        gc.collect()
        sizes = 8 * table.size, counts.sent, counts.returned, counts.held
        del kept
    share = f"{on_host / warm_seconds(estimate):.0%}" if timed else ""
    return *(f"{each / 1e6:,.1f}" for each in sizes), f"{counts.calls.total():,}", share


def rows(folder: Path) -> Iterator[tuple[str, tuple[str, ...]]]:
    small = pd.DataFrame(staggered_columns(3_000))
    yield "3,000 units x 10 periods", figures(small, small, None, False)
    yield "Its bootstrap, 256 draws", figures(small, small, lambda fit: fit().bootstrap(256), False)
    large = pd.DataFrame(staggered_columns(1_000_000))
    yield "1,000,000 units x 10 periods", figures(large, large, None, True)

    def bands(fit: Callable[[], jidid.Fit]) -> Any:
        return fit().aggregate("dynamic").bands(1000, multipliers="mammen")

    yield "1,000 multiplier draws on its event study", figures(large, large, bands, False)
    survey = pd.DataFrame(four_cohorts(2_000_000, panel=False)).drop(columns="id")
    yield "2,000,000 weighted rows in 60 states", figures(survey, survey, None, False)
    survey.to_parquet(path := folder / "survey.parquet")
    yield "The same, streamed", figures(survey, path, None, False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update the manual's page")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", jidid.JididWarning)
    print(TRAFFIC.text({}), end="")
    with tempfile.TemporaryDirectory() as folder:
        for title, row in rows(Path(folder)):
            print(f"| {' | '.join((title, *row))} |", flush=True)
            if arguments.write:
                page().update({TRAFFIC: {(title,): row}})


if __name__ == "__main__":
    main()
