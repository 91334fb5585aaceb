"""Write docs/validation/r.md: how closely jidid agrees with the numbers recorded from R."""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "tests"))

from beside_r import pairs  # noqa: E402

from jidid import JididWarning  # noqa: E402

PAGE = """\
<!-- Written by scripts/validation/r_packages.py. -->

# Beside R

Without a treatment, jidid estimates what several of R's packages do, so its numbers can be checked against
theirs. The tables below give the largest absolute difference between the two, on simulated data in which the
effects are near 1. Apart from one kind of standard error, which has [its own section](#the-one-difference),
no difference is above {worst}.

The data are a panel of 200 units over five periods, the same panel with gaps, and cross-sections of 1,000 rows.
R's numbers were recorded to 11 digits, from {versions}.
jidid is called with `inference="asymptotic"`, and with the [arguments that match](../migrating.md) each call in R.

## did

Each line is one call of `att_gt`, with `bstrap=FALSE`. It compares every cell, and the simple, group, calendar
and dynamic aggregates of `aggte`, with and without `balance_e`. The last column is the pretest's Wald statistic.
It is blank under anticipation, where did tests more cells, and where the standard errors differ.

{did}

## DRDID, fixest and bacondecomp

fixest is called with weights, with clusters, and without its small-sample factors. Its regression with an
instrument is the only comparison here that has a first stage.

{others}

## The one difference

For the doubly robust estimator on cross-sections with covariates, the estimates agree and the standard errors do
not. In one cell, DRDID's formula gives {analytic:.4f} and jidid gives {ours:.4f}. A standard error of this kind is defined
by how the estimate responds to each row's weight, so the R script also differentiates DRDID's own estimate
numerically. That gives {numerical:.4f}.

## Repeating it

`tests/beside_r` holds the data, R's numbers, and the script `record.R` that made both. The quick tests check
every comparison, and `python scripts/validation/r_packages.py` writes this page. Neither needs R.
"""
DATA = {"panel": "panel", "gaps": "panel with gaps", "cross": "cross-sections"}


def gap(found: pd.DataFrame, column: str) -> float | None:
    return (found[column] - found[f"{column}_in_r"]).abs().max() if column in found else None


def gaps(found: pd.DataFrame) -> dict[str, Any]:
    largest = {"Estimates": gap(found, "estimate"), "Standard errors": gap(found, "se")}
    return {"Rows": len(found)} | largest


def did_line(name: str) -> dict[str, Any]:
    case = pairs.CASES.loc[name]
    words = [f"`{case[option]}`" for option in ("est_method", "control_group", "base_period")]
    extras = ("covariates", "weights", "anticipation", "allow_unbalanced_panel")
    words += [option.replace("_", " ") for option in extras if case[option]]
    found = pd.concat([pairs.did_cells(name), pairs.did_aggregates(name)])
    pretest = gap(pairs.did_pretest(name), "estimate") if name in pairs.SAME_PRETEST else None
    call = {"Data": DATA[case["table"]], "Options": ", ".join(words)}
    return call | gaps(found) | {"Pretest": pretest}


def other_lines() -> list[dict[str, Any]]:
    found = {
        ("DRDID", "`drdid_imp_panel`", '`method="improved"`'): pairs.drdid("improved"),
        ("DRDID", "`ipw_did_panel`", '`method="ipw"`'): pairs.drdid("ipw"),
        ("DRDID", "`drdid_rc`, differentiated", '`method="dr"`'): pairs.drdid("cross numerical"),
    }
    for what, call in (("twfe", "`feols`"), ("iv", "`feols` with an instrument")):
        each = [pairs.fixest(table, what) for table in pairs.TABLES]
        found["fixest", f"{call}, on all three tables", "`twfe()`"] = pd.concat(each)
    for what in ("estimate", "weight"):
        names = "bacondecomp", f"`bacon`, each {what}", "`twfe().decomposition`"
        found[names] = pairs.bacondecomp(what)
    headings = ("Package", "In R", "In jidid")
    return [dict(zip(headings, names, strict=True)) | gaps(each) for names, each in found.items()]


def table(lines: list[dict[str, Any]]) -> str:
    def cell(value: Any) -> str:
        return f"{value:.0e}" if isinstance(value, float) else "" if value is None else str(value)

    rows = [list(lines[0]), ["---"] * len(lines[0]), *(map(cell, row.values()) for row in lines)]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows)


def page() -> str:
    did, others = {name: did_line(name) for name in pairs.CASES.index}, other_lines()
    comparable = [*(did | {pairs.OTHER_ERRORS: {}}).values(), *others]
    differences = [gap for line in comparable for gap in line.values() if isinstance(gap, float)]
    worst = max(*differences, did[pairs.OTHER_ERRORS]["Estimates"])
    versions = pd.read_csv(pairs.HERE / "versions.csv").replace("base", "R")
    cross = pairs.drdid("cross numerical").iloc[0]
    return PAGE.format(
        worst=f"{worst:.1e}",
        versions=", ".join(versions["package"] + " " + versions["version"]),
        did=table(list(did.values())),
        others=table(others),
        analytic=pairs.recorded("DRDID", "cross analytic")["se"].item(),
        ours=cross["se"],
        numerical=cross["se_in_r"],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", JididWarning)
    (ROOT / "docs" / "validation" / "r.md").write_text(page(), encoding="utf-8")
