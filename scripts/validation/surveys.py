"""Simulated surveys of states: with group effects, regions without controls, or two samples."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from states import DRIFT, EFFECT, FIRST_COHORT, PERIODS, persistent_shocks

TIME = np.arange(1, PERIODS + 1)
REGIONS = 4
STEEP_DRIFT = 4 * DRIFT  # two leads on small samples would hardly ever show the usual one


@dataclass(frozen=True)
class Survey:
    exposed: tuple[int, ...]  # states in each cohort
    controls: int
    option: str  # "absorb", "overlap" or "treatment_data"
    shifting: float = 0.0  # how fast the exposed states with high levels grow in the sample
    gaps: bool = False  # whether some states miss some periods
    control: str = "never"

    overall = "pooled"

    def __str__(self) -> str:
        traits = {
            "shares shift": self.shifting > 0,
            "gaps": self.gaps,
            "not-yet controls": self.control == "notyet",
        }
        variation = ", ".join([f"`{self.option}`", *(name for name, on in traits.items() if on)])
        return f"{','.join(map(str, self.exposed))} / {self.controls}; {variation}"

    @property
    def call(self) -> dict[str, Any]:
        call: dict[str, Any] = {"placebo": True, "horizon": (-3, 2), "cluster": "state"}
        call |= {"covariates": ["x"], "control": self.control}
        if self.option == "absorb":
            return call | {"absorb": "state"}
        if self.option == "overlap":
            return call | {"overlap": "drop", "covariates": "x + C(region)", "unit": "unit"}
        return call | {"treatment_data": "the same"}

    def draw(self, seed: int, drift: bool = False) -> pd.DataFrame:
        fixed, rng = np.random.default_rng(2026), np.random.default_rng(seed)
        starts = [*range(FIRST_COHORT, FIRST_COHORT + len(self.exposed)), 0]
        cohort = np.repeat(starts, [*self.exposed, self.controls])
        count, panel = len(cohort), self.option == "overlap"
        level = fixed.standard_normal(count)
        # The last region has no controls.
        region = np.arange(count) % np.where(cohort > 0, REGIONS, REGIONS - 1)

        size = 20 * (0.6 + 0.4 * fixed.lognormal(0, 1, (count, 1))) * np.ones(PERIODS)
        size *= np.exp(self.shifting * ((cohort > 0) * level)[:, None] * (TIME - FIRST_COHORT))
        if panel:
            people = np.arange(count).repeat(np.ceil(size[:, 0] / 2).astype(int))
            unit, period = np.divmod(np.arange(len(people) * PERIODS), PERIODS)
            state = people[unit]
        else:
            sizes = (2 + rng.poisson(size)) * (fixed.random(size.shape) >= 0.15 * self.gaps)
            state, period = np.divmod(np.arange(size.size).repeat(sizes.ravel()), PERIODS)
            unit = np.arange(len(state))

        time, exposed = TIME[period], cohort[state] > 0
        x = rng.standard_normal(unit.max() + 1)[unit] + 0.3 * exposed
        confounder, other = (persistent_shocks(rng, count)[state, period] for _ in range(2))
        rate = 0.3 + 0.4 * exposed * (time >= cohort[state]) + 0.02 * (confounder + other)
        treatment = 1.0 * (rng.random(len(state)) < rate)
        trend = 0.5 * x + drift * STEEP_DRIFT * exposed + panel * region[state]
        noise = confounder + trend * time + 4 * rng.standard_normal(len(state))
        outcome = EFFECT * treatment + 0.1 * noise + (self.option == "absorb") * level[state]
        if self.option == "treatment_data":  # two thirds are asked the outcome, and the rest not
            asked = unit % 3 > 0
            outcome, treatment = (
                np.where(asked, outcome, np.nan),
                np.where(asked, np.nan, treatment),
            )
        columns = {"unit": unit, "state": state, "region": region[state], "cohort": cohort[state]}
        return pd.DataFrame(
            columns | {"time": time, "x": x, "treatment": treatment, "outcome": outcome}
        )
