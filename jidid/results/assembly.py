"""The result stage: solutions and their state, cut into parts that each own their facts."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jidid.design.columns.variables import components_of
from jidid.design.rows.sample import WHOLE, missing
from jidid.engine import Problem, Run, solve
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.inference.cells import OK, CellTable
from jidid.inference.first_stage import with_statuses
from jidid.inference.state import State, StateParts
from jidid.options import Options
from jidid.passes.solution import Solution
from jidid.results.cautions import Cautions
from jidid.results.lineage import Restriction
from jidid.results.part import Part
from jidid.results.record import Record, Whole, own_state, side_by_side
from jidid.specification import Sample
from jidid.variance.joint import joint_state


class _Placed(NamedTuple):
    part: Part
    entries: Int[np.ndarray, " entries"]  # in the joint state


def fit_record(problem: Problem) -> Record:
    """A whole fit: solve the cells, estimate their covariance, and make the parts."""
    options = problem.options
    with problem.team.together():
        solutions = solve(problem)
        state, positions = joint_state(solutions)
        placed = [
            each
            for place, solution in enumerate(solutions)
            for each in _parts(options, place, solution, state, positions[place])
        ]
    placed.sort(key=lambda each: options.outcomes.index(_outcome(each.part, options)))
    parts = tuple(each.part for each in placed)
    entries = side_by_side([each.entries for each in placed], parts)
    whole = _whole(options, solutions) if parts[0].key else None
    return Record(parts, own_state(state, entries, parts), whole, run=Run(problem, solutions))


def _outcome(part: Part, options: Options) -> Any:
    return part.key.get("outcome", options.outcome)


def _parts(
    options: Options,
    place: int,
    solution: Solution,
    state: State,
    positions: Int[np.ndarray, "outcomes entries"],
) -> Iterator[_Placed]:
    """A solution's parts, by subgroup and then by outcome and component."""
    design, at = solution.design, solution.entries
    table, cautions = _cell_table(solution), Cautions(solution)
    components = components_of(options.estimand)
    shared = options.specification(ratio=solution.program.outputs == 2)
    names = shared.outcome if isinstance(shared.outcome, list) else [shared.outcome]
    small = solution.tiling.small_subgroups

    starts = np.flatnonzero(np.diff(table.part, prepend=-1))
    for rows in np.split(np.arange(len(table)), starts[1:]):
        by = design.cells.by[rows[0]]
        nth_outcome, nth_component = divmod(design.cells.component[rows[0]], len(components))
        outcome, subgroup = design.names.outcomes[nth_outcome], design.subgroups[by]
        sizes, share = np.unique(table.share[rows], return_inverse=True)
        entries = StateParts(at.reduced_form[rows], at.first_stage[rows], at.size[sizes]).joined()
        cells = replace(table.take(rows), share=share, part=np.zeros(len(rows), int))
        part = Part(
            key=_key(options, outcome, subgroup, components[nth_component]),
            specification=replace(shared, outcome=names[options.outcomes.index(outcome)]),
            cells=cells,
            sample=_sample(solution, outcome, subgroup),
            notes=(),
            small=bool(small[by]),
        )
        joint = positions[nth_outcome, entries]
        own = own_state(state, joint, [part])
        part = replace(part, cells=with_statuses(cells, own.value, np.diag(own.covariance)))
        lineage = Restriction(place, part.cells, rows, entries)
        yield _Placed(replace(part, notes=cautions.on(part, own, rows), lineage=lineage), joint)


def _key(options: Options, outcome: Any, subgroup: Any, component: Any) -> dict[str, Any]:
    key = {}
    if isinstance(options.outcome, list):
        key["outcome"] = outcome
    if options.by is not None:
        key["group"] = subgroup
    if options.estimand.components is not None:
        key["component"] = component
    return key


def _sample(solution: Solution, outcome: Any, subgroup: Any) -> Sample:
    names = solution.design.names
    # The rows that lack these outcomes were counted under the first of them.
    renamed = {missing(names.outcome): missing(outcome)}
    return solution.tiling.account.sample(subgroup, panel=names.panel, renamed=renamed)


def _whole(options: Options, solutions: tuple[Solution, ...]) -> Whole:
    solution_of = {name: each for each in solutions for name in each.design.names.outcomes}
    samples = [_sample(solution_of[name], name, WHOLE) for name in options.outcomes]
    if all(sample == samples[0] for sample in samples):
        samples = samples[:1]
    shared = {
        id(each): each.tiling.account.shared_clusters(each.design.subgroups) for each in solutions
    }
    return Whole(
        options.specification(ratio=solutions[0].program.outputs == 2),
        tuple(samples),
        tuple(shared[id(solution_of[name])] for name in options.outcomes),
    )


def _cell_table(solution: Solution) -> CellTable:
    design, split = solution.design, solution.splits[0]
    cells = design.cells
    n_exposed, n_control = (
        split.moments.count[split.plan.sample_of[group], 0].round().astype(np.int64)
        for group in (EXPOSED, CONTROL)
    )
    status = np.full(len(cells), OK, object)
    status[list(solution.failures)] = [str(reason) for reason in solution.failures.values()]
    return CellTable(
        cohort=design.clock.labels(design.cohorts[cells.cohort]),
        time=design.clock.labels(design.periods[cells.time]),
        event_time=cells.event_time,
        post=cells.post,
        anticipating=cells.anticipating,
        n_exposed=n_exposed,
        n_control=n_control,
        status=status,
        share=cells.by * len(design.cohorts) + cells.cohort,
        part=cells.by * len(design.positions) + cells.component,
        base_event_time=cells.base_event_time,
        clusters=solution.tiling.arms.sides,
        # A cohort's sets of controls are nested, so their sizes tell them apart.
        control_set=cells.controls.sum(1),
    )
