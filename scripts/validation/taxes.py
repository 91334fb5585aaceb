"""Simulated studies of an instrument that is a dose, that keeps moving, or that switches off."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from states import DRIFT, EFFECT, FIRST_COHORT, PERIODS, persistent_shocks

TIME = np.arange(1, PERIODS + 1)


@dataclass(frozen=True)
class Tax:
    states: int
    path: str  # "dose", "dose or none", "steps" or "on and off"
    control: str
    moves: str | None = None
    people: int = 0  # in the median state and period, as cross-sections; 0: a row is a state
    confounded: bool = False  # whether states with a high tax have their own trend, and raise it

    overall = "pooled"

    def __str__(self) -> str:
        choices = [f"`{choice}`" for choice in (self.moves, self.control) if choice]
        if self.people:
            choices.append("people")
        return f"{self.states} states; {', '.join([self.path, *choices])}"

    @property
    def call(self) -> dict[str, Any]:
        call = {"instrument": "tax", "cohort": None, "moves": self.moves, "control": self.control}
        call |= {"instrument_by": "state"} if self.people else {"unit": "state"}
        return call | {"placebo": True, "horizon": (-3, 2)}

    def _paths(self, rng: np.random.Generator) -> np.ndarray:
        """The doses are new in every draw. Who moves when is not, so that the cells stay."""
        fixed, shape = np.random.default_rng(2026), (self.states, PERIODS)
        state = np.arange(self.states)[:, None]
        if self.path.startswith("dose"):
            untouched = 3 * self.states // 8 if self.path == "dose or none" else 0
            return rng.lognormal(0, 1, state.shape) * (state >= untouched) * (TIME >= FIRST_COHORT)
        if self.path == "on and off":
            start = fixed.choice([4, 5], state.shape)
            end = start + fixed.choice([2, 3, PERIODS], state.shape)
            return 1.0 * (state >= self.states // 3) * (start <= TIME) * (end > TIME)
        level = fixed.normal(6, 1.5, state.shape)
        chance = 0.2 + self.confounded * 0.1 * np.sign(level - 6)
        steps = fixed.choice([-1, 1, 1, 1], shape) * fixed.lognormal(0, 0.4, shape)
        return level + (steps * (fixed.random(shape) < chance) * (TIME > 1)).cumsum(1)

    def draw(self, seed: int, drift: bool = False) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        tax = self._paths(rng)
        confounder, other = (persistent_shocks(rng, self.states) for _ in range(2))
        treatment = 0.4 * tax + 0.02 * (confounder + other)
        trend = drift * DRIFT * (tax.mean(1) - tax[:, 0]) * 2 + self.confounded * 0.2 * tax[:, 0]
        outcome = EFFECT * treatment + 0.1 * (confounder + trend[:, None] * TIME)
        outcome += rng.standard_normal((self.states, 1)) + TIME / 5

        population = np.random.default_rng(2026).lognormal(0, 1, self.states)
        sizes = np.ones(tax.shape, int)
        if self.people:
            sizes += rng.poisson(self.people * (0.6 + 0.4 * population[:, None]), tax.shape)
        state, period = np.divmod(np.arange(tax.size).repeat(sizes.ravel()), PERIODS)
        columns = {"tax": tax, "treatment": treatment, "outcome": outcome}
        data = pd.DataFrame({name: values[state, period] for name, values in columns.items()})
        data["outcome"] += bool(self.people) * 0.4 * rng.standard_normal(len(data))
        return data.assign(state=state, time=TIME[period])
