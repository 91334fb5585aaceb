"""One tool on one workload, in a process of its own. benchmark.py drives it, a line at a time.

Each request names a task. The reply gives its seconds, its estimates and the memory that it took.
"""

import contextlib
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from workloads import staggered_columns

Task = Callable[[], Any]
REPLICATIONS = 240
BOUNDS = {"relative": [0.25, 0.5, 1, 1.5, 2], "smoothness": [0, 0.01, 0.02, 0.04, 0.08]}
NAMES = {"outcome": "Y", "treatment": "D", "time": "t", "cohort": "E"}


def simulator(frame: Callable[[Any], Any], spec: dict[str, Any]) -> Callable[..., Any]:
    """Draws a replication's table, or looks it up if drawing is not to be timed."""

    def draw(seed: int) -> Any:
        return frame(staggered_columns(*spec["shape"], seed=seed))

    drawn = [draw(seed) for seed in range(REPLICATIONS)] if spec.get("drawn") else []
    return lambda seed: drawn[seed] if drawn else draw(seed)


def specifications(run: Callable[..., Any], table: Any, covariates: list[str]) -> Any:
    """One to four covariates, with and without the last period."""
    tables = table, table.filter((table["t"] < 15) & (table["E"] < 15))
    return np.concatenate(
        [run(own, covariates=covariates[:k]) for own in tables for k in (1, 2, 3, 4)]
    )


def constant(covariates: list[str]) -> list[str]:
    """The two tools take a covariate that moves from different periods."""
    return [name for name in covariates if "c" in name]


def jidid_tasks(table: Any, covariates: list[str], spec: dict[str, Any]) -> dict[str, Task]:
    import pandas

    import jidid

    options = NAMES | {"covariates": covariates, "unit": "id" if spec["panel"] else None}
    options |= {"treatment_model": "logit", "devices": spec["device"]} | spec["options"]
    as_the_peer = {}
    if spec["real"]:
        options |= {"weights": "w", "cluster": "state"}
        as_the_peer = {"weights": None, "unbalanced": "complete" if spec["panel"] else "pairs"}

    def fit(table: Any = table, **changes: Any) -> Any:
        return jidid.estimate(table, **options | changes)

    def run(table: Any = table, **changes: Any) -> Any:
        result = fit(table, **changes)
        if spec["event_study"]:
            study = result.aggregate("dynamic")
            frame = study.bands(1000) if spec["bands"] else study.to_frame()
            return frame["estimate"][:11]  # idid stops at event time 10
        return result.to_frame()["estimate"]

    kept = cache(fit)  # so that only a first call includes the fit

    def summary() -> Any:
        return [len(str(fit().summary()))]

    def two_fits() -> Any:
        return [*run(**plain), *run(outcome="D", outcome_model="logit", **plain)]

    outcomes = [name for name in table.columns if name.startswith("Y")]

    def apart() -> Any:
        return np.concatenate([run(outcome=name) for name in outcomes])

    def sensitivity(restriction: str, **changes: Any) -> Any:
        study = fit(placebo=True, inference="asymptotic", **changes).aggregate("dynamic")
        return (
            study.sensitivity(restriction, BOUNDS[restriction])
            .to_frame()[["low", "high"]]
            .to_numpy()
            .ravel()
        )

    def inputs() -> Any:
        study = fit(placebo=True, inference="asymptotic", **plain).aggregate(of="reduced_form")
        return np.vstack(study.sensitivity_inputs()[:2]).ravel()

    plain = {"treatment": None, "treatment_model": "linear"}
    draw = simulator(partial(pandas.DataFrame, copy=False), spec)

    def replications() -> Any:
        results = jidid.simulate.monte_carlo(draw, {"dr": options}, replications=REPLICATIONS)
        return results["estimate"]

    return {
        "run": run,
        "run as the peer": lambda: run(covariates=constant(covariates), **as_the_peer),
        "with a change": lambda: run(covariates=[*covariates, "change(x0)"]),
        "ipw as the peer": lambda: run(method="std_ipw", treatment_model="linear", **as_the_peer),
        "specifications": partial(specifications, run, table, covariates),
        "outcomes together": lambda: run(outcome=outcomes),
        "outcomes apart": apart,
        **{f"{name} level": partial(sensitivity, name, **plain) for name in BOUNDS},
        "event study": inputs,
        "bootstrap": lambda: kept().bootstrap(256).to_frame()["estimate"],
        "leave one out": lambda: [len(kept().leave_one_out().to_frame())],
        "mammen": lambda: kept().bands(1000, multipliers="mammen")["estimate"],
        "quantiles": lambda: kept().quantiles().to_frame()["estimate"],
        "summary": summary,
        "pooled": lambda: [fit().aggregate("pooled").overall.estimate],
        "two fits": two_fits,
        "two samples": lambda: run(treatment_data=table),
        "replications": replications,
    }


def idid_tasks(table: Any, covariates: list[str], spec: dict[str, Any]) -> dict[str, Task]:
    import idid
    from idid.nuisance_estimators import OLS, FastLogit

    options = NAMES | {"covariates": covariates, "unit": "id", "balanced": spec["panel"]}
    options |= {"method": "dr"} | spec["options"]
    if options["method"] == "dml":
        options["dml_kwargs"] = {"nfolds": 5, "m_m": OLS(), "g_m": FastLogit(), "p_m": FastLogit()}

    def run(table: Any = table, **changes: Any) -> Any:
        result = idid.estimate(table, **options | changes)
        if spec["event_study"]:
            study = idid.agg_latt(result, method="dynamic", boot=spec["bands"], B=1000)
            return study.estimates["latt"]
        return result.estimates.sort("E", "t")["latt"]

    draw = simulator(type(table), spec)

    def replications() -> Any:
        return np.concatenate([run(draw(seed)) for seed in range(REPLICATIONS)])

    return {
        "run": run,
        "run as the peer": lambda: run(covariates=constant(covariates)),
        "ipw as the peer": lambda: run(method="std_ipw"),
        "specifications": partial(specifications, run, table, covariates),
        "replications": replications,
    }


def diff_diff_tasks(table: Any, covariates: list[str], spec: dict[str, Any]) -> dict[str, Task]:
    from diff_diff import CallawaySantAnna

    def run() -> Any:
        found = CallawaySantAnna().fit(table, "Y", "id", "t", "E", covariates).group_time_effects
        return [found[cohort, t]["effect"] for cohort, t in sorted(found) if t >= cohort]

    return {"run": run}


def iv_was_tasks(table: Any, covariates: list[str], spec: dict[str, Any]) -> dict[str, Task]:
    from did_multiplegt_stat import did_multiplegt_stat

    def run() -> Any:
        found = did_multiplegt_stat(table, "Y", "id", "t", "D", Z="Z", estimator="iv-was")
        return found["results"]["table"]["Estimate"].dropna()[:1]

    return {"run": run}


def moderndid_tasks(table: Any, covariates: list[str], spec: dict[str, Any]) -> dict[str, Task]:
    import moderndid

    estimates, *covariance = table.to_numpy().T
    study = estimates, np.array(covariance), 5, len(estimates) - 5

    def ends(function: Callable[..., Any], **bounds: Any) -> Any:
        found = function(*study, **{name: np.array(own, float) for name, own in bounds.items()})
        return found.select("lb", "ub").to_numpy().ravel()

    return {
        "relative level": partial(
            ends, moderndid.create_sensitivity_results_rm, m_bar_vec=BOUNDS["relative"]
        ),
        "smoothness level": partial(
            ends, moderndid.create_sensitivity_results_sm, m_vec=BOUNDS["smoothness"]
        ),
    }


def memory(field: str) -> float:
    """In GB, from Linux's account of this process; NaN elsewhere."""
    with contextlib.suppress(OSError):
        status = Path("/proc/self/status").read_text()
        return int(status.split(f"{field}:")[1].split()[0]) * 1024 / 1e9
    return float("nan")


def main() -> None:
    tool, path, spec = sys.argv[1], sys.argv[2], json.loads(sys.argv[3])
    warnings.simplefilter("ignore")
    with np.load(path) as stored:
        columns = dict(stored)
    frame = __import__(spec["frame"]).DataFrame
    table = frame(columns, copy=False) if spec["frame"] == "pandas" else frame(columns)
    text = [name for name in columns if spec["real"] and name.startswith("c")]
    covariates = [name for name in columns if name.startswith("x")] + text
    size = sum(column.nbytes for column in columns.values()) / 1e9
    for name in text + ["id"] * (spec["real"] and spec["panel"]):
        labels = f"{name}-" + table[name].cast(str).str.zfill(7 if name == "id" else 2)
        table = table.with_columns(labels.alias(name))
    os.environ["JIDID_CACHE_DIR" if spec["cache"] else "JIDID_NO_CACHE"] = spec["cache"] or "1"
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # the peak starts again from here
    before, begun = memory("VmRSS"), time.perf_counter()
    peers = {"idid": idid_tasks, "diff-diff": diff_diff_tasks, "moderndid": moderndid_tasks}
    peers["did-multiplegt-stat"] = iv_was_tasks
    tasks = peers.get(tool, jidid_tasks)(table, covariates, spec)
    tasks["run"] = tasks[spec["task"] or "run"]
    for line in sys.stdin:
        start = time.perf_counter()
        with contextlib.redirect_stdout(sys.stderr):
            estimates = list(map(float, tasks[line.strip()]()))
        reply = {"seconds": time.perf_counter() - start, "estimates": estimates, "table": size}
        reply["since import"] = time.perf_counter() - begun
        print(json.dumps(reply | {"peak": memory("VmHWM") - before}), flush=True)


if __name__ == "__main__":
    main()
