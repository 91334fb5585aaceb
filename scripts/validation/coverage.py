"""Coverage, size, power and width of jidid's inference in designs with few clusters.

    python scripts/validation/coverage.py [--draws 1000] [--resume] [NAME ...]

Each NAME keeps the designs whose title contains it; designs.py and questions.py list them. Each
design's rows in docs/validation/coverage.md are replaced as soon as it is done, and the others
stay. All designs together take some hours of one core.
"""

import argparse
import contextlib
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import grids
import numpy as np
import pandas as pd
from designs import DESIGNS, Design
from pages import Grid, Page, Rows
from questions import CASES, Case
from states import EFFECT

import jidid
from jidid.inference import pretest

NUMBERS = ["estimate", "ci_low", "ci_high"]
DRAWS_TO_ONE_FOR_POWER = 5


def summarise(kind: str, fit: jidid.Fit) -> pd.DataFrame:
    """A line for each interval and test: what it is, its key, and its numbers.

    An interval that is missing does not cover, and a test without a p-value rejects.
    """
    cells, study = fit.to_frame(), fit.aggregate("dynamic")
    overall = (study if kind == "dynamic" else fit.aggregate(kind)).overall
    rows, sets = study.bands(2000), fit.anderson_rubin()
    inside = (sets["low"].to_numpy() <= EFFECT) & (sets["high"].to_numpy() >= EFFECT)
    covered = np.where(sets["shape"].notna(), inside != (sets["shape"] == "rays"), np.nan)
    band = rows["band_low"].max(skipna=False) <= EFFECT <= rows["band_high"].min(skipna=False)
    parts = {
        "cell": cells[NUMBERS].to_numpy()[cells["status"] != "placebo"],
        "event": rows[NUMBERS].to_numpy(),
        "overall": [[getattr(overall, name) for name in NUMBERS]],
        "set": covered[:, None].repeat(3, axis=1),
        "band": [[float(band)] * 3],
        "pretest": [[float(not p >= 0.05)] * 3 for p in fit.pretest()["p_value"]],
    }
    lines = [(what, at, *line) for what, part in parts.items() for at, line in enumerate(part)]
    return pd.DataFrame(lines, columns=["what", "key", *NUMBERS])


def rejections(fit: jidid.Fit) -> pd.DataFrame:
    return pd.DataFrame({"estimate": [float(fit.pretest()["p_value"].iloc[0] < 0.05)]})


def attempt(summary: Any, fit: jidid.Fit) -> pd.DataFrame:
    """A draw in which the covariate separates the groups has no estimates. The grid counts it."""
    try:
        return summary(fit)
    except jidid.InputError:
        return pd.DataFrame(columns=["what", "key", *NUMBERS]).astype(dict.fromkeys(NUMBERS, float))


def simulate(draw: Any, call: dict[str, Any], summary: Any, draws: int) -> pd.DataFrame:
    summary = partial(attempt, summary)
    if "treatment_data" not in call:
        return jidid.simulate.monte_carlo(draw, {"fit": call}, replications=draws, summary=summary)
    # The rows that have the treatment are the second table.
    call = {role: role for role in ("outcome", "treatment", "time", "cohort")} | call
    fits = (jidid.estimate(d, **call | {"treatment_data": d}) for d in map(draw, range(draws)))
    return pd.concat(map(summary, fits), ignore_index=True)


def design_figures(design: Design, draws: int, inference: str) -> dict[Grid, list[str]]:
    call = design.call | {"inference": inference}
    found = simulate(design.draw, call, partial(summarise, design.overall), draws)
    found = found.dropna(subset="estimate")
    drifting = partial(design.draw, drift=True)
    power = simulate(drifting, call, rejections, max(draws // DRAWS_TO_ONE_FOR_POWER, 1))

    found["covered"] = (found["ci_low"] <= EFFECT) & (found["ci_high"] >= EFFECT)
    found["half"] = (found["ci_high"] - found["ci_low"]) / 2
    found["error"] = (found["estimate"] - EFFECT).abs()
    by_row = found.groupby(["what", "key"])
    coverage, mean = by_row["covered"].mean(), by_row["estimate"].mean()
    width = by_row["half"].mean() / (1.96 * by_row["estimate"].std())
    typical = by_row["half"].median() / by_row["error"].quantile(0.95)
    with_least = coverage["cell"], coverage["event"], mean["set"]
    shares = mean["band"][0], coverage["overall"][0], mean["pretest"].max()
    widths = width["cell"], width["event"], width["overall"], typical["cell"], typical["overall"]
    return {
        grids.COVERAGE: [
            counted(by_row.size()["band", 0], draws),
            *(f"{each.mean():.3f} ({each.min():.3f})" for each in with_least),
            *(f"{each:.3f}" for each in shares),
            f"{power['estimate'].mean():.2f}",
        ],
        grids.WIDTH: [f"{each.mean():.2f}" for each in widths],
    }


def case_figures(case: Case, draws: int, inference: str) -> dict[Grid, list[str]]:
    case, found = replace(case, call={"inference": inference} | case.call), []
    for seed in range(draws):
        with contextlib.suppress(jidid.InputError):  # as in `attempt`
            found.append(case.run(seed))
    covered, width = np.array([[each["plain"], each["answer"]] for each in found]).T
    figures = [f"{x:.3f}" for x in covered.mean(1)] + [f"{x:.2f}" for x in np.median(width, 1)]
    return {grids.QUESTIONS: [counted(len(found), draws), *figures]}


def counted(with_estimates: int, draws: int) -> str:
    return f"{draws:,}" if with_estimates == draws else f"{with_estimates:,} of {draws:,}"


def key_of(study: Design | Case) -> tuple[str, ...]:
    return (study.question, study.design) if isinstance(study, Case) else (str(study),)


def rows_of(draws: int, inference: str, study: Design | Case) -> dict[Grid, Rows]:
    warnings.simplefilter("ignore")
    if isinstance(study, Case):
        figures = case_figures(study, draws, inference)
    else:
        # No grid shows the detectable drift, and its search would take much of a draw's time.
        with mock.patch.object(pretest, "largest_t_detects", lambda *_: np.nan):
            figures = design_figures(study, draws, inference)
    return {grid: {key_of(study): tuple(row)} for grid, row in figures.items()}


def draws_on(page: Page) -> dict[tuple[str, ...], int]:
    rows = page.read()
    listed = rows[grids.COVERAGE] | rows[grids.QUESTIONS]
    return {key: int(row[0].split()[-1].replace(",", "")) for key, row in listed.items()}


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--resume", action="store_true", help="skip rows that have so many draws")
    parser.add_argument(
        "--page", type=Path, default=grids.PAGE.path, help="where to write the grids"
    )
    parser.add_argument("--inference", default="auto")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    if arguments.inference != "auto" and arguments.page == grids.PAGE.path:
        parser.error("The manual's page shows the default inference. Name another with --page.")
    for name in arguments.names:
        if not any(name in str(study) for study in (*DESIGNS, *CASES)):
            parser.error(f"No design's title contains {name!r}.")
    return arguments


def main() -> None:
    arguments, studies = parse_arguments(), [*DESIGNS, *CASES]
    order = list(map(key_of, studies))
    page = grids.PAGE._replace(path=arguments.page)
    done = draws_on(page) if arguments.resume else {}
    named = {
        key_of(each): each for name in arguments.names for each in studies if name in str(each)
    }
    chosen = [study for key, study in named.items() if done.get(key, 0) < arguments.draws]
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for new in pool.map(partial(rows_of, arguments.draws, arguments.inference), chosen):
            page.update(new, order)
            for grid, rows in new.items():
                for key, row in rows.items():
                    print(f"{grid.heading}: {' | '.join(key + row)}", flush=True)


if __name__ == "__main__":
    main()
