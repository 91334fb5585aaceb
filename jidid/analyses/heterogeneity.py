"""The best linear projection of the compliers' effect on some terms b.

It solves E[first stage x b b'] gamma = E[reduced form x b], pooled over the cells after exposure.
One solution gives both sides, and so gamma. A second, of the moments at that gamma, gives its
influence; the state then has an entry for each term, and not for each pair of them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import Derived, Recipe
from jidid.design.columns.terms import Terms, learn_terms
from jidid.design.timing.cells import MAX_CELLS
from jidid.errors import InputError, check_column, listing, show
from jidid.estimands.presets import PRESETS, Wald
from jidid.estimands.projection import Projection
from jidid.inference.hypotheses import Test
from jidid.inference.state import Estimates, StateParts
from jidid.influence.block import join
from jidid.notes import warn
from jidid.options import DEFAULT_FOLDS, Options
from jidid.passes.solution import Solution
from jidid.reading.columns import Table
from jidid.reading.source import Supply
from jidid.report import display, plots
from jidid.results.record import Call, Record
from jidid.results.result import Result
from jidid.runtime.team import Team

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Heterogeneity(Result):
    """The result of `Fit.heterogeneity`: a row for each term, the intercept first."""

    _terms: list[str]

    def test_slopes(self) -> Test:
        """A joint test that every term but the intercept is zero."""
        if len(self._terms) < 2:
            raise InputError("There is no slope to test. Name some terms, such as 'age + C(sex)'.")
        return self.test(np.eye(len(self._terms))[1:])

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The coefficients, with pointwise intervals and simultaneous bands."""
        return plots.plot({"": self}, ax, bands=bands)

    def _keys(self) -> dict[str, Any]:
        return {"term": pd.Index(self._terms)}

    def _estimates(self, of: str | None = None) -> Estimates:
        if of not in (None, "estimate"):
            raise InputError(f"A projection has no {of!r}. Leave out of=.")
        return self._record.state.infer(lambda x: x)

    def _title(self) -> str:
        return f"Best linear projection of the {self._quantity()}"

    def _footer(self) -> list[str]:
        if len(self._terms) < 2:
            return []
        test = self.test_slopes()
        return [f"Test that the slopes are zero ({test.name}): {display.p_is(test.p_value)}"]


def heterogeneity(record: Record, formula: Any) -> Heterogeneity:
    record.require_preset("heterogeneity()")
    link = record.linked("heterogeneity()", own_cells=True)
    if record.options.get("rebase"):
        raise InputError("heterogeneity() takes one base period. Call it before rebase().")
    call, key, team = link.call, record.parts[0].key, Team.current()
    group = link.design.subgroups[link.design.cells.by[np.asarray(link.cells)[0]]]
    covariates = Covariates.parse(formula, call.supply.columns)
    for name in covariates.columns:
        check_column("heterogeneity", name, call.supply.columns)
    terms = learn_terms(covariates, call.supply, [call.options.time], team)
    options, wald, notes = _options(call, covariates, key)
    count = len(terms.names)
    left, right = np.triu_indices(count)
    if (size := len(left) * int(record.cells.post.sum())) > MAX_CELLS:
        raise InputError(
            f"Each of {len(left)} pairs of terms needs every cell, which makes {size:,}, and the "
            f"limit is {MAX_CELLS:,}. Take fewer terms, or fewer cells with horizon=."
        )

    def problem(pairs: Any, gamma: np.ndarray) -> tuple[Supply, Options]:
        estimand = Projection(wald, [(int(j), int(k)) for j, k in pairs])

        def columns(table: Table, whole: bool) -> list[pd.Series]:
            values = terms.whitened(table, whole)
            return [pd.Series(each, copy=False) for each in (gamma @ values, *values)]

        recipe = Recipe(estimand.columns, [*covariates.columns, options.time], columns)
        return Derived(call.supply, [recipe], team.size == 1), replace(options, method=estimand)

    with call.solve(*problem(zip(left, right, strict=True), np.zeros(count))) as solution:
        pool = _Pool.of(solution, group, len(left))
        value = solution.states().mean(1)
    if not notes and call.options.method != "dml":
        _check_same_rows(record, StateParts.of(value, pool.cells).reduced_form[pool.rows[0]])
    gram = np.zeros((count, count))
    gram[left, right] = gram[right, left] = pool.mean(value, "first_stage")
    notes += _check_identified(gram, terms)
    gamma = np.linalg.solve(gram, pool.mean(value, "reduced_form")[left == right])

    moments = call.record(*problem([(j, 0) for j in range(count)], gamma))
    parts = [at for at, part in enumerate(moments.parts) if part.key.get("group") == group]
    moments = moments.restricted(parts, several=True)
    if record.state.draw_count:
        moments = moments.bootstrapped(record.state.draw_count + record.failed_draws, 0)
    rows = np.arange(len(moments.cells)).reshape(count, -1)
    own = _Pool(
        len(moments.cells), rows[:, pool.live], moments.cells.share[rows[0, pool.live]], pool.live
    )

    def coefficients(x: Any) -> Any:
        step = np.linalg.inv(gram) @ own.mean(x, "reduced_form")
        return terms.whitening @ (step + (gamma[:, None] if isinstance(x, np.ndarray) else gamma))

    if terms.redundant:
        notes.append(f"Constant or redundant terms are dropped: {listing(terms.redundant)}.")
    if not pool.live.all():
        lost = moments.cells.names(rows[0, ~pool.live])
        notes.append(
            f"The projection leaves out failed cells: {lost}. One is: "
            f"{moments.cells.status[rows[:, ~pool.live]][0, 0]}."
        )
    shared = [note for note in moments.notes if note not in record.all_notes]
    warn([*notes, *shared])
    described = record.options | {"covariates": moments.options["covariates"]}
    return Heterogeneity(
        replace(
            record,
            state=moments.state.transformed(coefficients),
            options=described | ({} if wald is call.options.estimand else {"method": "dr"}),
            sample=moments.sample,
            notes=(*notes, *moments.notes),
            link=moments.link and moments.link.then(coefficients, None),
        ),
        terms.names,
    )


class _Pool(NamedTuple):
    """Where one subgroup's cells are in a state, component by component."""

    cells: int
    rows: Int[np.ndarray, "components live"]
    share: Int[np.ndarray, " live"]
    live: Bool[np.ndarray, " own"]

    @classmethod
    def of(cls, solution: Solution, group: Any, components: int) -> _Pool:
        design, cells = solution.design, solution.design.cells
        if group not in design.subgroups:
            raise InputError(f"No row of {show(group)} has these terms. Leave some out.")
        by = design.subgroups.index(group)
        rows = np.flatnonzero(cells.by == by).reshape(components, -1)
        failed = np.isin(rows, list(solution.failures))
        if not (live := np.asarray(~failed.any(0))).any():
            raise InputError(
                f"With these terms every cell fails ({solution.failures[rows[failed][0]]}). Take "
                "terms that vary among both the exposed and the controls."
            )
        return cls(
            len(cells), rows[:, live], by * len(design.cohorts) + cells.cohort[rows[0, live]], live
        )

    def mean(self, state: Any, quantity: str) -> Any:
        """Each component's, weighted by cohort share."""
        parts, ones = StateParts.of(state, self.cells), np.ones((1, len(self.share)))
        share, values = parts.size[self.share], getattr(parts, quantity)
        return join([(ones @ (share * values[own])) / (ones @ share) for own in self.rows])


def _options(call: Call, terms: Covariates, key: dict[str, Any]) -> tuple[Options, Wald, list[str]]:
    """The fit's own, with doubly robust contrasts whose models know every term."""
    options, notes, wald = call.options, [], call.options.estimand
    if not wald.orthogonal:
        wald = PRESETS["dr"]
        notes.append("The projection is doubly robust, though the fit is not.")
    own, covariates = Covariates.parse(options.covariates, call.supply.columns), options.covariates
    if absent := [name for name in terms.columns if name not in own.columns]:
        covariates = " + ".join(
            [*own.terms(call.supply.columns), *terms.terms(call.supply.columns, absent)]
        )
        notes.append(
            f"The fit does not adjust for {listing(map(show, absent))}, and the projection does: "
            "it compares like with like, and assumes parallel trends given these too."
        )
    changes: dict[str, Any] = {
        "placebo": False,
        "base_period": "universal",
        "composition": "stable",
    }
    changes |= {"outcome": key.get("outcome", options.outcome), "covariates": covariates}
    # The folds make an estimand cross-fitted, as the name does a preset.
    changes |= {"folds": (options.folds or DEFAULT_FOLDS) if options.cross_fitted else None}
    assert isinstance(wald, Wald)
    return replace(options, method=Projection(wald, [(0, 0)]), **changes), wald, notes


def _check_same_rows(record: Record, reduced_forms: Float[np.ndarray, " live"]) -> None:
    cells = record.cells
    own = cells.read(record.state.value, "reduced_form", np.flatnonzero(cells.post & ~cells.failed))
    noise = np.sqrt(np.diag(record.state.covariance)[: len(cells)].max())
    if own.shape != reduced_forms.shape or not np.allclose(
        own, reduced_forms, 1e-6, 1e-4 * noise + 1e-12
    ):
        raise InputError("The table has changed since this fit was made. Estimate again.")


def _check_identified(gram: Float[np.ndarray, "terms terms"], terms: Terms) -> list[str]:
    values, vectors = np.linalg.eigh(gram)
    if np.abs(values).min() <= 1e-7 * np.abs(values).max():
        scaled = terms.whitening / np.linalg.norm(terms.whitening, axis=1, keepdims=True)
        loading = np.abs(scaled @ vectors[:, np.abs(values).argmin()])
        name = terms.names[int(loading[1:].argmax()) + 1 if len(loading) > 1 else 0]
        raise InputError(
            f"{name} does not vary among the compliers, so it has no coefficient. Leave it out, "
            "or group its levels."
        )
    return [
        "The first stage changes sign with these terms, so the projection is weakly identified, "
        "and its intervals can mislead. Take fewer terms."
    ] * bool(values[0] * values[-1] < 0)
