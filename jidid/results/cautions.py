"""A part's notes: what may make its numbers mislead, and how to read them."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.moves.cutting import level_term
from jidid.errors import counted, listing, show
from jidid.inference.cells import CellTable, cohorts_named
from jidid.inference.state import FEW_CLUSTERS, State, StateParts
from jidid.notes import Kind, Note, distinct
from jidid.passes.failures import Failure
from jidid.passes.probes import jumps
from jidid.passes.rank import redundant_columns
from jidid.passes.solution import Role, Solution
from jidid.passes.totals import EXTREME_PROPENSITY
from jidid.results.composition import vanishing_levels
from jidid.results.part import Part
from jidid.variance.leverage import LEAST_DF

Positions = Int[np.ndarray, " cells"]  # of a part's cells, among its solution's

# Overlap is poor if the reweighted controls are worth less than this share of their number.
_LOW_EFFECTIVE_SHARE = 0.05
# If less of a group's variance is borrowed, being twice as noisy as the others hardly matters.
_NOTABLE_BORROWING = 0.1
# So many equal clusters borrow nothing. A side that has them and borrows does so for its leverage.
_ENOUGH_FOR_A_MEAN = LEAST_DF + 1
# A mean of fewer clusters has a plain 95% interval that covers under 90% of the time.
_FEW_ON_A_SIDE = 8
_ONE_CLUSTER = 1 + 1e-6  # effective ones, with room for rounding
_USE_SMALL = "Use inference='small'."


class Cautions:
    """What takes the whole solution is worked out once, and then read for each part."""

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        self._jumps: dict[int, list[int]] = {}  # by the form of a component's label

    def on(self, part: Part, state: State, cells: Positions) -> tuple[Note, ...]:
        design = self._solution.design
        subgroup = design.cells.by[cells[0]]
        return distinct(
            [
                *self._solution.tiling.notes,
                *design.subgroup_notes[subgroup],
                *self._variables(part, state, cells),
                *self._covariates(subgroup),
                *(_borrowing(part.cells, state) if part.small else _too_few_clusters(part)),
                *self._failures(part.cells, cells),
                *_no_interval(part, state),
                *self._overlap(part.cells, cells),
                *vanishing_levels(self._solution, part.cells, cells),
                *self._steps(cells[~part.cells.failed]),
            ]
        )

    def _variables(self, part: Part, state: State, cells: Positions) -> Iterator[Note]:
        design, specification = self._solution.design, part.specification
        if self._not_binary[design.cells.by[cells[0]]]:
            yield Note(
                Kind.MEANING,
                f"The treatment {show(specification.treatment)} is not binary, so each ratio is an "
                "average causal response: the effect of one unit of treatment, among those whom "
                "exposure moves.",
            )
        extent = design.extents[design.positions[design.cells.component[cells[0]]]["outcome"]]
        live = np.flatnonzero(~part.cells.failed)
        parts = (state.value, np.diag(state.covariance))
        moves = any(part.cells.read(each, "reduced_form", live).any() for each in parts)
        preset = self._solution.estimator.method.preset
        constant = extent.low == extent.high or (preset and len(live) and not moves)
        if constant and self._solution.role is Role.OUTCOMES:  # a treatment's is a zero first stage
            yield Note(
                Kind.CONSTANT,
                f"The outcome {show(specification.outcome)} is constant, or changes by the same "
                "amount for everyone, so its estimates say nothing about an effect.",
                "Check that it is the column or the expression that you meant.",
            )

    @cached_property
    def _not_binary(self) -> Bool[np.ndarray, " subgroups"]:
        """Whether each subgroup's treatment takes a value other than 0 and 1."""
        design, tiles = self._solution.design, self._solution.tiling.splits[0]
        found = np.zeros(len(design.subgroups), int)
        at = 0 if self._solution.role is Role.TREATMENT else 1  # there it is the outcome
        if (at and design.names.treatment is None) or design.extents[at].not_binary is None:
            return found > 0
        if len(found) == 1 or design.names.absorb is not None:  # its tiles hold no raw values
            return found == 0
        by = tiles.groups.by[tiles.group]
        for tile in range(len(by)):
            if not found[by[tile]]:
                treatment = tiles.slabs[tiles.slab[tile]].values[tiles.position[tile], at]
                found[by[tile]] = ((treatment != 0) & (treatment != 1)).any()
        return self._solution.team.sum(found) > 0

    def _covariates(self, subgroup: int) -> Iterator[Note]:
        unasked = level_term(self._solution.design.names.instrument)
        if redundant := [name for name in self._redundant[subgroup] if name != unasked]:
            text = f"Constant or redundant covariates are dropped: {listing(redundant, 20)}."
            yield Note(Kind.LEFT_OUT, text)

    @cached_property
    def _redundant(self) -> list[list[str]]:
        split = self._solution.splits[0]
        encoding = split.scheduler.tiles.encoding
        return redundant_columns(split.moments, split.plan, self._solution.design, encoding)

    def _failures(self, table: CellTable, cells: Positions) -> Iterator[Note]:
        """One note for each cause, however many cells fail from it."""
        by_cause: dict[Any, dict[int, str]] = {}
        for row in np.flatnonzero(table.failed).tolist():
            reason = self._solution.failures[cells[row]]
            cause = reason.cause if isinstance(reason, Failure) else reason
            by_cause.setdefault(cause, {})[row] = reason
        for reasons in by_cause.values():
            first, *others = dict.fromkeys(reasons.values())
            text = f"There is no estimate in {table.names(np.array(list(reasons)))}: {first}"
            if others:
                text += (
                    ". That is the first cell's reason, and the other cells' statuses give "
                    "reasons of the same kind"
                )
            yield Note(Kind.FAILED_CELLS, f"{text}.", getattr(first, "advice", ""))

    def _steps(self, live: Positions) -> Iterator[Note]:
        program, design, split = (
            self._solution.program,
            self._solution.design,
            self._solution.splits[0],
        )
        if not len(live) or not program.compared:
            return
        forms, component = program.labels.form_of_component, design.cells.component[live[0]]
        if (form := forms[component % len(forms)]) not in self._jumps:
            scalars = None if split.scalars is None else split.scalars[live[0]]
            device = split.scheduler.hardware.device
            self._jumps[form] = jumps(program, design, component, scalars, device)
        for moved in self._jumps[form]:
            if moved >= len(program.nuisances):
                what = "a root, or a block that its rows use"
            elif self._solution.estimator.method.fits_count:
                what = f"the prediction of {program.nuisances[moved]}"
            else:
                continue  # the estimand is said to be orthogonal, so the fit adds no variance
            yield Note(
                Kind.STEP,
                f"The formula has a step in {what}. A step has no derivative, so the standard "
                "errors miss the noise of estimating that.",
                "Use fit.bootstrap(), or smooth the step.",
            )

    def _overlap(self, table: CellTable, cells: Positions) -> Iterator[Note]:
        trim = self._solution.estimator.method.trim
        # The controls above `trim` or, without one, above the extreme propensity.
        high = self._solution.splits[0].overlap[cells, :, 2].sum(1) * ~table.failed
        poor = self._concentrated[cells] & ~table.failed
        if trim is None:
            poor |= high > 0
        elif high.any():
            most = counted(int(high.max()), "control")
            text = f"Trimming at {trim} drops up to {most} in {table.names(high > 0)}."
            yield Note(Kind.DROPPED_ROWS, text)
        if poor.any() and self._solution.design.columns:
            yield Note(
                Kind.OVERLAP,
                f"Overlap is poor in {table.names(poor)}: some controls' propensities are above "
                f"{EXTREME_PROPENSITY}, or a few controls carry the weight.",
                "See fit.diagnostics(), and consider trim=.",
            )

    @cached_property
    def _concentrated(self) -> Bool[np.ndarray, " cells"]:
        """Where Kish's (sum of odds)^2 / sum of odds^2 is a small share of the controls."""
        split, program = self._solution.splits[0], self._solution.program
        concentrated = np.zeros(len(split.overlap), bool)
        for at, j in enumerate(program.propensities):
            total, squares, _ = split.overlap[:, at].T
            controls = split.moments.count[split.plan.sample_of[program.nuisances[j].among], 0]
            with np.errstate(all="ignore"):
                concentrated |= total**2 / squares / controls < _LOW_EFFECTIVE_SHARE
        return concentrated


def one_direction(tables: list[CellTable]) -> list[Note]:
    """Of the cells of moves up and of moves down, if there are both."""
    if len(tables) < 2:
        return []
    up, down = tables
    rows = down.positions_of(up)
    if not (lopsided := (rows >= 0) & (up.failed != down.failed[rows])).any():
        return []
    text = (
        f"In {up.names(lopsided)} only one direction of the moves, up or down, has an estimate, "
        "so the cell uses that direction alone."
    )
    return [Note(Kind.LEFT_OUT, text, "See n_up and n_down.")]


def single_clusters(cells: CellTable) -> Bool[np.ndarray, "cells 2"]:
    """Whether each cell's exposed, and its controls, all lie in one cluster."""
    return cells.clusters <= _ONE_CLUSTER


def _too_few_clusters(part: Part) -> Iterator[Note]:
    """Under asymptotic inference."""
    cells, column, clusters = part.cells, part.specification.cluster, part.sample.used.clusters
    if clusters < FEW_CLUSTERS:
        if column is None:
            what = counted(clusters, "independent observation")
        else:
            what = f"{counted(clusters, 'cluster')} in {show(column)}"
        text = (
            f"The study has only {what}. With fewer than {FEW_CLUSTERS}, standard errors tend to "
            "be too small."
        )
        yield Note(Kind.TOO_NARROW, text, _USE_SMALL)
    elif (few := _few_on_a_side(cells)).any():
        text = (
            f"In {cells.names(few)} the cohort or its controls have under {_FEW_ON_A_SIDE} "
            "effective clusters, so the standard errors tend to be too small."
        )
        yield Note(Kind.TOO_NARROW, text, _USE_SMALL)
    for who, single in zip(("cohort is", "controls are"), single_clusters(cells).T, strict=True):
        if (single := single & ~cells.failed).any():
            text = (
                f"In {cells.names(single)} the {who} a single cluster. The standard errors leave "
                "that group's variation out, and are too small."
            )
            yield Note(Kind.TOO_NARROW, text, _USE_SMALL)


def _few_on_a_side(cells: CellTable) -> Bool[np.ndarray, " cells"]:
    """A single cluster has a note of its own."""
    few = (cells.clusters < _FEW_ON_A_SIDE) & ~single_clusters(cells)
    return few.any(1) & ~cells.failed


def _without_variance(cells: CellTable, state: State) -> Bool[np.ndarray, " cells"]:
    assert state.working is not None
    return StateParts.of(state.working.no_variance, len(cells)).reduced_form & ~cells.failed


def _borrowing(cells: CellTable, state: State) -> Iterator[Note]:
    assert state.working is not None
    rows = np.flatnonzero(~cells.failed & ~_without_variance(cells, state))
    borrows = state.working.borrowing(rows) > _NOTABLE_BORROWING
    few = cells.clusters[rows].T < _ENOUGH_FOR_A_MEAN
    causes = []
    if names := _sides_named(cells, rows, borrows & few):
        causes.append(
            f"In {names} there is a single cluster, or too few to measure how noisy they are."
        )
    if names := _sides_named(cells, rows, borrows & ~few):
        causes.append(
            f"In {names}, a few clusters have so much leverage, from a large dose, a large weight "
            "or unusual covariates, that they cannot show their noise."
        )
    for cause in causes:  # a summary would cut one note with both before it gave the assumption
        yield Note(
            Kind.BORROWING,
            f"{cause} Those intervals borrow from the other clusters, and so assume that these few "
            "are about as noisy as others of their size.",
        )


def _sides_named(cells: CellTable, rows: Positions, chosen: Bool[np.ndarray, "2 cells"]) -> str:
    """The cohorts of the cells whose exposed are chosen, and the controls if any of those are."""
    exposed, controls = chosen
    names = []
    if exposed.any():
        cohorts = cells.cohort[rows[exposed]].unique().sort_values()
        names.append(cohorts_named(list(map(show, cohorts))))
    if controls.any():
        names.append("the control group")
    return " and ".join(names)


def _no_interval(part: Part, state: State) -> Iterator[Note]:
    if not part.small or not (lacking := _without_variance(part.cells, state)).any():
        return
    specification = part.specification
    if specification.cluster == specification.time:
        why = "each period is one cluster, so nothing shows how noisy a change between two is"
        advice = "Cluster by the units or places at which exposure varies, and not by period."
    else:
        why = (
            "with one cluster to a group, and no others to borrow from, nothing shows how noisy a "
            "cluster is"
        )
        advice = "Add clusters, or aggregate other cells with window= or cohorts=."
    text = (
        f"There is no interval in {part.cells.names(lacking)}, nor in aggregates of those cells, "
        f"because {why}."
    )
    yield Note(Kind.NO_INTERVAL, text, advice)
