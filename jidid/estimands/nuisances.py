"""Nuisances as an estimand declares them, and as its formula turns out to use them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from jidid.estimands.groups import CONTROL, EXPOSED, Group
from jidid.nuisance.families import FAMILIES, Family
from jidid.nuisance.learners import Model


@dataclass(frozen=True)
class Propensity:
    """The probability of being in `of`, given the covariates and being in `of` or `against`.

    `model` is "logit", "tilting" or a learner. None takes the call's `propensity_model`.
    """

    of: Group = EXPOSED
    against: Group = CONTROL
    model: Any = None


@dataclass(frozen=True)
class Regression:
    """A variable's mean given the covariates, in whichever groups the formula asks for.

    `model` is "linear", "logit", "poisson" or a learner. None takes the call's `treatment_model`
    for the treatment, and its `outcome_model` for anything else. With `weighted_by`, the fits on
    that propensity's `against` group are weighted by its odds.

    `where` names a 0/1 variable, and each period's fit then takes the rows in which that is 1. To
    model one variable in several sets of rows, declare each, and pass `where` to `cell.predict`.
    """

    variable: str
    model: Any = None
    weighted_by: Propensity | None = None
    where: str | None = None


@dataclass(frozen=True)
class Nuisance:
    """One model that a formula uses in every cell."""

    model: Model
    among: Group
    variable: str | None = None  # None: a propensity, of `of` against `among`
    period: str | None = None  # a panel's response: "now", "base" or "change"
    of: Group | None = None  # with a variable: both groups are fitted, and it is 0 in `among`
    weighted_by: Nuisance | None = None
    where: str | None = None  # a 0/1 variable, in the response's period, that picks the fit's rows
    # Any predictions would leave the formula consistent, so it may meet covariates it has not seen.
    optional: bool = field(default=False, compare=False)

    @property
    def family(self) -> Family:
        """Turns the index into a prediction. A learner's index is a mean, or log odds."""
        if isinstance(self.model, Family):
            return self.model
        return FAMILIES["logit" if self.variable is None else "linear"]

    @property
    def sample(self) -> str:
        """Whom it is fitted on, in words."""
        return str(self.among) + (f" for whom {self.where} is 1" if self.where else "")

    def renamed(self, names: Mapping[Any, str]) -> Nuisance:
        return replace(self, variable=names.get(self.variable), where=names.get(self.where))

    def __str__(self) -> str:
        if self.variable is None:
            usual = (self.of, self.among) == (EXPOSED, CONTROL)
            return "propensity" if usual else f"propensity of {self.of} against {self.among}"
        if self.of is not None:
            return str(self.variable)
        period = {"now": " now", "base": " at base", "change": " change", None: ""}[self.period]
        return f"{self.variable}{period} among {self.sample}"
