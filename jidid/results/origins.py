"""Which of the engine's cells make up each part. It needs their values, and no covariance."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jidid.errors import InputError, listing, naming, show
from jidid.estimands.components import components_of
from jidid.estimands.estimand import is_users
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.inference.cells import OK, CellTable
from jidid.inference.state import StateParts
from jidid.options import Options
from jidid.passes.sizes import move_sizes
from jidid.passes.solution import Role, Solution
from jidid.passes.solutions import Solutions
from jidid.results.joining import Input, Joining
from jidid.results.lineage import Origin, Restriction

# A solution's tables of cells, by subgroup and then by component.
_Tables = dict[tuple[Any, int], list[Restriction]]


def find_origins(options: Options, solutions: Solutions) -> list[Origin]:
    """Of every part, by outcome, then by subgroup, and then by component."""
    tables = [_restrictions(place, solution) for place, solution in enumerate(solutions)]
    components, origins = components_of(options.estimand), []
    treatment = next((at for at, s in enumerate(solutions) if s.role is Role.TREATMENT), None)
    for place, solution in enumerate(solutions):
        if solution.role is not Role.OUTCOMES:
            continue
        design, others = solution.design, []
        if design.by_moves:
            others.append(tables[place + 1])  # a solution's sizes follow it
        if treatment is not None:
            _check_alike(solution, solutions[treatment])
            others.append(tables[treatment])
        for (subgroup, component), own in tables[place].items():
            nth_outcome, nth_component = divmod(component, len(components))
            key = _key(
                options, design.names.outcomes[nth_outcome], subgroup, components[nth_component]
            )
            sources = (*own, *(each for other in others for each in other[subgroup, 0]))
            joining = Joining(
                tuple(Input(each.role, each.down) for each in sources),
                signed_first_stage=treatment is not None or _first_stage_is_a_contrast(solution),
                followed_to_next_move=options.moves == "all",
            )
            with naming(f"Where {options.by} is {show(subgroup)}" if "group" in key else ""):
                origins.append(Origin.of(key, sources, joining if others else None))
    return sorted(
        origins, key=lambda each: options.outcomes.index(each.key.get("outcome", options.outcome))
    )


def _first_stage_is_a_contrast(solution: Solution) -> bool:
    """A user's is one if any unit moves down. Without a treatment, jidid's own is a level."""
    program = solution.program
    has_treatment = solution.design.names.treatment is not None
    return program.outputs == 2 and (has_treatment or is_users(program.estimand))


def _key(options: Options, outcome: Any, subgroup: Any, component: Any) -> dict[str, Any]:
    key = {}
    if isinstance(options.outcome, list):
        key["outcome"] = outcome
    if options.by is not None:
        key["group"] = subgroup
    if options.estimand.components is not None:
        key["component"] = component
    return key


def _check_alike(outcomes: Solution, treatment: Solution) -> None:
    ours, theirs = outcomes.design, treatment.design
    if absent := [each for each in ours.subgroups if each not in theirs.subgroups]:
        raise InputError(
            f"treatment_data has no usable row in which {show(ours.names.by)} is "
            f"{listing(map(show, absent), between=' or ')}. Spell the subgroups alike in both "
            "tables, or take those out of data."
        )
    if ours.by_moves != theirs.by_moves:
        which = "data" if ours.by_moves else "treatment_data"
        raise InputError(
            f"The instrument {show(ours.names.instrument)} is a dose or moves again only in "
            f"{which}. Give both tables the same instrument, over the same periods."
        )


def _restrictions(place: int, solution: Solution) -> _Tables:
    design, at, table = solution.design, solution.entries, _cell_table(solution)
    found: _Tables = {}
    for rows in _parts_and_directions(solution, table):
        first, cells = rows[0], design.cells
        sizes, share = np.unique(table.share[rows], return_inverse=True)
        restriction = Restriction(
            place,
            solution.role,
            bool(design.down[cells.cohort[first]]),
            design.names.outcome_of(cells.component[first], len(design.positions)),
            replace(table.take(rows), share=share, part=np.zeros(len(rows), int)),
            rows,
            StateParts(at.reduced_form[rows], at.first_stage[rows], at.size[sizes]).joined(),
        )
        key = design.subgroups[cells.by[first]], int(cells.component[first])
        found.setdefault(key, []).append(restriction)
    return found


def _parts_and_directions(solution: Solution, table: CellTable) -> Iterator[np.ndarray]:
    down = solution.design.down[solution.design.cells.cohort]
    starts = np.flatnonzero(np.diff(table.part, prepend=-1))
    for rows in np.split(np.arange(len(table)), starts[1:]):
        yield from filter(len, (rows[~down[rows]], rows[down[rows]]))


def _cell_table(solution: Solution) -> CellTable:
    design, split = solution.design, solution.splits[0]
    cells, sizes = design.cells, solution.role is Role.SIZES
    n_exposed, n_control = (
        split.moments.count[split.plan.sample_of[group], 0].round().astype(np.int64)
        for group in (EXPOSED, CONTROL)
    )
    status = np.full(len(cells), OK, object)
    status[list(solution.failures)] = [str(reason) for reason in solution.failures.values()]
    moves = move_sizes(solution) if design.by_moves and not sizes else np.zeros((len(cells), 0))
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
        clusters=np.full((len(cells), 2), np.inf) if sizes else solution.tiling.arms.sides,
        # A cohort's sets of controls are nested, so their sizes tell them apart.
        control_set=cells.controls.sum(1),
        moves=moves,
    )
