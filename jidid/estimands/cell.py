"""The view of one cell that a formula is written against."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.errors import InputError, check_choice, suggestion
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, PERIODS, Group
from jidid.estimands.nuisances import Nuisance, Propensity, Regression
from jidid.influence import Block

PerRow = Float[Array, " rows"]


class Setting(NamedTuple):
    """What a formula may depend on besides the data."""

    panel: bool
    variables: tuple[str, ...]
    propensities: tuple[Propensity, ...]  # with their models resolved
    regressions: tuple[Regression, ...]
    trim: float | None


class Source(Protocol):
    """Where a cell's numbers come from: a tile, a vector of totals, or a trace."""

    shape: tuple[int, ...]

    def value(self, variable: str, period: str) -> PerRow: ...

    def index(self, nuisance: Nuisance) -> PerRow: ...

    def total(self, term: PerRow | float, among: Group) -> Block: ...


class Cell:
    """One (cohort, time) cell: row values and predictions, and means of them.

    Row values are JAX arrays, to be combined row by row. Means are blocks, weighted by the sampling
    weights. A cell has two periods, "now" and "base".
    """

    def __init__(self, setting: Setting, source: Source) -> None:
        self._setting, self._source = setting, source
        self._propensities = {(p.of, p.against): p for p in setting.propensities}
        self._regressions = {each.variable: each for each in setting.regressions}
        self._odds: dict[Nuisance, PerRow] = {}
        self._totals: dict[tuple[int, Group], tuple[Any, Block]] = {}

    @property
    def panel(self) -> bool:
        """Whether a row is a unit seen in both periods, and not one cross-section's row."""
        return self._setting.panel

    def has(self, variable: str) -> bool:
        return variable in self._setting.variables

    def value(self, variable: str, period: str | None = None) -> PerRow:
        """A variable in a panel's "now" or "base" period. In cross-sections: in the row's own."""
        self._check_variable(variable)
        if self.panel or period is not None:
            check_choice(f"cell.value({variable!r}, period): period", period, PERIODS)
        return self._source.value(variable, str(period) if self.panel else "now")

    def change(self, variable: str) -> PerRow:
        """A unit's change from the base period."""
        if not self.panel:
            raise InputError(
                "cell.change needs a panel. Name the unit column, or branch on cell.panel and "
                "take means among EXPOSED.at('now') and EXPOSED.at('base')."
            )
        return self.value(variable, "now") - self.value(variable, "base")

    def predict(self, variable: str, period: str, among: Group = CONTROL) -> PerRow:
        """E[variable in `period` | X, among], at every row's X."""
        check_choice("cell.predict(variable, period): period", period, PERIODS)
        return self._predict(variable, period, among)

    def predicted_change(self, variable: str, among: Group = CONTROL) -> PerRow:
        """E[variable now | X, among] - E[variable at base | X, among], at every row's X."""
        if self.panel and not self._regression(variable).model.in_levels:
            return self._predict(variable, "change", among)
        return self._predict(variable, "now", among) - self._predict(variable, "base", among)

    def propensity(self, of: Group = EXPOSED, against: Group = CONTROL) -> PerRow:
        """P(of | X, of or against)."""
        nuisance = self._propensity(of, against)
        return nuisance.family.mean(self._source.index(nuisance))

    def odds(self, of: Group = EXPOSED, against: Group = CONTROL) -> PerRow:
        """p / (1 - p), which reweights `against` to look like `of`. Zero in trimmed rows."""
        nuisance = self._propensity(of, against)
        if nuisance not in self._odds:
            index = self._source.index(nuisance)
            self._odds[nuisance] = nuisance.family.odds(index, self._setting.trim)
        return self._odds[nuisance]

    def mean(self, value: PerRow, weight: PerRow | None = None, among: Group = EVERYONE) -> Block:
        """E[weight x value | among] / E[weight | among]."""
        self._check_rows("value", value)
        if weight is None:
            return self._total(value, among) / self._total(None, among)
        self._check_rows("weight", weight)
        return self._total(weight * value, among) / self._total(weight, among)

    def probability(self, group: Group) -> Block:
        """The group's share of the cell."""
        return self._total(None, group) / self._total(None, EVERYONE)

    def _total(self, term: PerRow | None, among: Group) -> Block:
        among = self._group(among)
        key = id(term), among
        if key not in self._totals:
            # The term is kept, so that no other array can take its id.
            self._totals[key] = term, self._source.total(1.0 if term is None else term, among)
        return self._totals[key][1]

    def _group(self, group: Any) -> Group:
        if not isinstance(group, Group):
            raise InputError(
                f"A group must be EXPOSED, CONTROL or EVERYONE, not a {type(group).__name__}. To "
                "select rows by their values, pass a 0/1 array as the mean's weight."
            )
        return replace(group, period=None) if self.panel else group

    def _predict(self, variable: str, period: str, among: Group, optional: bool = False) -> PerRow:
        declared, among = self._regression(variable), self._group(among)
        weighting = declared.weighted_by
        parent = None
        if weighting is not None and weighting.against == among:
            parent = self._propensity(weighting.of, weighting.against)
            self._source.index(parent)
        if self.panel:
            nuisance = Nuisance(declared.model, among, variable, period, weighted_by=parent)
        else:
            nuisance = Nuisance(declared.model, among.at(period), variable, weighted_by=parent)
        return nuisance.family.mean(self._source.index(replace(nuisance, optional=optional)))

    def _predict_dose(self, variable: str, exposed: Group, control: Group) -> PerRow:
        """E[variable x 1{exposed} | X], over both groups."""
        model, among, of = self._regression(variable).model, *map(self._group, (control, exposed))
        period = "now" if self.panel else None
        nuisance = Nuisance(model, among, variable, period, of=of, optional=True)
        return nuisance.family.mean(self._source.index(nuisance))

    def _regression(self, variable: str) -> Regression:
        self._check_variable(variable)
        if variable not in self._regressions:
            raise InputError(
                f"The formula predicts {variable!r}, a nuisance that the estimand does not "
                f"declare. Add Regression({variable!r}) to what nuisances() returns."
            )
        return self._regressions[variable]

    def _propensity(self, of: Group, against: Group) -> Nuisance:
        if (of, against) not in self._propensities:
            raise InputError(
                f"The formula uses the propensity of {of} against {against}, a nuisance that the "
                "estimand does not declare. Add that Propensity to what nuisances() returns."
            )
        model = self._propensities[of, against].model
        return Nuisance(model, self._group(against), of=self._group(of))

    def _check_variable(self, variable: str) -> None:
        if not self.has(variable):
            known = self._setting.variables
            fix = "Name treatment=." if variable == "treatment" else "Add it to `columns`."
            raise InputError(
                f"The formula reads {variable!r}, but its variables are "
                f"{', '.join(map(repr, known))}. {fix}{suggestion(variable, known)}"
            )

    def _check_rows(self, name: str, rows: Any) -> None:
        if isinstance(rows, Block):
            raise InputError(DEPENDS_ON_A_MEAN)
        if isinstance(rows, Group):
            raise InputError(f"cell.mean got a group as its {name}. Write among=... for a group.")
        if not isinstance(rows, jax.Array | np.ndarray) or jnp.shape(rows) != self._source.shape:
            found = f"shape {rows.shape}" if hasattr(rows, "shape") else f"a {type(rows).__name__}"
            raise InputError(
                f"A mean's {name} must hold one number for each row, shape {self._source.shape} "
                f"in this trial run, but is of {found}. For several quantities, use `components`."
            )


DEPENDS_ON_A_MEAN = (
    "A row value depends on a mean, which is not known until every row has been read. Expand the "
    "expression: for a variance, write mean(y * y) - mean(y) ** 2."
)
