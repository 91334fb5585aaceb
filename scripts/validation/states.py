"""Simulated studies of a policy that varies between states, for coverage.py."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

EFFECT = 1.0
PERIODS, FIRST_COHORT = 10, 6
PERSISTENCE = 0.7  # of a state's shocks, which have variance 1
DRIFT = 0.3  # a period, among the exposed, when power is measured


@dataclass(frozen=True)
class Scenario:
    exposed: tuple[int, ...]  # states in each cohort
    controls: int
    variation: str = ""
    weights: bool = False  # lognormal populations
    precision: bool = False  # whether a small population is noisier
    covariate: bool = False  # which has a trend of its own, and is higher among the exposed
    people: int = 0  # in the median state and period; 0: a row is a state
    follow: bool = False  # whether the people are a panel
    spanning: int = 0  # so many states, each of which holds every cohort
    take_up: float = 0.4
    one_sided: bool = False
    exposed_noise: float = 1.0
    tails: int = 0  # the df of Student's shocks; 0: normal
    left: int = 0  # so many of each cohort's states reach the last period; 0: all of them
    dropout: float = 0.0  # the most of a state's people who leave a panel in each period
    rotating: bool = False  # whether the states are survey areas, drawn anew in each period
    options: dict[str, Any] = field(default_factory=dict)

    overall = "dynamic"  # the aggregate whose overall effect is checked

    def __str__(self) -> str:
        design = self.spanning or f"{','.join(map(str, self.exposed))} / {self.controls}"
        return f"{design}{'; ' * bool(self.variation)}{self.variation}"

    @property
    def call(self) -> dict[str, Any]:
        call: dict[str, Any] = {"placebo": True, "cluster": "state", **self.options}
        call["unit"] = "unit" if self.follow or not self.people else None
        call["weights"] = "population" if self.weights else None
        return call | {"covariates": ["x"] if self.covariate else None}

    def draw(self, seed: int, drift: bool = False) -> pd.DataFrame:
        """The states' sizes and covariate are the same in every draw, and the noise is new."""
        fixed, rng = np.random.default_rng(2026), np.random.default_rng(seed)
        starts = [*range(FIRST_COHORT, FIRST_COHORT + len(self.exposed)), 0]
        cohorts = np.tile(np.repeat(starts, [*self.exposed, self.controls]), self.spanning or 1)
        count = len(cohorts)
        states = np.arange(count) // (count // self.spanning if self.spanning else 1)
        population = fixed.lognormal(0, 1, count)
        sizes = np.ceil(self.people * (0.6 + 0.4 * population)).astype(int).clip(1)
        group = np.repeat(np.arange(count), sizes)
        x = fixed.standard_normal(len(group)) + 0.3 * (cohorts[group] > 0)
        time, cohort = np.arange(1, PERIODS + 1), cohorts[group, None]

        def shocks() -> np.ndarray:
            paths = self._paths(rng, count)
            if self.spanning:
                paths = (paths + self._paths(rng, self.spanning)[states]) / 2**0.5
            scale = np.sqrt(0.3 + 0.7 / population) if self.precision else 1.0
            return (paths * (scale * np.where(cohorts > 0, self.exposed_noise, 1.0))[:, None])[
                group
            ]

        on = (cohort > 0) & (time >= cohort)
        confounder = shocks()
        rate = 0.3 + self.take_up * on + 0.02 * (confounder + shocks())
        rate = rate * on if self.one_sided else rate
        treatment = (rng.random(rate.shape) < rate).astype(float) if self.people else rate
        noise = confounder + (4 * rng.standard_normal(rate.shape) if self.people else 0)
        noise += self.covariate * 0.5 * x[:, None] * time + drift * DRIFT * (cohort > 0) * time
        level = rng.standard_normal(states.max() + 1)[states[group], None]
        level = time / 5 + (0 if self.rotating else level)
        columns = {
            "unit": np.arange(len(group))[:, None],
            "state": states[group, None],
            "time": time,
            "cohort": cohort,
            "population": population[group, None],
            "x": x[:, None],
            "treatment": treatment,
            "outcome": EFFECT * treatment + 0.1 * (level + noise),
        }
        if self.rotating:
            columns["state"] = columns["state"] * PERIODS + time
        seen = np.broadcast_to(self._seen(fixed, cohorts, group), rate.shape)
        return pd.DataFrame({n: np.broadcast_to(v, rate.shape)[seen] for n, v in columns.items()})

    def _seen(self, rng: np.random.Generator, cohorts: np.ndarray, group: np.ndarray) -> np.ndarray:
        """Who is still in the study in each period. Leaving has nothing to do with outcomes."""
        seen = np.ones((len(cohorts), PERIODS), bool)
        for start, count in enumerate(self.exposed if self.left else (), FIRST_COHORT):
            staying = np.geomspace(count, self.left, PERIODS - start + 2).round()[1:]
            seen[cohorts == start, start - 1 :] = np.arange(count)[:, None] < staying
        rate = rng.uniform(0, self.dropout, len(cohorts))[group, None]
        return seen[group] & (rng.random((len(group), 1)) < (1 - rate) ** np.arange(PERIODS))

    def _paths(self, rng: np.random.Generator, count: int) -> np.ndarray:
        paths = rng.standard_normal((count, PERIODS))
        if self.tails:
            paths = rng.standard_t(self.tails, paths.shape) * (1 - 2 / self.tails) ** 0.5
        for t in () if self.rotating else range(1, PERIODS):
            paths[:, t] = PERSISTENCE * paths[:, t - 1] + (1 - PERSISTENCE**2) ** 0.5 * paths[:, t]
        return paths


def persistent_shocks(rng: np.random.Generator, count: int) -> np.ndarray:
    """So many states' autoregressive shocks, over all periods."""
    return Scenario((), count)._paths(rng, count)
