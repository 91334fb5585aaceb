"""What there is to say when the first stage comes from another table than the reduced form."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from jidid.design.study import check_not_split
from jidid.errors import InputError, counted, show
from jidid.notes import Kind, Note
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.results.joining import same_base, shared_cells
from jidid.results.part import Part
from jidid.specification import Sample

# Two samples of one population have about the same mean move. This ratio is beyond chance.
_UNLIKE_DOSES = 1.25


def check_labels(solutions: Solutions) -> list[Note]:
    """A cluster's label is all that ties the two tables together, so say how far it does."""
    first, second, team = solutions[0], solutions[-1], solutions.team
    names = first.design.names
    column = names.unit if names.cluster is None else names.cluster
    if column is None:
        text = "The rows of the two tables are taken to be independent of each other."
        return [
            Note(Kind.MEANING, text, "If they are from the same places, name those as cluster=.")
        ]
    ours, theirs = first.tiling.clusters, second.tiling.clusters
    if pd.api.types.is_numeric_dtype(ours) != pd.api.types.is_numeric_dtype(theirs):
        raise InputError(
            f"Column {show(column)} holds labels such as {show(ours[0])} in data, and such as "
            f"{show(theirs[0])} in treatment_data, so none would match. Give it one type in both."
        )
    check_not_split(solutions.clusters, column, team)
    if team.sum(np.count_nonzero(ours.isin(theirs))):
        text = (
            f"A value of {show(column)} that occurs in both tables is taken to be one and the "
            "same unit or cluster. The standard errors allow for the covariance that this "
            "creates between the reduced form and the first stage."
        )
        return [Note(Kind.MEANING, text), *_on_cohorts(first, second, column)]
    text = f"No value of {show(column)} is in both tables, so the two samples are independent."
    return [Note(Kind.LABELS, text, "If some are the same, spell them alike.")]


def _on_cohorts(first: Solution, second: Solution, column: object) -> list[Note]:
    """A cluster that lies in one cohort in each table should lie in the same one."""
    if first.design.by_moves:
        return []
    ours, theirs = _only_cohorts(first).align(_only_cohorts(second), join="inner")
    differing = first.team.concatenate(ours.index[ours != theirs].tolist())
    if not differing:
        return []
    text = (
        f"For {counted(len(differing), 'value')} of {show(column)}, such as {show(differing[0])}, "
        "the two tables give different cohorts, so the reduced form and the first stage compare "
        "different groups."
    )
    advice = "Give them one cohort in both tables or, if they are not the same, other labels."
    return [Note(Kind.BIAS, text, advice)]


def _only_cohorts(solution: Solution) -> pd.Series:
    """By label, the cohort of each cluster that lies in just one."""
    tiles, labels = solution.tiling.splits[0], solution.tiling.clusters
    earliest, latest = np.full(len(labels), np.inf), np.full(len(labels), -np.inf)
    cohorts = solution.design.cohorts[tiles.groups.cohort[tiles.group]]
    for tile, cohort in enumerate(cohorts):
        clusters = tiles.members[tiles.slab[tile]].cluster[tiles.position[tile], : tiles.size[tile]]
        earliest[clusters] = np.minimum(earliest[clusters], cohort)
        latest[clusters] = np.maximum(latest[clusters], cohort)
    return pd.Series(earliest, labels)[earliest == latest]


def sample(first: Sample, second: Sample) -> Sample:
    notes = (*first.notes, *(note.only("In treatment_data") for note in second.notes))
    return replace(first, notes=notes, treatment=replace(second, notes=()))


def on_cells(ours: dict[bool, Part], theirs: dict[bool, Part]) -> list[Note]:
    """Of each table's parts, by whether they are of moves down."""
    notes = []
    for table, own, others in (("data", ours, theirs), ("treatment_data", theirs, ours)):
        for down, part in own.items():
            cells, alone = part.cells, np.ones(len(part.cells), bool)
            if down in others:
                alone[shared_cells(cells, others[down].cells)[0]] = False
            if alone.any():
                count = counted(int(alone.sum()), "cell") + (" of moves down" if down else "")
                text = f"Only {table} has {count} in {cells.names(alone)}. Such cells are left out."
                notes.append(Note(Kind.LEFT_OUT, text))
    for down in ours.keys() & theirs.keys():
        cells, other = ours[down].cells, theirs[down].cells
        rows = other.positions_of(cells)
        if (differs := (rows >= 0) & cells.post & ~same_base(cells, other, rows)).any():
            text = (
                f"In {cells.names(differs)} the two tables start from different base periods, so "
                "trends must be parallel from the earlier one."
            )
            notes.append(Note(Kind.METHOD, text))
    return notes + _on_doses(ours, theirs)


def _on_doses(ours: dict[bool, Part], theirs: dict[bool, Part]) -> list[Note]:
    """A ratio is an effect only if the same moves are behind both of its sides."""
    sums = np.zeros((2, 2))
    for down in ours.keys() & theirs.keys():
        tables = ours[down].cells, theirs[down].cells
        if not tables[0].moves.size:
            return []
        for total, table, rows in zip(sums, tables, shared_cells(*tables), strict=True):
            total += table.moves[rows, :2].sum(0)
    if not sums.all():
        return []
    first, second = sums[:, 1] / sums[:, 0]
    if max(first, second) <= _UNLIKE_DOSES * min(first, second):
        return []
    text = (
        f"The instrument's mean move is {first:.3g} in data and {second:.3g} in treatment_data, so "
        "the reduced form and the first stage may not be about the same moves."
    )
    return [Note(Kind.BIAS, text, "Give both tables the same instrument, in the same units.")]
