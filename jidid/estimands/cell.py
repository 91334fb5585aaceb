"""The view of one cell that a formula is written against."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jidid.errors import InputError, check_choice, suggestion
from jidid.estimands.factored import plain_value
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, PERIODS, Group
from jidid.estimands.nuisances import Nuisance, Propensity, Regression
from jidid.influence.block import Block, in_formula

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

    def value(self, variable: str, period: str | None) -> PerRow: ...

    def index(self, nuisance: Nuisance) -> PerRow: ...

    def total(self, summand: PerRow | float, among: Group, mean: int) -> Block: ...

    def unknown(
        self, equation_at: Callable[[Array], Array], start: np.ndarray, *, is_root: bool
    ) -> Array: ...

    def constant_start(self, start: Any) -> np.ndarray | None: ...

    def component(self) -> Any: ...


class Cell:
    """One (cohort, time) cell: row values and predictions, and means of them.

    Row values are JAX arrays, to be combined row by row. Means are blocks, weighted by the sampling
    weights. A cell has two periods, "now" and "base".
    """

    def __init__(self, setting: Setting, source: Source) -> None:
        self._setting, self._source = setting, source
        self._propensities = {(p.of, p.against): p for p in setting.propensities}
        self._regressions = {(each.variable, each.where): each for each in setting.regressions}
        self._odds: dict[Nuisance, PerRow] = {}
        self._totals: dict[tuple[int, Group], tuple[Any, Block]] = {}
        self._in_rows: dict[int, tuple[Block, Array]] = {}
        self._means = 0

    @property
    def panel(self) -> bool:
        """Whether a row is a unit seen in both periods, and not one cross-section's row."""
        return self._setting.panel

    @property
    def component(self) -> Any:
        """The label of this cell's component, or None if the estimand has no `components`.

        A number in it is a JAX scalar, so that one compiled formula serves the whole grid.
        """
        return self._source.component()

    def has(self, variable: str) -> bool:
        """Whether the fit has this variable. Plain difference-in-differences has no "treatment"."""
        return variable in self._setting.variables

    def value(self, variable: str, period: str | None = None) -> PerRow:
        """A variable in a panel's "now" or "base" period.

        A cross-section's row has only its own period, so leave `period` out. If it is given, the
        value may be averaged only over the rows of that period.
        """
        self._check_variable(variable)
        if self.panel or period is not None:
            check_choice(f"cell.value({variable!r}, period): period", period, PERIODS)
        return self._source.value(variable, period)

    def change(self, variable: str) -> PerRow:
        """A unit's change from the base period."""
        if not self.panel:
            raise InputError(
                "cell.change needs a panel. Name the unit column, or branch on cell.panel and "
                "take means among EXPOSED.at('now') and EXPOSED.at('base')."
            )
        return self.value(variable, "now") - self.value(variable, "base")

    def predict(
        self, variable: str, period: str, among: Group = CONTROL, *, where: str | None = None
    ) -> PerRow:
        """E[variable in `period` | X, among], at every row's X.

        `where` chooses among several declared regressions of the variable.
        """
        check_choice("cell.predict(variable, period): period", period, PERIODS)
        return self._predict(variable, period, among, where)

    def predicted_change(
        self, variable: str, among: Group = CONTROL, *, where: str | None = None
    ) -> PerRow:
        """E[variable now | X, among] - E[variable at base | X, among], at every row's X."""
        declared = self._regression(variable, where)
        # On the same rows, the difference of two linear fits is the fit of the difference.
        if self.panel and not declared.model.in_levels and declared.where is None:
            return self._predict(variable, "change", among, where)
        now, base = (self._predict(variable, period, among, where) for period in PERIODS)
        return now - base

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
        self._means += 1
        if weight is None:
            return self._total(value, among) / self._total(None, among)
        self._check_rows("weight", weight)
        return self._total(weight * value, among) / self._total(weight, among)

    def probability(self, group: Group) -> Block:
        """The group's share of the cell."""
        return self._total(None, group) / self._total(None, EVERYONE)

    def solve(self, moment: Callable[[Array], Block], start: ArrayLike | Block = 0.0) -> Block:
        """The root of a moment condition: the number at which `moment`, a block, is zero.

        `moment` gets a trial value, which it may combine with row values and with blocks. Each
        trial reads the rows once. The root's influence is minus the moment's, over its slope. A
        cell fails if its root is not found, or if the moment is flat there.

        The search begins at `start`, a number or a block. With a vector, `moment` returns a block
        of the same shape, and the root is a vector too.

        >>> cell.solve(lambda root: cell.mean(jnp.tanh(y - root), among=EXPOSED))
        """
        if not callable(moment):
            raise InputError("cell.solve takes a function, as in cell.solve(lambda root: ...).")
        origin: Any = 0.0
        if (first := self._source.constant_start(start)) is None:
            # The search is then for the root's distance from the start, once that is known.
            origin = self._known(start if isinstance(start, Block) else in_formula(start))
            first = np.zeros(origin.shape)
        if not first.size or not np.isfinite(first).all():
            raise InputError(f"cell.solve needs a finite start, not {first}.")

        def equation_at(offset: Array) -> Array:
            block = moment(origin + offset)
            if not isinstance(block, Block):
                raise InputError(
                    f"The moment of cell.solve returned a {type(block).__name__}. Return a block "
                    "built from cell.mean."
                )
            if block.shape != offset.shape:
                raise InputError(
                    f"The moment of cell.solve has shape {block.shape}, and its root has shape "
                    f"{offset.shape}. Give one equation for each entry of `start`."
                )
            return block.value

        return in_formula(origin + self._source.unknown(equation_at, first, is_root=True))

    def in_rows(self, block: Block) -> Float[Array, "*shape rows"]:
        """A block's value as a row value, with its influence kept. It costs one more reading.

        >>> cell.mean((y - cell.in_rows(cell.mean(y))) ** 3)
        """
        if not isinstance(block, Block):
            raise InputError(
                f"cell.in_rows takes a block, such as a cell.mean, not a {type(block).__name__}."
            )
        return jnp.broadcast_to(self._known(block)[..., None], block.shape + self._source.shape)

    def _known(self, block: Block) -> Array:
        """A block's value, from an earlier reading of the rows."""
        if id(block) not in self._in_rows:
            # Until it is known it stands at 1, which is safe to divide by.
            start = np.ones(block.shape)
            value = self._source.unknown(lambda at: block.value - at, start, is_root=False)
            self._in_rows[id(block)] = block, value
        return self._in_rows[id(block)][1]

    def _total(self, term: PerRow | None, among: Group) -> Block:
        among = self._group(among)
        key = id(term), among
        if key not in self._totals:
            # The term is kept, so that no other array can take its id.
            summand = 1.0 if term is None else term
            self._totals[key] = term, self._source.total(summand, among, self._means)
        return self._totals[key][1]

    def _group(self, group: Any) -> Group:
        if not isinstance(group, Group):
            raise InputError(
                f"A group must be EXPOSED, CONTROL or EVERYONE, not a {type(group).__name__}. To "
                "select rows by their values, pass a 0/1 array as the mean's weight."
            )
        return replace(group, period=None) if self.panel else group

    def _predict(
        self,
        variable: str,
        period: str,
        among: Group,
        where: str | None = None,
        optional: bool = False,
    ) -> PerRow:
        declared, among = self._regression(variable, where), self._group(among)
        weighting = declared.weighted_by
        parent = None
        if weighting is not None and weighting.against == among:
            parent = self._propensity(weighting.of, weighting.against)
            self._source.index(parent)
        if self.panel:
            nuisance = Nuisance(declared.model, among, variable, period, weighted_by=parent)
        else:
            nuisance = Nuisance(declared.model, among.at(period), variable, weighted_by=parent)
        nuisance = replace(nuisance, where=declared.where, optional=optional and not declared.where)
        return nuisance.family.mean(self._source.index(nuisance))

    def _predict_dose(self, variable: str, exposed: Group, control: Group) -> PerRow:
        """E[variable x 1{exposed} | X], over both groups."""
        model, among, of = self._regression(variable).model, *map(self._group, (control, exposed))
        period = "now" if self.panel else None
        nuisance = Nuisance(model, among, variable, period, of=of, optional=True)
        return nuisance.family.mean(self._source.index(nuisance))

    def _regression(self, variable: str, where: str | None = None) -> Regression:
        self._check_variable(variable)
        declared = [own for name, own in self._regressions if name == variable]
        if where is None and declared and None not in declared:
            if declared[1:]:
                raise InputError(
                    f"The estimand declares several regressions of {variable!r}. Choose one, as "
                    f"in cell.predict(..., where={declared[0]!r})."
                )
            where = declared[0]
        if where not in declared:
            rows = "" if where is None else f", where={where!r}"
            raise InputError(
                f"The formula predicts {variable!r}, a nuisance that the estimand does not "
                f"declare. Add Regression({variable!r}{rows}) to what nuisances() returns."
            )
        if where is not None:
            self._check_variable(where)
        return self._regressions[variable, where]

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
        rows = plain_value(rows)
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
    "A row value depends on a mean, which is not known until every row has been read. Bring it "
    "into the rows with cell.in_rows, as in y - cell.in_rows(cell.mean(y))."
)
