"""Coverage, size, power and width of jidid's inference in designs with few clusters.

    python scripts/validation/coverage.py [--draws 1000] [--inference auto] [NAME ...]

Each NAME keeps the designs whose title contains it; designs.py lists them, and says how to add one.
Trends are parallel, and the effect is known.
Power is from a fifth as many further draws, in which the exposed drift. A second table sets the
answers to a referee's questions beside the plain estimate, where that fails or is wider.
"""

import argparse
import contextlib
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from designs import DESIGNS, Design
from questions import CASES, Case
from states import EFFECT

import jidid

COLUMNS = [
    "Design",
    "Cells (least)",
    "Event times (least)",
    "AR sets (least)",
    "Band",
    "Overall",
    "Pretest size",
    "Power",
    "Width: cells",
    "Event times",
    "Overall",
    "Typical width: cells",
]
CASE_COLUMNS = [
    "Question",
    "Design",
    "Plain covers",
    "Answer covers",
    "Plain width",
    "Answer width",
]
NUMBERS = ["estimate", "ci_low", "ci_high"]


def summarise(kind: str, fit: jidid.Fit) -> pd.DataFrame:
    """A line for each interval and test: what it is, its key, and its numbers."""
    cells, study = fit.to_frame().query("status != 'placebo'"), fit.aggregate("dynamic")
    overall = fit.aggregate(kind).overall
    rows, sets = study.bands(2000), fit.anderson_rubin()
    inside = (sets["low"] <= EFFECT) & (sets["high"] >= EFFECT)
    covered = (inside != (sets["shape"] == "rays")).astype(float).where(sets["shape"].notna())
    band = ((rows["band_low"] <= EFFECT) & (rows["band_high"] >= EFFECT)).all()
    parts = {
        "cell": cells[NUMBERS].to_numpy(),
        "event": rows[NUMBERS].to_numpy(),
        "overall": [[getattr(overall, name) for name in NUMBERS]],
        "set": covered.to_numpy()[:, None].repeat(3, axis=1),
        "band": [[float(band)] * 3],
        "pretest": (fit.pretest()[["p_value"] * 3].to_numpy() < 0.05).astype(float),
    }
    lines = [(what, at, *line) for what, part in parts.items() for at, line in enumerate(part)]
    return pd.DataFrame(lines, columns=["what", "key", *NUMBERS])


def attempt(summary: Any, fit: jidid.Fit) -> pd.DataFrame:
    """A draw in which the covariate separates the groups has no estimates, and counts nowhere."""
    try:
        return summary(fit)
    except jidid.InputError:
        return pd.DataFrame(columns=["what", "key", *NUMBERS]).astype(dict.fromkeys(NUMBERS, float))


def two_samples(data: pd.DataFrame, call: dict[str, Any]) -> jidid.Fit:
    """The rows that have the treatment are the second table."""
    roles = {role: role for role in ("outcome", "treatment", "time", "cohort")}
    return jidid.estimate(data, **roles | call | {"treatment_data": data})


def rejections(fit: jidid.Fit) -> pd.DataFrame:
    return pd.DataFrame({"estimate": [float(fit.pretest()["p_value"].iloc[0] < 0.05)]})


def line(draws: int, inference: str, design: Design) -> str:
    warnings.simplefilter("ignore")
    call = {"fit": design.call | {"inference": inference}}

    def simulate(draw: Any, summary: Any, count: int) -> pd.DataFrame:
        own = partial(attempt, summary)
        if "treatment_data" in design.call:
            return pd.concat(own(two_samples(draw(seed), call["fit"])) for seed in range(count))
        return jidid.simulate.monte_carlo(draw, call, replications=count, summary=own)

    found = simulate(design.draw, partial(summarise, design.overall), draws).dropna(
        subset="estimate"
    )
    drifting = partial(design.draw, drift=True)
    power = simulate(drifting, rejections, draws // 5)["estimate"].mean()

    found["covered"] = (found["ci_low"] <= EFFECT) & (found["ci_high"] >= EFFECT)
    found["half"] = (found["ci_high"] - found["ci_low"]) / 2
    by_row = found.groupby(["what", "key"])
    coverage, mean = by_row["covered"].mean(), by_row["estimate"].mean()
    width = by_row["half"].mean() / (1.96 * by_row["estimate"].std())
    # A ratio's errors have no variance where its first stage can come near zero, and then a few
    # draws decide both means above. Quantiles are steady, and give the same for normal errors.
    found["error"] = (found["estimate"] - EFFECT).abs()
    typical = by_row["half"].median() / found.groupby(["what", "key"])["error"].quantile(0.95)
    with_least = (coverage["cell"], coverage["event"], mean["set"])
    figures = [f"{each.mean():.3f} ({each.min():.3f})" for each in with_least]
    figures += [
        f"{x:.3f}" for x in (mean["band"][0], coverage["overall"][0], mean["pretest"].max())
    ]
    figures += [
        f"{x:.2f}" for x in (power, *(width[w].mean() for w in ("cell", "event", "overall")))
    ]
    figures.append(f"{typical['cell'].mean():.2f}")
    return f"| {design} | {' | '.join(figures)} |"


def case_line(draws: int, inference: str, case: Case) -> str:
    warnings.simplefilter("ignore")
    case, found = replace(case, call={"inference": inference} | case.call), []
    for seed in range(draws):
        with contextlib.suppress(jidid.InputError):  # as in `attempt`
            found.append(case.run(seed))
    covered, width = np.array([[each["plain"], each["answer"]] for each in found]).T
    figures = [f"{x:.3f}" for x in covered.mean(1)] + [f"{x:.2f}" for x in np.median(width, 1)]
    lost = f" ({len(found):,} draws)" * (len(found) < draws)
    return f"| {case}{lost} | {' | '.join(figures)} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--inference", default="auto")
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    arguments = parser.parse_args()
    tables = (DESIGNS, COLUMNS, line), (CASES, CASE_COLUMNS, case_line)
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for listed, columns, make in tables:
            chosen = [each for each in listed if any(name in str(each) for name in arguments.names)]
            if chosen:
                print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
            for text in pool.map(partial(make, arguments.draws, arguments.inference), chosen):
                print(text, flush=True)


if __name__ == "__main__":
    main()
