"""The compliers' two distribution functions on a fit's rows, at whichever points are asked for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jidid.analyses.bootstrap import bootstrapped
from jidid.analyses.paths import in_subgroup
from jidid.engine import Problem, solve
from jidid.errors import InputError, show
from jidid.estimands.compliers import ArmMasses
from jidid.inference.aggregation import Aggregation, plan_aggregation
from jidid.inference.cells import CellTable
from jidid.inference.distribution import Distribution, Points, order_statistics
from jidid.inference.selection import Request
from jidid.inference.state import Estimates
from jidid.influence.block import join
from jidid.notes import Kind, Note, collecting, distinct
from jidid.nuisance.families import Family
from jidid.options import DEFAULT_FOLDS, Options
from jidid.results.assembly import fit_record
from jidid.results.lineage import point_states
from jidid.results.origins import find_origins
from jidid.results.record import Record, inference_of
from jidid.results.rows import open_rows, run_of
from jidid.specification import Facts, Specification

_TREATMENTS = (1, 0)  # of the two arms
_CALL = "quantiles()"
_EVERY_COMPLIER = (1, np.inf)  # whose mass is the first stage
_NO_COMPLIERS = 1e-10  # a smaller first stage is rounding error


class Solved(NamedTuple):
    heights: list[Estimates]  # of each arm
    record: Record  # whose state they are functions of
    facts: Facts
    notes: list[Note]


class ComplierCurves:
    """Each call solves the fit's problem again, with a component for each arm and point."""

    def __init__(self, record: Record) -> None:
        record.part.require_preset(_CALL)
        self._record, self._subgroup = record, record.part.key.get("group")
        problem = run_of(record, _CALL).problem
        _check_design(record.specification)
        options, self._notes = _options(problem.options, record)
        self._problem = replace(problem, options=options)

    def references(self) -> list[Distribution]:
        """The outcomes of the treated rows and of the untreated, among which the compliers' are."""
        found: list[list[np.ndarray]] = [[], []]
        with open_rows(self._record, _CALL) as rows:
            solution, cells, _ = rows.located()[0]
            design, names = solution.design, solution.design.names
            _check_binary(
                design.extents[design.positions[0]["treatment"]].not_binary, names.treatment
            )
            outcome = design.positions[design.cells.component[cells[0]]]["outcome"]
            with rows.read_again(solution) as study:
                for batch in (each.uncut for each in study.batches()):
                    units = np.flatnonzero(in_subgroup(batch, design, design.cells.by[cells[0]]))
                    read, seen = batch.layout.reader(units[None]), batch.layout.seen
                    y, d = (read(batch.variables.arrays[at])[0].T for at in (outcome, 1))
                    for own, treated in zip(found, _TREATMENTS, strict=True):
                        in_arm = (d == treated) & (True if seen is None else seen[units])
                        own.append(order_statistics(y[in_arm]))
            found = [solution.team.concatenate(own) for own in found]
        if not all(sum(each.size for each in own) for own in found):
            raise _no_compliers()
        return list(map(Distribution.on, found))

    def heights(self, points: Sequence[Points]) -> list[Points]:
        """Each arm's function at its points, without the cost of a covariance."""
        problem, places = self._at(points)
        with problem.team.together():
            solutions = solve(problem)
            states, origins = point_states(solutions), find_origins(problem.options, solutions)
        own = [each for each in origins if each.key.get("group") == self._subgroup]
        masses = np.concatenate([_pooled(o.planned.cells).rows(o.under(states).value) for o in own])
        _check_first_stage(masses)
        return [_heights(masses, place, d) for d, place in zip(_TREATMENTS, places, strict=True)]

    def estimates(self, points: Sequence[Points]) -> Solved:
        """The same, with the fit's kind of inference."""
        problem, places = self._at(points)
        record = fit_record(problem)
        own = [
            at for at, part in enumerate(record.parts) if part.key.get("group") == self._subgroup
        ]
        record, fit = record.restricted(own, record.whole), self._record
        if fit.bootstrap is not None:
            draws = (fit.state.draw_count or 0) + fit.bootstrap.failed_draws
            with collecting():  # the fit has said what there is to say of its draws
                record = bootstrapped(record, draws, fit.bootstrap.seed or 0)
        pools = [_pooled(part.cells) for part in record.parts]

        def masses(state: Any) -> Any:
            return join([pool.rows(state[record.entries(at)]) for at, pool in enumerate(pools)])

        _check_first_stage(masses(record.state.value))
        heights = [
            record.state.infer(lambda x, d=d, place=place: _heights(masses(x), place, d))  # type: ignore[misc]
            for d, place in zip(_TREATMENTS, places, strict=True)
        ]
        first = record.parts[0]
        models = first.specification
        specification = replace(
            fit.specification,
            method="dml" if fit.specification.method == "dml" else "dr",
            outcome_model=models.outcome_model,
            treatment_model=models.outcome_model,
        )
        facts = Facts(specification, (first.sample,), inference_of(record.state), (), fit.part.name)
        notes = list(distinct([*self._notes, *pools[0].notes]))
        return Solved(heights, record, facts, notes)

    def _at(self, points: Sequence[Points]) -> tuple[Problem, list[np.ndarray]]:
        """The problem, and where each arm's points are among its components."""
        position = {_EVERY_COMPLIER: 0}
        places = [
            np.array([position.setdefault((d, y), len(position)) for y in own.tolist()], int)
            for d, own in zip(_TREATMENTS, points, strict=True)
        ]
        options = replace(self._problem.options, method=ArmMasses(list(position)))
        return replace(self._problem, options=options), places


def _pooled(cells: CellTable) -> Aggregation:
    return plan_aggregation(cells, Request(kind="pooled", of="reduced_form"))


def _heights(masses: Any, place: np.ndarray, treatment: int) -> Any:
    """Exposure moves compliers into the treated arm, and out of the other."""
    return (1.0 if treatment else -1.0) * masses[place] / masses[:1]


def _check_first_stage(masses: Points) -> None:
    if abs(masses[0]) < _NO_COMPLIERS:
        raise _no_compliers()


def _check_design(fit: Specification) -> None:
    if fit.treatment is None:
        raise InputError("quantiles() is about compliers. Estimate with treatment=, a 0/1 column.")
    if fit.treatment_data is not None:
        raise InputError(
            "quantiles() needs each row's outcome and treatment, and with treatment_data the "
            "treatment is from another table. Call it on a fit to one table."
        )
    if fit.rebase:
        raise InputError("quantiles() takes one base period. Call it before rebase().")
    if fit.control == "dose":
        raise InputError(
            "quantiles() compares the exposed with units that stay put, and control='dose' has "
            "none. Estimate with control='never' or 'notyet'."
        )
    if fit.composition == "changing":
        raise InputError(
            "quantiles() needs covariates whose distribution stays the same over time, and this "
            "fit has composition='changing'. Estimate with composition='stable'."
        )


def _check_binary(other_value: float | None, treatment: Any) -> None:
    if other_value is not None:
        raise InputError(
            f"quantiles() needs a treatment that is 0 or 1, and {show(treatment)} holds "
            f"{show(other_value)}. Recode it, as in treatment='hours > 0'."
        )


def _no_compliers() -> InputError:
    return InputError("The pooled first stage is zero, so there are no compliers to describe.")


def _options(options: Options, record: Record) -> tuple[Options, list[Note]]:
    """The fit's own, with the doubly robust contrast and one regression for every indicator."""
    notes, model = [], options.outcome_model
    if options.method not in ("dr", "dml"):
        text = f"The quantiles use the method 'dr', though the fit uses {options.method!r}."
        notes.append(Note(Kind.METHOD, text))
    # A GLM of the outcome's level says nothing of these indicators, but a learner can learn them.
    learned, fit = not isinstance(model, str | Family), record.specification
    used = fit.outcome_model if learned else "linear"
    if {fit.outcome_model, fit.treatment_model} != {used}:
        text = f"The quantiles use the {used} model for both the outcome and the treatment."
        notes.append(Note(Kind.METHOD, text))
    return replace(
        options,
        method=ArmMasses([_EVERY_COMPLIER]),
        outcome=record.part.key.get("outcome", options.outcome),
        outcome_model=model if learned else "linear",
        treatment_model="linear",
        placebo=False,
        base_period="universal",
        # The folds make an estimand cross-fitted, as the name does a preset.
        folds=(options.folds or DEFAULT_FOLDS) if options.cross_fitted else None,
    ), notes
