"""The account of every row supplied: used, or dropped and why."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.errors import counted
from jidid.notes import Kind, Note
from jidid.reading.columns import Labels, union
from jidid.specification import IN_NO_CELL, USED, Counts, Sample

# Two ways for a unit to be in no cell. The sample has one line for both, and each has its note.
UNPAIRED = "not seen in both periods of a cell"
UNNEEDED = "in a cohort or period that no cell uses"
WHOLE = None  # in place of a subgroup: all of them together


def missing(column: Any) -> str:
    return f"missing {column}"


@dataclass(frozen=True)
class Tally:
    """Some rows of one batch, with the units, clusters and cohort codes that they belong to."""

    reason: str
    rows: int
    units: int
    clusters: pd.Index | None
    cohorts: pd.Index
    subgroup: Any = WHOLE


class MoveCohort(NamedTuple):
    period: float
    down: bool


class MoveCounts(NamedTuple):
    """The instrument's moves, by what became of them."""

    lines: dict[str, int]
    notes: tuple[Note, ...]
    used: dict[MoveCohort, int]

    def lines_if(self, failed: Collection[MoveCohort]) -> dict[str, int]:
        """The lines, once it is known which cohorts have no estimate in any cell."""
        if not (lost := sum(count for cohort, count in self.used.items() if cohort in failed)):
            return self.lines
        return self.lines | {USED: self.lines[USED] - lost, "move whose cells failed": lost}


class Entries(NamedTuple):
    """Rows to be tallied, each on its own or a unit's all at once. A code of -1 is missing."""

    rows: Int[np.ndarray, " n"] | int  # in each entry
    unit: Labels | None  # None: each entry is a unit of its own
    cluster: Labels | None
    cohort: Labels


def tally_by_subgroup(reason: str, entries: Entries, by: Labels) -> list[Tally]:
    """A tally for each subgroup that has any of the entries."""
    count, known = len(by.levels), by.codes >= 0
    sizes = np.bincount(by.codes + 1, minlength=count + 1)[1:]
    if isinstance(entries.rows, int):
        rows = sizes * entries.rows
    else:
        rows = np.bincount(by.codes[known], entries.rows[known], count)

    def levels_in_each(labels: Labels) -> list[pd.Index]:
        width = max(len(labels.levels), 1)
        pairs = by.codes.astype(np.int64) * width + labels.codes
        both = known & (labels.codes >= 0)
        subgroup, level = np.divmod(Labels.of(pairs[both]).levels.to_numpy(int), width)
        edges, levels = np.searchsorted(subgroup, np.arange(count + 1)), labels.levels[level]
        return [levels[start:stop] for start, stop in pairwise(edges)]

    units = sizes if entries.unit is None else list(map(len, levels_in_each(entries.unit)))
    clusters = [None] * count if entries.cluster is None else levels_in_each(entries.cluster)
    cohorts = levels_in_each(entries.cohort)
    return [
        Tally(reason, int(rows[at]), int(units[at]), clusters[at], cohorts[at], subgroup)
        for at, subgroup in enumerate(by.levels.tolist())
        if sizes[at]
    ]


class Account:
    """The tallies of every batch and process, for the whole study and for each subgroup."""

    def __init__(
        self,
        tallies: Iterable[Tally],
        cohort_of_code: Mapping[float, int],
        moves: Mapping[Any, MoveCounts],
    ) -> None:
        self._cohort_of_code, self._moves = cohort_of_code, moves
        self._tallies: dict[Any, list[Tally]] = {}
        for tally in tallies:
            self._tallies.setdefault(tally.subgroup, []).append(tally)

    def sample(
        self,
        subgroup: Any = WHOLE,
        *,
        panel: bool = False,
        renamed: Mapping[str, str] | None = None,
        failed: Collection[MoveCohort] = (),
    ) -> Sample:
        """A line for the rows used, and one for each reason to drop some. A row is in one line.

        `renamed` gives some lines another name, and lines with one name are added up.
        """
        lines: dict[str, list[Tally]] = {USED: []}
        for tally in self._tallies.get(subgroup, ()):
            line = IN_NO_CELL if tally.reason in (UNPAIRED, UNNEEDED) else tally.reason
            lines.setdefault((renamed or {}).get(line, line), []).append(tally)
        counts = {line: self._counts(tallies) for line, tallies in lines.items()}
        notes = dropped_rows(counts)
        if panel:
            notes += _idle_units(lines.get(IN_NO_CELL, []))
        if subgroup not in self._moves:
            return Sample(counts, tuple(notes))
        moves = self._moves[subgroup]
        return Sample(counts, (*notes, *moves.notes), moves=moves.lines_if(failed))

    def shared_clusters(self, subgroups: Sequence[Any]) -> list[list[int]] | None:
        """How many used clusters each two subgroups have in common; None if no two have any."""
        used = [
            union(
                tally.clusters
                for tally in self._tallies.get(subgroup, ())
                if tally.reason == USED and tally.clusters is not None
            )
            for subgroup in subgroups
        ]
        every = union(used)
        if sum(map(len, used)) == len(every):
            return None
        member = np.zeros((len(used), len(every)), bool)
        for row, clusters in zip(member, used, strict=True):
            row[every.get_indexer(clusters)] = True
        return [np.count_nonzero(member[:, row], axis=1).tolist() for row in member]

    def _counts(self, tallies: list[Tally]) -> Counts:
        units = sum(tally.units for tally in tallies)
        clustered = [tally.clusters for tally in tallies if tally.clusters is not None]
        codes = union(tally.cohorts for tally in tallies).tolist()
        return Counts(
            rows=sum(tally.rows for tally in tallies),
            units=units,
            clusters=len(union(clustered)) if clustered else units,
            cohorts=len({self._cohort_of_code.get(code, code) for code in codes}),
        )


def dropped_rows(lines: Mapping[str, Counts]) -> list[Note]:
    dropped = {line: n.rows for line, n in lines.items() if line not in (USED, IN_NO_CELL)}
    if not dropped:
        return []
    supplied = sum(counts.rows for counts in lines.values())
    reasons = ", ".join(f"{rows:,} ({reason})" for reason, rows in dropped.items())
    why = f": {reasons}" if len(dropped) > 1 else f" ({next(iter(dropped))})"
    text = f"The fit dropped {sum(dropped.values()):,} of {counted(supplied, 'row')}{why}."
    return [Note(Kind.DROPPED_ROWS, text, "See fit.sample.")]


def _idle_units(tallies: list[Tally]) -> list[Note]:
    explanations = {
        UNPAIRED: "are not seen in both periods of any cell, and count only towards the size of "
        "their cohort",
        UNNEEDED: "belong to a cohort that is neither exposed nor a control in any cell",
    }
    notes = []
    for reason, explanation in explanations.items():
        if units := sum(tally.units for tally in tallies if tally.reason == reason):
            text = f"The estimates leave out {counted(units, 'unit')}. Such units {explanation}."
            notes.append(Note(Kind.LEFT_OUT, text))
    return notes
