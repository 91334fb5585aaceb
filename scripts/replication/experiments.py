"""What the three experiments share: their options, their tables and their figures."""

import argparse
import io
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jidid

DESIGNS = {"panel": True, "cross-sections": False}


class Settings(NamedTuple):
    replications: int
    figures: Path | None


@contextmanager
def experiment(description: str | None, number: int, replications: int) -> Iterator[Settings]:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a few replications, to see it run")
    parser.add_argument("--figures", type=Path, help="a folder for the figure")
    parser.add_argument("--tables", type=Path, help="a folder for the tables, in place of printing")
    arguments, start = parser.parse_args(), time.perf_counter()
    warnings.simplefilter("ignore", jidid.JididWarning)
    settings = Settings(8 if arguments.quick else replications, arguments.figures)
    with redirect_stdout(io.StringIO() if arguments.tables else sys.stdout) as printed:
        yield settings
    if arguments.tables:
        arguments.tables.mkdir(parents=True, exist_ok=True)
        (arguments.tables / f"experiment-{number}.md").write_text(
            f"<!-- Written by scripts/replication/experiment_{number}.py. -->\n\n"
            f"# Experiment {number}\n\n"
            "[Replication](../replication.md) describes this experiment and what it shows.\n\n"
            f"![Estimates in each design](../img/experiment-{number}.png)\n\n"
            f"{printed.getvalue().rstrip()}\n"
        )
    print(f"{settings.replications:,} replications in {time.perf_counter() - start:.0f} s.")


def call(panel: bool, *covariates: str, **options: Any) -> dict[str, Any]:
    return {"unit": "unit" if panel else None, "covariates": list(covariates), **options}


def with_error(values: pd.Series, digits: int = 3) -> str:
    """A mean over replications, with its Monte Carlo error."""
    return f"{number(values.mean(), digits)} ({number(values.sem(), digits)})"


def number(value: float, digits: int = 3) -> str:
    return f"{value:z.{digits}f}" if abs(value) < 100 else f"{float(f'{value:.2g}'):,.0f}"


def covers(rows: pd.DataFrame, truth: Any, kind: str = "ci") -> pd.Series:
    return (rows[f"{kind}_low"] <= truth) & (truth <= rows[f"{kind}_high"])


def print_table(title: str, lines: list[dict[str, Any]]) -> None:
    print(f"{title}\n\n| " + " | ".join(lines[0]) + " |\n" + "|---" * len(lines[0]) + "|")
    for line in lines:
        print("| " + " | ".join(map(str, line.values())) + " |")
    print(flush=True)


def boxes(ax: Any, samples: dict[str, pd.Series], truth: Any, title: str) -> None:
    """Quartiles, with whiskers at the 2.5th and 97.5th percentiles."""
    values = [sample.dropna() for sample in samples.values()]
    ax.boxplot(values, whis=(2.5, 97.5), showfliers=False, medianprops={"color": "black"})
    edges = np.arange(len(values) + 1) + 0.5
    ax.stairs(
        np.broadcast_to(truth, len(values)), edges, baseline=None, color="#d55e00", linestyle="--"
    )
    ax.set_xticks(edges[:-1] + 0.5, list(samples), fontsize="small")
    ax.set_title(title, fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)


def grid(rows: int, columns: int, width: float = 11) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, 2.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def save(figure: Figure, settings: Settings, name: str) -> None:
    if settings.figures is not None:
        settings.figures.mkdir(parents=True, exist_ok=True)
        figure.savefig(settings.figures / name, dpi=100)
