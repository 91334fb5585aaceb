"""The best linear projection of the compliers' effect on some terms b.

It solves E[first stage x b b'] gamma = E[reduced form x b], pooled over the cells after exposure.
One solution gives both sides, and so gamma. A second, of the moments at that gamma, gives its
influence; the state then has an entry for each term, and not for each pair of them.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.analyses.bootstrap import bootstrapped
from jidid.design.choices import Names
from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import Derived, Recipe
from jidid.design.columns.terms import Terms, learn_terms
from jidid.design.columns.variables import OfCovariates
from jidid.design.timing.cells import MAX_CELLS
from jidid.engine import Problem, solve
from jidid.errors import InputError, listing, show
from jidid.estimands.presets import PRESETS
from jidid.estimands.projection import Projection
from jidid.estimands.wald import Wald
from jidid.inference.cells import CellTable
from jidid.inference.hypotheses import Test, linear_test
from jidid.inference.state import Estimates, StateParts
from jidid.influence.block import join
from jidid.notes import Kind, Note, collecting, warn, without
from jidid.options import DEFAULT_FOLDS, Options
from jidid.reading.columns import Table
from jidid.reading.headers import find_header
from jidid.reading.source import Source, Supply
from jidid.report import display, plots
from jidid.results.assembly import fit_record
from jidid.results.lineage import point_states
from jidid.results.origins import find_origins
from jidid.results.part import Part
from jidid.results.record import Record, inference_of
from jidid.results.result import Result
from jidid.results.rows import open_rows, run_of
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The terms are orthonormal, so a smaller eigenvalue than this is no mere matter of their units.
_SINGULAR = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Heterogeneity(Result):
    """The result of `Fit.heterogeneity`: the line that best fits the compliers' effects.

    It has a row for each term, the intercept first. `test_slopes` tests whether the effect varies
    with the terms at all, and `plot` shows the coefficients.
    """

    _own_facts: Facts
    _terms: list[str]
    _coefficients: Estimates  # as functions of the record's state, which has the moments
    _slopes: Estimates  # the same, or in a better basis: all but the first are zero together

    def test_slopes(self) -> Test:
        """A joint test that every term but the intercept is zero."""
        if len(self._terms) < 2:
            raise InputError("There is no slope to test. Name some terms, such as 'age + C(sex)'.")
        return linear_test(self._slopes, self._keys(), np.eye(len(self._terms))[1:], 0.0)

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The coefficients, with pointwise intervals and simultaneous bands."""
        return plots.overlay({"": self._picture(None, bands)}, ax)

    @property
    def _facts(self) -> Facts:
        return self._own_facts

    def _keys(self) -> dict[str, Any]:
        return {"term": pd.Index(self._terms)}

    def _estimates(self, of: str | None = None) -> Estimates:
        if of not in (None, "estimate"):
            raise InputError(f"A projection has no {of!r}. Leave out the argument of=.")
        return self._coefficients

    def _title(self) -> str:
        return f"Best linear projection of the {self._quantity()}"

    def _footer(self) -> list[str]:
        if len(self._terms) < 2:
            return []
        test = self.test_slopes()
        return [f"Test that the slopes are zero ({test.name}): {display.p_is(test.p_value)}"]


def heterogeneity(record: Record, formula: Any) -> Heterogeneity:
    part = record.part
    part.require_preset("heterogeneity()")
    problem = run_of(record, "heterogeneity()").problem
    if part.specification.rebase:
        raise InputError(
            "heterogeneity() measures changes from a single base period, which a rebased fit no "
            "longer has. Call it before rebase()."
        )
    if part.specification.treatment_data is not None:
        raise InputError(
            "The projection needs each row's outcome and treatment, and this fit's treatment is "
            "from another table.",
            advice="Compare subgroups with by=.",
        )
    # The terms may need a lag, and the moments' columns are made of the terms.
    problem = replace(problem, supply=problem.with_derived_columns())
    covariates = Covariates.parse(formula, problem.supply.columns)
    for name in covariates.columns:
        find_header("heterogeneity", name, problem.supply.columns)
    subgroup, terms = _terms_of_own_rows(record, problem, covariates)
    options, wald, notes = _options(problem, covariates, part.key)
    count = len(terms.names)
    left, right = np.triu_indices(count)
    _check_size(len(left), int(part.cells.post.sum()))

    def with_moments(pairs: Any, gamma: np.ndarray) -> Problem:
        estimand = Projection(wald, _columns(count), [(int(j), int(k)) for j, k in pairs])

        def columns(table: Table, whole: bool) -> list[pd.Series]:
            values = terms.whitened(table, whole)
            return [pd.Series(each, copy=False) for each in (gamma @ values, *values)]

        recipe = Recipe(estimand.columns, [*covariates.columns, options.time], columns)
        supply = Derived(problem.supply, [recipe], problem.team.size == 1)
        return replace(problem, supply=supply, options=replace(options, method=estimand))

    # First E[first stage x b b'] and E[reduced form x b], which give gamma.
    with problem.team.together():
        cells, value = _values(
            with_moments(zip(left, right, strict=True), np.zeros(count)), subgroup
        )
    pool = _Pool.of(cells, len(left))
    if not notes and problem.options.method != "dml":
        _check_same_rows(record, cells.read(value, "reduced_form", pool.rows[0]))
    gram = np.zeros((count, count))
    gram[left, right] = gram[right, left] = pool.mean(value, "first_stage")
    notes += _check_identified(gram, terms)
    gamma = np.linalg.solve(gram, pool.mean(value, "reduced_form")[left == right])

    # Then the moments at gamma, which are zero there, and whose influence gives gamma's.
    moments = fit_record(with_moments([(j, 0) for j in range(count)], gamma))
    in_subgroup = [at for at, each in enumerate(moments.parts) if each.key.get("group") == subgroup]
    moments = moments.restricted(in_subgroup, moments.whole)
    if record.bootstrap is not None:
        draws = (record.state.draw_count or 0) + record.bootstrap.failed_draws
        with collecting():  # the fit has said what there is to say of its draws
            moments = bootstrapped(moments, draws, record.bootstrap.seed or 0)
    pool = _Pool.of(moments.cells, count)

    def orthonormal(x: Any) -> Any:
        """One Newton step from gamma, which is exact since the moments are linear in it."""
        step = np.linalg.inv(gram) @ pool.mean(x, "reduced_form")
        return step + (gamma[:, None] if isinstance(x, np.ndarray) else gamma)

    coefficients = moments.state.infer(lambda x: terms.whitening @ orthonormal(x))
    # The covariance of raw powers' coefficients is singular to the last digit.
    slopes = moments.state.infer(orthonormal) if terms.nearly_dependent else coefficients

    if terms.redundant:
        text = f"Constant or redundant terms are dropped: {listing(terms.redundant)}."
        notes.append(Note(Kind.LEFT_OUT, text))
    facts = _facts(part, moments, notes, same_method=wald is problem.options.estimand)
    warn(note for note in facts.notes if note not in record.notes)
    return Heterogeneity(moments, facts, terms.names, coefficients, slopes)


def _columns(terms: int) -> list[OfCovariates]:
    """The names of b'gamma and of the terms b."""
    return [OfCovariates(name) for name in ("_effect", *(f"_term_{j}" for j in range(terms)))]


def _facts(part: Part, moments: Record, notes: list[Note], *, same_method: bool) -> Facts:
    first = moments.parts[0]
    specification = replace(
        part.specification,
        covariates=first.specification.covariates,
        method=part.specification.method if same_method else "dr",
    )
    if first.cells.failed.any():
        text = f"The projection leaves out failed cells: {first.cells.names(first.cells.failed)}."
        notes = [*notes, Note(Kind.LEFT_OUT, text)]
    # A moment's own ratio and size mean nothing, and nor do the notes on them, or on its options.
    irrelevant = (Kind.FIRST_STAGE, Kind.CONSTANT, Kind.IDLE)
    inherited = without([*first.sample.notes, *first.notes], *irrelevant)
    inference = inference_of(moments.state)
    return Facts(specification, (first.sample,), inference, (*notes, *inherited), part.name)


def _check_size(pairs: int, cells: int) -> None:
    if pairs * cells > MAX_CELLS:
        raise InputError(
            f"Each of {pairs} pairs of terms needs an estimate in every cell. Their number is "
            f"then {pairs * cells:,}, and the limit is {MAX_CELLS:,}. Take fewer terms, or fewer "
            "cells with horizon=."
        )


def _terms_of_own_rows(
    record: Record, problem: Problem, covariates: Covariates
) -> tuple[Any, Terms]:
    """The fit's subgroup, and the terms with just the levels that the rows of its cells have."""
    with open_rows(record, "heterogeneity()") as rows:
        (solution, cells, _), *_ = rows.located()
    design, tiles, plan = solution.design, solution.tiling.splits[0], solution.splits[0].plan
    groups = plan.group[np.isin(plan.cell, cells[design.cells.post[cells]])]
    used = np.zeros(len(solution.tiling.ids), bool)
    for tile in np.flatnonzero(np.isin(tiles.group, groups)):
        used[tiles.members[tiles.slab[tile]].unit[tiles.position[tile]]] = True
    supply = _OwnRows(problem.supply, solution.tiling.ids[used], design.names)
    terms = learn_terms(covariates, supply, [problem.options.time], problem.team)
    return design.subgroups[design.cells.by[cells[0]]], terms


@dataclass(frozen=True)
class _OwnRows:
    """A supply with the rows of some units alone. In cross-sections, a row's id is its position."""

    supply: Supply
    ids: pd.Index
    names: Names

    @property
    def columns(self) -> Sequence[Any]:
        return self.supply.columns

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        unit = self.names.unit
        needed = names if unit is None else list(dict.fromkeys([*names, unit]))
        with self.supply.read(needed, unit) as source:

            def tables(task: str | None) -> Iterator[Table]:
                first = 0
                for table in source.tables(task):
                    count = len(table[names[0]])
                    ids = table[unit] if self.names.panel else pd.RangeIndex(first, first + count)
                    kept, first = np.asarray(ids.isin(self.ids)), first + count
                    yield {name: table[name][kept].reset_index(drop=True) for name in names}

            yield source._replace(tables=tables)


def _values(problem: Problem, subgroup: Any) -> tuple[CellTable, Float[np.ndarray, " entries"]]:
    """One subgroup's cells and their state's value, component by component."""
    solutions = solve(problem)
    states, origins = point_states(solutions), find_origins(problem.options, solutions)
    own = [each for each in origins if each.key.get("group") == subgroup]
    if not own:
        raise InputError(f"No row of {show(subgroup)} has these terms. Leave some out.")
    tables = [each.planned.cells for each in own]
    values = [each.under(states).value for each in own]
    return CellTable.joined(tables), StateParts.side_by_side(values, list(map(len, tables)))


class _Pool(NamedTuple):
    """The cells that have an estimate in every component."""

    cells: CellTable
    rows: Int[np.ndarray, "components live"]

    @classmethod
    def of(cls, cells: CellTable, components: int) -> _Pool:
        rows = np.arange(len(cells)).reshape(components, -1)
        if not (live := ~cells.failed[rows].any(0)).any():
            raise InputError(
                f"With these terms every cell fails ({cells.status[cells.failed][0]}). Take terms "
                "that vary among both the exposed and the controls."
            )
        return cls(cells, rows[:, live])

    def mean(self, state: Any, quantity: str) -> Any:
        """Each component's, weighted by the cells' sizes."""
        share, ones = (
            self.cells.read(state, "share", self.rows[0]),
            np.ones((1, self.rows.shape[1])),
        )
        values = (self.cells.read(state, quantity, rows) for rows in self.rows)
        return join([(ones @ (share * each)) / (ones @ share) for each in values])


def _options(
    problem: Problem, terms: Covariates, key: dict[str, Any]
) -> tuple[Options, Wald, list[Note]]:
    """The fit's own, with doubly robust contrasts whose models know every term."""
    options, notes, wald = problem.options, [], problem.options.estimand
    if not wald.orthogonal:
        wald = PRESETS["dr"]
        notes.append(
            Note(
                Kind.METHOD,
                "The projection uses the doubly robust estimator, although the fit itself uses "
                "another.",
            )
        )
    available, covariates = problem.supply.columns, options.covariates
    adjusted = Covariates.parse(covariates, available)
    if absent := [name for name in terms.columns if name not in adjusted.columns]:
        covariates = " + ".join([*adjusted.terms(), *terms.terms(absent)])
        text = (
            f"The fit does not adjust for {listing(map(show, absent))}, and the projection does: "
            "it compares like with like, and assumes parallel trends given these too."
        )
        notes.append(Note(Kind.METHOD, text))
    changes: dict[str, Any] = {
        "placebo": False,
        "base_period": "universal",
        "composition": "stable",
    }
    changes |= {"outcome": key.get("outcome", options.outcome), "covariates": covariates}
    # The folds make an estimand cross-fitted, as the name does a preset.
    changes |= {"folds": (options.folds or DEFAULT_FOLDS) if options.cross_fitted else None}
    assert isinstance(wald, Wald)
    return replace(options, method=Projection(wald, _columns(1), [(0, 0)]), **changes), wald, notes


def _check_same_rows(record: Record, reduced_forms: Float[np.ndarray, " live"]) -> None:
    cells = record.cells
    own = cells.read(record.state.value, "reduced_form", np.flatnonzero(cells.post & ~cells.failed))
    noise = np.sqrt(np.diag(record.state.covariance)[: len(cells)].max())
    if own.shape != reduced_forms.shape or not np.allclose(
        own, reduced_forms, 1e-6, 1e-4 * noise + 1e-12
    ):
        raise InputError("The table has changed since this fit was made. Estimate again.")


def _check_identified(gram: Float[np.ndarray, "terms terms"], terms: Terms) -> list[Note]:
    values, vectors = np.linalg.eigh(gram)
    if np.abs(values).min() <= _SINGULAR * np.abs(values).max():
        scaled = terms.whitening / np.linalg.norm(terms.whitening, axis=1, keepdims=True)
        loading = np.abs(scaled @ vectors[:, np.abs(values).argmin()])
        name = terms.names[int(loading[1:].argmax()) + 1 if len(loading) > 1 else 0]
        raise InputError(
            f"{name} does not vary among the compliers, so it has no coefficient. Leave it out, "
            "or group its levels."
        )
    if values[0] * values[-1] > 0:
        return []
    text = (
        "The first stage changes sign with these terms, so the projection is weakly identified, "
        "and its intervals can mislead."
    )
    return [Note(Kind.FIRST_STAGE, text, "Take fewer terms.")]
