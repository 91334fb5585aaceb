"""The designs that coverage.py draws. To add one, append it to DESIGNS."""

from dataclasses import replace
from typing import Any, Protocol

import pandas as pd
from doses import Dose
from states import Scenario
from surveys import Survey
from taxes import Tax


class Design(Protocol):
    """A simulated study whose ratio is `states.EFFECT`. Its `str` is its title in the table."""

    @property
    def call(self) -> dict[str, Any]:
        """The options of `estimate`, with placebos. Columns are named after their roles."""

    @property
    def overall(self) -> str:
        """The kind of aggregate whose overall effect is checked."""

    def draw(self, seed: int, drift: bool = False) -> pd.DataFrame:
        """One table. With `drift`, trends are not parallel, and the pretest should reject."""


LAYOUTS = [
    Scenario((22, 3, 2, 1, 2), 16),
    Scenario((1, 13, 4, 2, 1), 29),
    Scenario((5,), 5),
    Scenario((40,) * 5, 60),
]
VARIATIONS: dict[str, dict[str, Any]] = {
    "": {},
    "weights": {"weights": True},
    "covariate": {"covariate": True},
    "not-yet controls": {"options": {"control": "notyet"}},
    "people": {"people": 50},
}
FURTHER: dict[str, dict[str, Any]] = {
    "weights as precision": {"weights": True, "precision": True},
    "weak first stage": {"take_up": 0.03},
    "one-sided take-up": {"one_sided": True},
    "people, panel, covariate": {"people": 10, "covariate": True, "follow": True},
    "exposed twice as noisy": {"exposed_noise": 2.0},
    "heavy tails": {"tails": 3},
}
DESIGNS: list[Design] = [
    *(
        replace(design, variation=name, **changes)
        for design in LAYOUTS
        for name, changes in VARIATIONS.items()
        if name != "not-yet controls"
        or len(design.exposed) > 1  # with one cohort, they are the same
    ),
    *(replace(LAYOUTS[0], variation=name, **changes) for name, changes in FURTHER.items()),
    Scenario((15, 10), 20, "`dml`, covariate", covariate=True, options={"method": "dml"}),
    Scenario((1, 1), 1, "states span the cohorts", people=20, spanning=12),
    Scenario((300,), 300, "attrition to three", left=3),
    Scenario((30, 10), 30, "attrition to one", left=1),
    replace(LAYOUTS[0], variation="attrition of people", people=100, follow=True, dropout=0.25),
    Scenario((25,), 25, "rotating areas", people=10, rotating=True),
    Scenario((4, 2), 8, "rotating areas", people=50, rotating=True),
    Dose((30,), 0),
    Dose((48,), 2, covariate=True),
    Dose((15, 10), 15, people=20),
    Dose((25,), 15, unequal_effects=True),
    Tax(40, "dose", "dose"),
    Tax(40, "dose or none", "never"),
    Tax(40, "dose or none", "dose"),
    Tax(48, "steps", "notyet", "all"),
    Tax(48, "steps", "notyet", "first"),
    Tax(48, "steps", "dose", "all"),
    Tax(36, "on and off", "notyet", "all"),
    Tax(40, "dose", "dose", people=20),
    Tax(48, "steps", "notyet", "all", people=20),
    Survey((15, 5), 15, "absorb"),
    Survey((15, 5), 15, "absorb", shifting=0.1, gaps=True),
    Survey((16, 8), 18, "overlap"),
    Survey((16, 8), 18, "overlap", control="notyet"),
    Survey((15, 5), 15, "treatment_data"),
]
