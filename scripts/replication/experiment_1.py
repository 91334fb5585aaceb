"""Double robustness: five estimators in four two-period designs, n = 5,000. The true LATT is 1."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from experiments import (
    DESIGNS,
    boxes,
    call,
    covers,
    experiment,
    grid,
    number,
    print_table,
    save,
    with_error,
)

from jidid import simulate

N = 5_000
DGPS = (1, 2, 3, 4)
ESTIMATORS: dict[str, dict[str, Any]] = {
    "reg": {"method": "reg"},
    "ipw": {"method": "ipw"},
    "std_ipw": {"method": "std_ipw"},
    "dr": {},
    "dr, eif": {"variance": "eif"},
    "dr, logit": {"treatment_model": "logit"},
    "dr, logit, eif": {"treatment_model": "logit", "variance": "eif"},
    "dml": {"method": "dml"},
}


def efficiency_bound(dgp: int, panel: bool) -> float:
    """The variance of the efficient influence function, at the true nuisances."""
    data = simulate.two_period(2_000_000, dgp, panel=panel, truth=True)
    exposed, post = (data["cohort"] == 2).to_numpy(), (data["time"] == 2).to_numpy()
    lift = (data["take_up_exposed"] - data["take_up_unexposed"])[exposed & post].mean()
    odds = (data["propensity"] / (1 - data["propensity"])).to_numpy()
    # The effect is 1 for everyone, so Y - LATT x D is Y(0), whose trend is the same in both groups.
    residual = (data["outcome"] - data["treatment"] - data["mean_untreated"]).to_numpy()
    weight = np.where(exposed, 1.0, -odds) / exposed.mean()
    signed = np.where(post, 1, -1) * weight * residual
    influence = signed.reshape(-1, 2).sum(1) if panel else signed / 0.5
    return float(np.var(influence / lift))


def line(rows: pd.DataFrame) -> dict[str, Any]:
    error = rows["estimate"] - 1
    return {
        "Mean bias": with_error(error),
        "Median bias": number(error.median()),
        "RMSE": number((error**2).mean() ** 0.5),
        "Asy. var.": number(N * (rows["se"] ** 2).mean(), 1),
        "Coverage": with_error(covers(rows, 1)),
        "Length": number((rows["ci_high"] - rows["ci_low"]).mean()),
        "Failed": error.isna().sum(),
    }


def replicate(replications: int, panel: bool, dgp: int) -> dict[str, pd.DataFrame]:
    calls = {name: call(panel, "x1", "x2", **own) for name, own in ESTIMATORS.items()}
    simulator = partial(simulate.two_period, N, dgp, panel=panel)
    results = simulate.monte_carlo(simulator, calls, replications=replications)
    return dict(list(results.groupby("estimator", sort=False)))


def main() -> None:
    # Studies this small spend much of their time in Python, so the eight runs share processes.
    pool = ProcessPoolExecutor(len(DESIGNS), multiprocessing.get_context("spawn"))
    with experiment(__doc__, 1, 4_999) as settings, pool:
        figure, axes = grid(2, 4)
        runs = {
            (panel, dgp): pool.submit(replicate, settings.replications, panel, dgp)
            for panel, dgp in product((False, True), DGPS)
        }
        for row, (design, panel) in enumerate(DESIGNS.items()):
            lines = []
            for dgp in DGPS:
                each = runs[panel, dgp].result()
                lines += [
                    {"DGP": dgp, "Estimator": name, **line(rows)} for name, rows in each.items()
                ]
                shown = {name: rows["estimate"] for name, rows in each.items() if "," not in name}
                boxes(axes[row, dgp - 1], shown, 1.0, f"{design}, DGP{dgp}")
            bounds = ", ".join(f"{efficiency_bound(dgp, panel):.1f}" for dgp in DGPS)
            print_table(
                f"**{design.capitalize()}.** Efficiency bounds in DGP1 to DGP4: {bounds}.", lines
            )
        save(figure, settings, "experiment-1.png")


if __name__ == "__main__":
    main()
