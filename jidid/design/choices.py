"""The choices that shape a design, in the groups in which they are used."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jidid.design.columns.syntax import same_period_columns
from jidid.errors import InputError, show
from jidid.estimands.estimand import Estimand
from jidid.reading.headers import find_header


class Names(NamedTuple):
    """The column that has each role, or None."""

    outcome: Any
    treatment: Any
    time: Any
    cohort: Any
    instrument: Any
    instrument_by: Any
    unit: Any
    weights: Any
    cluster: Any
    by: Any
    folds: Any
    strata: Any
    absorb: Any
    start: Any  # if given, `cohort` names the exposed: one date, or a date for each value
    other_outcomes: Sequence[Any]  # on the same rows
    further: Sequence[Any]  # an estimand's own columns
    panel: bool  # False if a unit's rows are pooled as cross-sections

    @property
    def outcomes(self) -> list[Any]:
        return [self.outcome, *self.other_outcomes]

    @property
    def outcome_positions(self) -> list[int]:
        """Among a batch's variables: the first outcome, any treatment, and then the others."""
        after = 1 + (self.treatment is not None)
        return [0, *range(after, after + len(self.other_outcomes))]

    def outcome_of(self, component: Any, components: int) -> Any:
        """A design's components go outcome by outcome."""
        return component * len(self.outcomes) // components

    def of_variables(self, component: int, components: int) -> dict[str, Any]:
        outcome = self.outcomes[self.outcome_of(component, components)]
        return {"outcome": outcome, "treatment": self.treatment}

    def by_role(self) -> dict[str, Any]:
        named = dict(zip(self._fields[: self._fields.index("start")], self, strict=False))
        named |= {f"outcome[{i}]": name for i, name in enumerate(self.other_outcomes, 1)}
        named |= {f"columns[{i}]": name for i, name in enumerate(self.further)}
        return {role: name for role, name in named.items() if name is not None}

    def needed(self, covariates: Sequence[Any], available: Sequence[Any]) -> list[Any]:
        named = [*self.by_role().items(), *(("covariates", name) for name in covariates)]
        for role, name in named:
            find_header(
                "exposed" if role == "cohort" and self.start is not None else role, name, available
            )
        adjusted = [
            find_header("covariates", name, available)
            for covariate in covariates
            for name in same_period_columns(covariate, available)
        ]
        for role, name in named:
            is_response = role.startswith(("outcome", "treatment"))
            if is_response and find_header(role, name, available) in adjusted:
                raise InputError(
                    f"The {role} {show(name)} is among the covariates. To adjust for its earlier "
                    f"value in a panel, write lag({name}), or put that in a column of its own."
                )
        return list(dict.fromkeys(name for _, name in named))


class Rules(NamedTuple):
    """Which cells there are, and which units they take. See `estimate`."""

    control: str
    placebo: bool
    base_period: str
    anticipation: int
    horizon: tuple[float | None, float | None] | None
    unbalanced: str
    moves: str | None
    overlap: str


class Folding(NamedTuple):
    folds: int  # to draw; 1 if there are none, or if a column gives them
    repeats: int
    seed: int


class Method(NamedTuple):
    """An estimand, and how its nuisances are fitted."""

    estimand: Estimand
    preset: str | None
    models: dict[str, Any]  # by option
    trim: float | None
    cross_fitted: bool
    fits_count: bool  # whether the influence includes the effect of fitting the nuisances
    seed: int

    def __repr__(self) -> str:
        return repr(self.preset or self.estimand)
