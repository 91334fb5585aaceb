"""Studies with a known truth in which a referee's question matters, for coverage.py."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from states import EFFECT, Scenario
from surveys import Survey
from taxes import Tax

import jidid
from jidid.analyses import rebase as rebasing

Sets = dict[str, pd.Series]  # the plain estimate's and the answer's
EVENT_TIME, JUMP, BEND, SLOPE, SHIFT = 2, 0.4, 0.02, 0.3, 0.6


@dataclass(frozen=True)
class Case:
    question: str
    design: str
    draw: Callable[[int], pd.DataFrame]
    call: dict[str, Any]
    answer: Callable[[pd.DataFrame, dict[str, Any]], Sets]
    truth: float = EFFECT

    def __str__(self) -> str:
        return f"{self.question}; {self.design}"

    def run(self, seed: int) -> dict[str, tuple[bool, float]]:
        """Whether each set holds the truth, and its width."""
        roles = ("outcome", "treatment", "time", "cohort")
        found = self.answer(self.draw(seed), dict(zip(roles, roles, strict=True)) | self.call)
        return {name: _judged(each, self.truth) for name, each in found.items()}


def _judged(row: pd.Series, truth: float) -> tuple[bool, float]:
    low, high = (row[end] if end in row else row[f"ci_{end}"] for end in ("low", "high"))
    rays = row.get("shape") == "rays"
    return (low <= truth <= high) != rays, np.inf if rays else high - low


def _pooled(fit: jidid.Fit) -> pd.Series:
    return fit.aggregate("pooled").to_frame().iloc[0]


def bent(scenario: Scenario, seed: int) -> pd.DataFrame:
    data = scenario.draw(seed)
    return data.assign(
        outcome=data["outcome"] + BEND / 2 * (data["cohort"] > 0) * data["time"] ** 2
    )


def kinked(scenario: Scenario, seed: int) -> pd.DataFrame:
    """The bias jumps before the base period, and grows by half of that in each period after it."""
    data = scenario.draw(seed)
    since = (data["time"] - data["cohort"] + 1).where(data["cohort"] > 0, 0)
    return data.assign(outcome=data["outcome"] + JUMP * (since.clip(0) / 2 - (since < 0)))


def jittered(scenario: Scenario, seed: int) -> pd.DataFrame:
    """With measurement error, which makes any one base period noisy."""
    data = scenario.draw(seed)
    noise = np.random.default_rng([seed, 1]).normal(0, 0.15, len(data))
    return data.assign(outcome=data["outcome"] + noise)


def sloped(scenario: Scenario, seed: int) -> pd.DataFrame:
    data = scenario.draw(seed)
    if scenario.people and not scenario.follow:  # each wave meets other people
        data = data.sample(frac=0.5, random_state=seed)
    outcome = data["outcome"] + SLOPE * data["x"] * data["treatment"]
    return data.assign(outcome=outcome, high=data["x"] > data["x"].median())


def shifting(rows: int, states: int, seed: int) -> pd.DataFrame:
    """The effect is 1 + x, and x rises among the exposed between the two waves."""
    rng = np.random.default_rng(seed)
    state, later = rng.integers(states, size=rows), rng.integers(2, size=rows)
    exposed = state < states / 3
    x = rng.standard_normal(rows) + SHIFT * exposed * later
    treatment = exposed * later * (rng.random(rows) < 0.6)
    noise = rng.normal(0, 0.1, (states, 2))[state, later] + rng.standard_normal(rows)
    outcome = x * (1 + later) + (1 + x) * treatment + noise
    columns = {"outcome": outcome, "treatment": treatment, "x": x, "state": state}
    return pd.DataFrame(columns | {"time": 1 + later, "cohort": 2 * exposed})


def sensitivity(restriction: str, bound: float, data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    study = jidid.estimate(data, **call).aggregate("dynamic")
    answer = study.sensitivity(restriction, bound, EVENT_TIME).to_frame().iloc[0]
    return {"plain": study.anderson_rubin().iloc[EVENT_TIME], "answer": answer}


def rebase(how: str, data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    rebasing.MOST_LOAD = 0.99  # to show what the limit guards against
    fit = jidid.estimate(data, **call)
    return {"plain": _pooled(fit), "answer": _pooled(fit.rebase(how))}


def slope(data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    """The plain way splits the sample at the median."""
    answer = jidid.estimate(data, **call).heterogeneity("x").to_frame().iloc[1]
    halves = jidid.estimate(data, **call, by="high").difference(True, False)
    gap = np.ptp(data.groupby("high")["x"].mean())
    return {"plain": _pooled(halves)[["ci_low", "ci_high"]] / gap, "answer": answer}


def composition(data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    kinds = {"plain": "stable", "answer": "changing"}
    return {
        name: _pooled(jidid.estimate(data, **call, composition=kind))
        for name, kind in kinds.items()
    }


def group_effects(data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    plain, absorbed = (jidid.estimate(data, **call | each) for each in ({"absorb": None}, {}))
    return {"plain": _pooled(plain), "answer": _pooled(absorbed)}


def beside_twfe(data: pd.DataFrame, call: dict[str, Any]) -> Sets:
    fit = jidid.estimate(data, **call)
    return {"plain": fit.twfe().to_frame().iloc[0], "answer": _pooled(fit)}


def _cases() -> list[Case]:
    lopsided, few, many = Scenario((22, 3, 2, 1, 2), 16), Scenario((5,), 5), Scenario((100,), 100)
    weak = replace(lopsided, variation="weak first stage", take_up=0.03)
    cases = []

    def add(
        title: str,
        scenario: Scenario,
        draw: Any,
        answer: Any,
        truth: float = EFFECT,
        **options: Any,
    ) -> None:
        call = scenario.call | options
        cases.append(Case(title, str(scenario), partial(draw, scenario), call, answer, truth))

    drifting = partial(Scenario.draw, drift=True)
    for each in (lopsided, few, many, weak):
        add("Relative, at the true ratio", each, kinked, partial(sensitivity, "relative", 0.5))
        add("Smoothness, at the true bend", each, bent, partial(sensitivity, "smoothness", BEND))
    add(
        "Smoothness 0; the exposed drift", lopsided, drifting, partial(sensitivity, "smoothness", 0)
    )
    for each in (lopsided, few):
        add("Rebase, trend; the exposed drift", each, drifting, partial(rebase, "trend"))
        add("Rebase, mean; noisy periods", each, jittered, partial(rebase, "mean"))
    for size, inference in (
        (400, "auto"),
        (80, "auto"),
        (80, "asymptotic"),
        (32, "asymptotic"),
        (16, "asymptotic"),
    ):
        title = f"Rebase, efficient; {size // 8} clusters to a placebo; {inference}"
        add(
            title,
            Scenario((size,), size),
            jittered,
            partial(rebase, "efficient"),
            inference=inference,
        )
    people = replace(lopsided, covariate=True, people=20)
    for each in (
        replace(people, variation="people, panel", follow=True),
        replace(people, variation="people, cross-sections"),
        Scenario((22,), 24, "x is a state's", covariate=True),
        Scenario((1, 13, 4, 2, 1), 29, "x is a state's", covariate=True),
    ):
        add("Heterogeneity, slope", each, sloped, slope, SLOPE)
    for rows, states in ((2_000, 2_000), (10_000, 18)):
        design, draw = f"{rows:,} rows in {states:,} clusters", partial(shifting, rows, states)
        call = {"covariates": ["x"], "cluster": "state"}
        cases.append(Case("Changing composition", design, draw, call, composition, 1 + SHIFT))
    survey = Survey((30, 10), 30, "absorb", shifting=0.3)
    call = survey.call | {"placebo": False}
    cases.append(Case("Group effects", str(survey), survey.draw, call, group_effects))
    for confounded, title in ((False, "parallel trends"), (True, "trends go with the tax's level")):
        tax = Tax(48, "steps", "notyet", "first", confounded=confounded)
        call = tax.call | {"placebo": False}
        cases.append(Case(f"Moves beside TWFE; {title}", str(tax), tax.draw, call, beside_twfe))
    return cases


CASES = _cases()
