"""The result stage: solutions and their state, cut into parts that each own their facts."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Int

from jidid.design.rows.sample import WHOLE, MoveCohort, missing
from jidid.engine import Problem, Run, solve
from jidid.inference.first_stage import first_stage_notes, with_statuses
from jidid.inference.state import State
from jidid.notes import Note, distinct, merged
from jidid.options import Options
from jidid.passes.probes import is_contrast
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.results import two_samples
from jidid.results.cautions import Cautions, one_direction
from jidid.results.idle import idle_options
from jidid.results.lineage import Origin, Restriction
from jidid.results.origins import find_origins
from jidid.results.part import Part
from jidid.results.record import Derivation, Record, Whole, own_state, side_by_side
from jidid.specification import Sample
from jidid.variance.joint import joint_state

_DIRECTIONS = {False: "For moves up", True: "For moves down"}


def fit_record(problem: Problem) -> Record:
    """A whole fit: solve the cells, estimate their covariance, and make the parts."""
    with problem.team.together():
        solutions = solve(problem)
        origins = find_origins(problem.options, solutions)
        record = _Assembler(problem.options, solutions).record(origins)
    return replace(record, run=Run(problem, solutions))


class _Assembler:
    """Each of an origin's sources is made a part first. If it has several, they are then joined."""

    def __init__(self, options: Options, solutions: Solutions) -> None:
        self._options, self._solutions = options, solutions
        self._second = next((each for each in solutions if each.role is Role.TREATMENT), None)
        self._on_labels = two_samples.check_labels(solutions) if self._second else []
        self._state, self._positions = joint_state(solutions)
        self._cautions = [Cautions(solution) for solution in solutions]
        first = solutions[0]
        ratio = first.program.outputs == 2 or self._second is not None
        self._specification = options.specification(ratio=ratio, by_moves=first.design.by_moves)
        if options.placebo:
            device = first.splits[0].scheduler.hardware.device
            contrast = is_contrast(first.program, first.design, device)
            self._specification = replace(self._specification, contrast=contrast)

    def record(self, origins: list[Origin]) -> Record:
        made = [[self._source(origin, each) for each in origin.sources] for origin in origins]
        parts = tuple(part for sources in made for part, _ in sources)
        entries = side_by_side([entries for sources in made for _, entries in sources], parts)
        whole = self._whole() if origins[0].key else None
        record = Record(parts, own_state(self._state, entries, parts), whole)
        if origins[0].join is not None:
            record = self._joined(record, origins)

        finished, idle = [], list(idle_options(self._options, self._solutions[0]))
        for at, (origin, part) in enumerate(zip(origins, record.parts, strict=True)):
            state = own_state(record.state, record.entries(at), [part])
            notes = distinct([*part.notes, *first_stage_notes(part.cells, state), *idle])
            finished.append(replace(part, notes=notes, lineage=origin))
        return replace(record, parts=tuple(finished))

    def _source(
        self, origin: Origin, source: Restriction
    ) -> tuple[Part, Int[np.ndarray, " entries"]]:
        """With its entries in the joint state."""
        solution, outcome = self._solutions[source.solution], self._outcome(origin)
        by = solution.design.cells.by[source.positions[0]]
        names = self._specification.outcome
        name = names[self._options.outcomes.index(outcome)] if isinstance(names, list) else names
        part = Part(
            key=origin.key,
            specification=replace(self._specification, outcome=name),
            cells=source.cells,
            sample=_sample(solution, outcome, solution.design.subgroups[by]),
            notes=(),
            small=bool(solution.tiling.small_subgroups[by]),
        )
        entries = self._positions[source.solution][source.outcome, source.entries]
        if source.role is Role.SIZES:
            return part, entries
        own: State = own_state(self._state, entries, [part])
        part = replace(part, cells=with_statuses(part.cells, own.value, np.diag(own.covariance)))
        notes = self._cautions[source.solution].on(part, own, source.positions)
        return replace(part, notes=notes), entries

    def _outcome(self, origin: Origin) -> Any:
        return origin.key.get("outcome", self._options.outcome)

    def _joined(self, record: Record, origins: list[Origin]) -> Record:
        derivations, first = [], 0
        for origin in origins:
            inputs = tuple(range(first, first + len(origin.sources)))
            first += len(inputs)
            parts = dict(zip(origin.sources, (record.parts[at] for at in inputs), strict=True))
            assert origin.join is not None
            derivations.append(Derivation(origin.join, inputs, self._facts_of(parts)))
        return record.derived(derivations, record.whole)

    def _facts_of(self, parts: dict[Restriction, Part]) -> Part:
        """The first source's, with what the others add."""
        ours, theirs = (
            {source.down: part for source, part in parts.items() if source.role is role}
            for role in (Role.OUTCOMES, Role.TREATMENT)
        )
        first = next(iter(ours.values()))
        notes, sample = _over_directions(ours), first.sample
        if theirs:
            other = next(iter(theirs.values())).sample
            sample = two_samples.sample(sample, other)
            notes = merged({"In data": notes, "In treatment_data": _over_directions(theirs)}, "")
            notes += [*self._on_labels, *two_samples.on_cells(ours, theirs)]
        small = any(part.small for part in parts.values())
        return replace(first, sample=sample, notes=tuple(notes), small=small)

    def _whole(self) -> Whole:
        outcomes = self._options.outcomes
        own = [each for each in self._solutions if each.role is Role.OUTCOMES]
        solution_of = {name: each for each in own for name in each.design.names.outcomes}
        samples = [_sample(solution_of[name], name, WHOLE) for name in outcomes]
        if self._second is not None:
            other = _sample(self._second, None, WHOLE)
            samples = [two_samples.sample(sample, other) for sample in samples]
        if all(sample == samples[0] for sample in samples):
            samples = samples[:1]
        shared = {
            id(each): each.tiling.account.shared_clusters(each.design.subgroups) for each in own
        }
        by_outcome = tuple(shared[id(solution_of[name])] for name in outcomes)
        return Whole(self._specification, tuple(samples), by_outcome)


def _over_directions(parts: dict[bool, Part]) -> list[Note]:
    notes = merged({_DIRECTIONS[down]: part.notes for down, part in parts.items()}, "")
    return [*notes, *one_direction([part.cells for part in parts.values()])]


def _sample(solution: Solution, outcome: Any, subgroup: Any) -> Sample:
    names, renamed = solution.design.names, {}
    if solution.role is Role.OUTCOMES:
        # The rows that lack these outcomes were counted under the first of them.
        renamed = {missing(names.outcome): missing(outcome)}
    failed = _failed_moves(solution, subgroup)
    return solution.tiling.account.sample(
        subgroup, panel=names.panel, renamed=renamed, failed=failed
    )


def _failed_moves(solution: Solution, subgroup: Any) -> set[MoveCohort]:
    """The periods and directions of moves that have cells after the move, all of which failed."""
    design, cells = solution.design, solution.design.cells
    if not design.by_moves or not solution.failures:
        return set()
    chosen = cells.post.copy()
    if subgroup is not WHOLE:
        chosen &= cells.by == design.subgroups.index(subgroup)
    failed = np.isin(np.arange(len(cells)), list(solution.failures))

    def moves_in(some: np.ndarray) -> set[MoveCohort]:
        signed = design.rules.control == "dose"  # then one cohort has both directions
        return {
            MoveCohort(float(design.cohorts[cohort]), down)
            for cohort in np.unique(cells.cohort[some])
            for down in ((False, True) if signed else (bool(design.down[cohort]),))
        }

    return moves_in(chosen & failed) - moves_in(chosen & ~failed)
