"""A fit's design, in words."""

from __future__ import annotations

from typing import Any

import pandas as pd

from jidid.errors import counted, listing, show

AGGREGATES = {
    "pooled": "pooled over the cells after exposure",
    "dynamic": "by event time",
    "cohort": "by cohort",
    "calendar": "by period",
    "cumulative": "summed over periods",
    "simple": "over all cells",
    "custom": "under custom weights",
}
CONTROLS = {"never": "never exposed", "notyet": "not yet exposed"}
_METHODS = {
    "dr": "doubly robust",
    "dml": "cross-fitted doubly robust",
    "reg": "outcome regression",
    "ipw": "inverse probability weighting",
    "std_ipw": "normalised inverse probability weighting",
    "improved": "improved doubly robust",
    "twfe": "two-way fixed effects",
}


def quantity(options: dict[str, Any], form: str, of: str) -> str:
    if of == "first_stage" or (of == "reduced_form" and form == "ratio"):
        return of.replace("_", " ").capitalize()
    name = "ATT" if form == "level" else "LATT"
    name = name if options["method"] in _METHODS else options["method"]
    return f"Difference in {name}" if form == "difference" else name


def clustering(options: dict[str, Any]) -> str:
    column = options["unit"] if options["cluster"] is None else options["cluster"]
    return "robust" if column is None else f"clustered by {name_of(column)}"


def design_lines(options: dict[str, Any], sample: pd.DataFrame, draws: int | None) -> list[str]:
    # Outcomes that are missing in different rows have a line each.
    lines = sample[sample.index.str.startswith("used")]
    used, most = lines.max(), "up to " * (len(lines.drop_duplicates()) > 1)
    panel = options["unit"] is not None and options["unbalanced"] != "pooled"
    data = (
        f"panel of {most}{counted(used['units'], 'unit')}" if panel else "repeated cross-sections"
    )
    controls = "every other cohort" if options["method"] == "twfe" else CONTROLS[options["control"]]
    covariates = options["covariates"] or "none"
    roles = [(role, options[role]) for role in ("outcome", "treatment", "weights", "by")]
    roles = [(role, listing(map(str, n), 10) if isinstance(n, list) else n) for role, n in roles]
    roles += [
        (
            "covariates",
            covariates if isinstance(covariates, str) else listing(map(str, covariates), 10),
        )
    ]
    method = [_METHODS.get(options["method"], options["method"])]
    for role, default in (("outcome", "linear"), ("treatment", "linear"), ("propensity", "logit")):
        if options[f"{role}_model"] != default:
            method.append(f"{options[f'{role}_model']} {role} model")
    method += ["changing composition"] * (options.get("composition") == "changing")
    if how := options.get("rebase"):
        ends = ["the end" if end is None else show(end) for end in options["rebase_window"] or ()]
        method.append(f"rebased ({how}{', ' * bool(ends)}{' to '.join(ends)})")
    errors = f"{options['variance']} influence" if draws is None else f"{draws:,} bootstrap draws"
    errors = "sandwich" if options["method"] == "twfe" else errors
    clusters = "" if options["cluster"] is None else f" ({counted(used['clusters'], 'cluster')})"
    return [
        "; ".join(f"{role}: {name}" for role, name in roles if name is not None),
        f"{data}, {most}{counted(used['rows'], 'row')}; controls: {controls}",
        f"{', '.join(method)}; standard errors: {errors}, {clustering(options)}{clusters}",
    ]


def inference(kind: str, fewest: float) -> str:
    name = "small-sample, with t intervals" if kind == "small" else kind
    size = f"{fewest:,.{0 if fewest >= 10 else 1}f}".removesuffix(".0")
    clusters = f"{size} effective cluster{'s' * (size != '1')}"
    return f"inference: {name}" + f"; the smallest group has {clusters}" * (fewest < float("inf"))


def name_of(column: Any) -> str:
    return " x ".join(map(str, column)) if isinstance(column, list) else str(column)


def axis(options: dict[str, Any], form: str, of: str) -> str:
    """The quantity, with its variables."""
    name, treatment, outcome = quantity(options, form, of), options["treatment"], options["outcome"]
    outcome = listing(map(str, outcome)) if isinstance(outcome, list) else outcome
    if of == "first_stage":
        return f"{name}: {treatment or 'exposure'}"
    if options["method"] not in _METHODS or (of == "reduced_form" and form == "ratio"):
        return f"{name}: {outcome}"
    return f"{name} on {outcome}" if treatment is None else f"{name} of {treatment} on {outcome}"
