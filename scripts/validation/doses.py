"""Simulated studies of a skewed dose that varies between states, under a user's own estimand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from states import DRIFT, EFFECT, FIRST_COHORT, PERIODS, PERSISTENCE

import jidid
from jidid.estimands import EVERYONE, EXPOSED, Cell, Ratio, Regression


class PartiallyLinearSlope(jidid.Estimand):
    """E[(z - pi(X)) (change - m(X))] / E[(z - pi(X))^2], for the outcome and the treatment."""

    columns = ("dose",)

    def __init__(self, *, with_controls: bool) -> None:
        self.among = EVERYONE if with_controls else EXPOSED

    def nuisances(self) -> list[Regression]:
        return [Regression("dose"), Regression("outcome"), Regression("treatment")]

    def formula(self, cell: Cell) -> Ratio:
        z = cell.value("dose", "now") - cell.predict("dose", "now", self.among)

        def slope(variable: str) -> Any:
            residual = cell.change(variable) - cell.predicted_change(variable, self.among)
            return cell.mean(z * residual, among=self.among) / cell.mean(z * z, among=self.among)

        return Ratio(slope("outcome"), slope("treatment"))


@dataclass(frozen=True)
class Dose:
    exposed: tuple[int, ...]  # states in each cohort, with lognormal doses
    controls: int  # states with no dose
    covariate: bool = False  # which goes with the dose, and has a trend of its own
    people: int = 0  # in the median state, followed as a panel; 0: a row is a state
    unequal_effects: bool = False  # which make the noise grow with the dose

    overall = "pooled"

    def __str__(self) -> str:
        traits = [name for name in ("covariate", "people", "unequal_effects") if vars(self)[name]]
        variation = ", ".join(["skewed dose", *traits]).replace("_", " ")
        return f"{','.join(map(str, self.exposed))} / {self.controls}; {variation}"

    @property
    def call(self) -> dict[str, Any]:
        return {
            "unit": "unit",
            "cluster": "state",
            "placebo": True,
            "method": PartiallyLinearSlope(with_controls=self.controls > 0),
            "covariates": ["x"] if self.covariate else None,
        }

    def draw(self, seed: int, drift: bool = False) -> pd.DataFrame:
        """The doses are new in every draw, so that some draws have one state far out."""
        rng, time = np.random.default_rng(seed), np.arange(1, PERIODS + 1)
        starts = [*range(FIRST_COHORT, FIRST_COHORT + len(self.exposed)), 0]
        # A study needs a control, even if the formula ignores it.
        cohort = np.repeat(starts, [*self.exposed, max(self.controls, 1)])[:, None]
        count = len(cohort)
        log_dose = rng.standard_normal((count, 1))
        dose = np.exp(log_dose) * (cohort > 0)
        x = 0.5 * log_dose + rng.standard_normal((count, 1))
        shocks = rng.standard_normal((2, count, PERIODS))
        for t in range(1, PERIODS):
            shocks[..., t] *= (1 - PERSISTENCE**2) ** 0.5
            shocks[..., t] += PERSISTENCE * shocks[..., t - 1]

        moved = 0.4 * dose * (time >= cohort)
        treatment = moved + 0.02 * shocks.sum(0)
        noise = shocks[0] + self.covariate * 0.5 * x * time + drift * DRIFT * dose * time
        outcome = EFFECT * treatment + 0.1 * noise
        if self.unequal_effects:
            outcome += 0.1 * rng.standard_normal((count, 1)) * moved

        population = np.random.default_rng(2026).lognormal(0, 1, count)
        sizes = np.ceil(self.people * (0.6 + 0.4 * population)).astype(int).clip(1)
        state = np.repeat(np.arange(count), sizes)
        shape = len(state), PERIODS
        columns = {
            "unit": np.arange(len(state))[:, None],
            "state": state[:, None],
            "time": time,
            "cohort": cohort[state],
            "dose": dose[state],
            "x": x[state],
            "treatment": treatment[state],
            "outcome": outcome[state] + (0.4 * rng.standard_normal(shape) if self.people else 0),
        }
        return pd.DataFrame({n: np.broadcast_to(v, shape).ravel() for n, v in columns.items()})
