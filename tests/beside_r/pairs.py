"""jidid's numbers beside those that record.R took from R's packages, on the tables it simulated.

Each comparison gives a frame with `estimate` and `se`, and R's `estimate_in_r` and `se_in_r`.
The tests assert that they agree, and scripts/validation/r_packages.py says how closely.
"""

from functools import cache
from pathlib import Path

import pandas as pd
from common import fit

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv", index_col="case")
RECORDED = pd.read_csv(HERE / "recorded.csv")
PANEL = pd.read_csv(HERE / "panel.csv")
TABLES = {
    "panel": PANEL,
    "gaps": PANEL.query("kept == 1"),
    "cross": pd.read_csv(HERE / "cross.csv"),
}
# These standard errors of DRDID's are not its estimate's derivative. "cross numerical" has that.
OTHER_ERRORS = "cross-dr"
# did's pretest has the anticipation cells too, and rests on its standard errors.
SAME_PRETEST = CASES.query("anticipation == 0").index.drop(OTHER_ERRORS)
DRDID_CALLS = {
    "improved": ("panel", {"method": "improved"}),
    "ipw": ("panel", {"method": "ipw"}),
    "cross numerical": ("cross", {"unit": None}),
}


def recorded(case, what):
    rows = RECORDED[(RECORDED["case"] == case) & (RECORDED["what"] == what)]
    assert len(rows)
    return rows


def as_in_r(data, **options):
    return fit(data, **{"treatment": None, "inference": "asymptotic"} | options)


@cache
def like_did(name):
    """The call that docs/migrating.md gives for a call of att_gt."""
    case = CASES.loc[name]
    options = {"unbalanced": "pooled" if case["allow_unbalanced_panel"] else "complete"}
    return as_in_r(
        TABLES[case["table"]],
        covariates=["x", "z"] if case["covariates"] else None,
        method={"ipw": "std_ipw"}.get(case["est_method"], case["est_method"]),
        control=case["control_group"].removesuffix("treated"),
        weights="w" if case["weights"] else None,
        anticipation=int(case["anticipation"]),
        base_period=case["base_period"],
        placebo=True,
        **({"unit": None} if case["table"] == "cross" else options),
    )


def _beside(theirs, estimates, errors=None):
    assert len(theirs) == len(estimates)
    pairs = {"estimate": list(estimates), "estimate_in_r": list(theirs["estimate"])}
    if errors is not None:
        pairs |= {"se": list(errors), "se_in_r": list(theirs["se"])}
    return pd.DataFrame(pairs)


def _listed(name, what):
    # did lists the universal base period as a zero without a standard error.
    return recorded(name, what).dropna(subset="se")


def did_cells(name):
    ours, theirs = like_did(name).to_frame(), _listed(name, "cells")
    assert (ours[["cohort", "time"]].to_numpy() == theirs[["first", "second"]].to_numpy()).all()
    return _beside(theirs, ours["reduced_form"], ours["reduced_form_se"])


def did_aggregates(name):
    result = like_did(name)
    overall = {kind: result.aggregate(kind) for kind in ("simple", "group", "calendar", "dynamic")}
    overall["balanced"] = result.aggregate(balance=1)
    rows = {kind: overall[kind] for kind in ("group", "calendar")}
    rows["dynamic"] = result.aggregate("dynamic", of="reduced_form")
    rows["balanced"] = result.aggregate(of="reduced_form", balance=1)
    pairs = [
        _beside(recorded(name, f"{what} overall"), [each.overall.estimate], [each.overall.se])
        for what, each in overall.items()
    ]
    for what, each in rows.items():
        ours, theirs = each.to_frame(), _listed(name, what)
        assert ours.iloc[:, 0].tolist() == theirs["first"].tolist()
        pairs.append(_beside(theirs, ours["estimate"], ours["se"]))
    return pd.concat(pairs)


def did_pretest(name):
    statistic = like_did(name).pretest().loc["reduced_form", "statistic"]
    return _beside(recorded(name, "pretest"), [statistic])


def drdid(what):
    table, options = DRDID_CALLS[what]
    cell = as_in_r(TABLES[table], **options).to_frame().query("cohort == 3 and time == 3")
    return _beside(recorded("DRDID", what), cell["estimate"], cell["se"])


def fixest(table, what):
    """`what` is "twfe", or "iv" for the regression with an instrument."""
    options = {"treatment": "treatment" if what == "iv" else None, "covariates": None}
    unit = None if table == "cross" else "unit"
    found = as_in_r(TABLES[table], weights="w", unit=unit, **options).twfe()
    return _beside(recorded(f"fixest {table}", what), [found.estimate], [found.se])


def bacondecomp(what):
    """`what` is each comparison's "estimate" or its "weight"."""
    ours = as_in_r(PANEL, covariates=None).twfe().decomposition
    control = ours["control"].where(ours["kind"] != "never exposed", 0)
    by_pair = dict(zip(zip(ours["exposed"], control, strict=True), ours[what], strict=True))
    theirs = recorded("bacondecomp", what)
    pairs = list(zip(theirs["first"], theirs["second"], strict=True))
    assert set(pairs) == set(by_pair)
    return _beside(theirs, [by_pair[pair] for pair in pairs])
