"""Coverage, size, power and width of jidid's inference in designs with few clusters.

    python scripts/validation/coverage.py [--draws 1000] [--inference auto] [NAME ...]

Each NAME keeps the scenarios whose title contains it. Trends are parallel, and the effect is known.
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
from questions import CASES, Case
from states import EFFECT, Scenario

import jidid

DESIGNS = [
    Scenario((22, 3, 2, 1, 2), 16),
    Scenario((1, 13, 4, 2, 1), 29),
    Scenario((5,), 5),
    Scenario((40,) * 5, 60),
]
VARIATIONS: dict[str, dict[str, Any]] = {
    "": {},
    "weights": {"weights": True},
    "covariate": {"covariate": True},
    "not-yet controls": {"options": {"control": "notyet"}},
    "people": {"people": 50},
}
FURTHER: dict[str, dict[str, Any]] = {
    "weights as precision": {"weights": True, "precision": True},
    "weak first stage": {"take_up": 0.03},
    "one-sided take-up": {"one_sided": True},
    "people, panel, covariate": {"people": 10, "covariate": True, "follow": True},
    "exposed twice as noisy": {"exposed_noise": 2.0},
    "heavy tails": {"tails": 3},
}
SCENARIOS = [
    *(
        replace(design, variation=name, **changes)
        for design in DESIGNS
        for name, changes in VARIATIONS.items()
        if name != "not-yet controls"
        or len(design.exposed) > 1  # with one cohort, they are the same
    ),
    *(replace(DESIGNS[0], variation=name, **changes) for name, changes in FURTHER.items()),
    Scenario((15, 10), 20, "`dml`, covariate", covariate=True, options={"method": "dml"}),
    Scenario((1, 1), 1, "states span the cohorts", people=20, spanning=12),
]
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


def summarise(fit: jidid.Fit) -> pd.DataFrame:
    """A line for each interval and test: what it is, its key, and its numbers."""
    cells, study = fit.to_frame().query("status != 'placebo'"), fit.aggregate("dynamic")
    rows, sets = study.bands(2000), fit.anderson_rubin()
    inside = (sets["low"] <= EFFECT) & (sets["high"] >= EFFECT)
    covered = (inside != (sets["shape"] == "rays")).astype(float).where(sets["shape"].notna())
    band = ((rows["band_low"] <= EFFECT) & (rows["band_high"] >= EFFECT)).all()
    parts = {
        "cell": cells[NUMBERS].to_numpy(),
        "event": rows[NUMBERS].to_numpy(),
        "overall": [[getattr(study.overall, name) for name in NUMBERS]],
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


def rejections(fit: jidid.Fit) -> pd.DataFrame:
    return pd.DataFrame({"estimate": [float(fit.pretest()["p_value"].iloc[0] < 0.05)]})


def line(draws: int, inference: str, scenario: Scenario) -> str:
    warnings.simplefilter("ignore")
    call = {"fit": scenario.call | {"inference": inference}}

    def simulate(draw: Any, summary: Any, count: int) -> pd.DataFrame:
        own = partial(attempt, summary)
        return jidid.simulate.monte_carlo(draw, call, replications=count, summary=own)

    found = simulate(scenario.draw, summarise, draws).dropna(subset="estimate")
    drifting = partial(scenario.draw, drift=True)
    power = simulate(drifting, rejections, draws // 5)["estimate"].mean()

    found["covered"] = (found["ci_low"] <= EFFECT) & (found["ci_high"] >= EFFECT)
    found["half"] = (found["ci_high"] - found["ci_low"]) / 2
    by_row = found.groupby(["what", "key"])
    coverage, mean = by_row["covered"].mean(), by_row["estimate"].mean()
    width = by_row["half"].mean() / (1.96 * by_row["estimate"].std())
    with_least = (coverage["cell"], coverage["event"], mean["set"])
    figures = [f"{each.mean():.3f} ({each.min():.3f})" for each in with_least]
    figures += [
        f"{x:.3f}" for x in (mean["band"][0], coverage["overall"][0], mean["pretest"].max())
    ]
    figures += [
        f"{x:.2f}" for x in (power, *(width[w].mean() for w in ("cell", "event", "overall")))
    ]
    return f"| {scenario} | {' | '.join(figures)} |"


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
    tables = (SCENARIOS, COLUMNS, line), (CASES, CASE_COLUMNS, case_line)
    with ProcessPoolExecutor(arguments.processes, multiprocessing.get_context("spawn")) as pool:
        for listed, columns, make in tables:
            chosen = [each for each in listed if any(name in str(each) for name in arguments.names)]
            if chosen:
                print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
            for text in pool.map(partial(make, arguments.draws, arguments.inference), chosen):
                print(text, flush=True)


if __name__ == "__main__":
    main()
