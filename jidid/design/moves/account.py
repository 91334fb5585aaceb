"""The account of every move of the instrument: compared with something, or not and why."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jidid.design.moves.episodes import Change, Moves
from jidid.design.rows.batch import Cut
from jidid.design.rows.sample import WHOLE, MoveCohort, MoveCounts
from jidid.errors import counted, listing
from jidid.notes import Kind, Note
from jidid.reading.clock import Clock
from jidid.runtime.team import Team
from jidid.specification import USED

NO_CELL = "move that no cell can use"
LATER = "move after the first"
UNDATED = "move within a gap"


class MoveAccount:
    """Units' paths are counted batch by batch. Groups span batches, and are counted at the end."""

    def __init__(self, subgroups: Sequence[Any], *, shared: bool) -> None:
        self._subgroups, self._shared = subgroups, shared
        self._counts: Counter[tuple[int, Any]] = Counter()  # by subgroup, and a kind or a period
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._moves: Moves | None = None

    def add(
        self, cut: Cut, by: Int[np.ndarray, " units"], compared: Bool[np.ndarray, " episodes"]
    ) -> None:
        """`by` has the uncut units' subgroups, and `compared` the episodes exposed in a cell."""
        present = np.stack([by, cut.key])
        used = np.stack([by[cut.owner[compared]], cut.episode[compared]])
        self._moves = cut.moves
        if self._shared:
            self._pairs.append((_distinct(present), _distinct(used)))
        else:
            self._counts += _count(cut.moves, present, used)

    def close(self, clock: Clock, team: Team) -> dict[Any, MoveCounts]:
        """For each subgroup and, under `WHOLE`, for all of them together."""
        if not self._shared:
            counts = sum(team.gather(self._counts), Counter[tuple[int, Any]]())
            together = Counter[tuple[int, Any]]()
            for (_, what), count in counts.items():
                together[0, what] += count
        else:
            assert self._moves is not None
            present, used = map(np.hstack, zip(*team.concatenate(self._pairs), strict=True))
            counts = _count(self._moves, _distinct(present), _distinct(used))
            together = _count(
                self._moves, *(_distinct(each * [[0], [1]]) for each in (present, used))
            )
        by_subgroup: dict[int, dict[Any, int]] = {}
        for (by, what), count in counts.items():
            by_subgroup.setdefault(by, {})[what] = count
        found = {
            label: _described(by_subgroup.get(by, {}), clock)
            for by, label in enumerate(self._subgroups)
        }
        return found | {WHOLE: _described({what: n for (_, what), n in together.items()}, clock)}


def _distinct(pairs: Int[np.ndarray, "2 n"]) -> Int[np.ndarray, "2 distinct"]:
    width = pairs[1].max(initial=0) + 1
    return np.array(np.divmod(np.flatnonzero(np.bincount(pairs[0] * width + pairs[1])), width))


def _count(
    moves: Moves, present: Int[np.ndarray, "2 keys"], used: Int[np.ndarray, "2 episodes"]
) -> Counter[tuple[int, Any]]:
    """From the (subgroup, key) pairs that have rows, and the (subgroup, episode) pairs in use."""
    counts: Counter[tuple[int, Any]] = Counter()
    for kind in Change:
        totals = np.bincount(present[0], moves.counts[present[1], kind]).astype(int)
        counts.update({(by, kind.name): total for by, total in enumerate(totals.tolist())})
    counts.update({(by, USED): total for by, total in enumerate(np.bincount(used[0]).tolist())})

    # The periods of the unused moves, in which each key's moves are counted and the used taken off.
    episodes, periods = moves.episodes, len(moves.periods)
    period = np.searchsorted(moves.periods, episodes.cohort)
    moved = np.zeros((len(moves.keys), periods + 1), bool)
    moved[episodes.key, period] = True
    pair, at = np.nonzero(moved[present[1], :periods])
    size = (present[0].max(initial=0) + 1) * periods
    unused = np.bincount(present[0, pair] * periods + at, minlength=size)
    unused -= np.bincount(used[0] * periods + period[used[1]], minlength=size)
    for place in np.flatnonzero(unused).tolist():
        counts[place // periods, float(moves.periods[place % periods])] = int(unused[place])
    shape = present[0].max(initial=0) + 1, periods, 2
    kinds = np.ravel_multi_index((used[0], period[used[1]], episodes.dose[used[1]] < 0), shape)
    by_cohort = np.bincount(kinds, minlength=np.prod(shape)).reshape(shape)
    for by, when, down in np.argwhere(by_cohort).tolist():
        cohort = MoveCohort(float(moves.periods[when]), bool(down))
        counts[by, cohort] = int(by_cohort[by, when, down])
    return counts


def _described(counts: dict[Any, int], clock: Clock) -> MoveCounts:
    of = {kind: counts.get(kind.name, 0) for kind in Change}
    used = counts.get(USED, 0)
    others = {
        NO_CELL: of[Change.MOVE] - used,
        LATER: of[Change.LATER_MOVE],
        UNDATED: of[Change.ACROSS_A_GAP],
    }
    notes = []
    if others[NO_CELL]:
        periods = listing(map(clock.name, sorted(at for at in counts if isinstance(at, float))), 8)
        text = (
            f"No cell can use {others[NO_CELL]:,} of {counted(of[Change.MOVE], 'move')}, because "
            "they have no controls, no rows both before and after the move, or no cell within the "
            f"horizon. They are in periods {periods}."
        )
        notes.append(Note(Kind.LEFT_OUT, text, "See fit.sample."))
    if others[UNDATED]:
        text = (
            f"The instrument changes across {counted(others[UNDATED], 'gap')} in the data. The "
            "period of such a move is not known, so its effect is not estimated, and the unit is "
            "not used as a control across the gap."
        )
        notes.append(
            Note(
                Kind.LEFT_OUT, text, "If the instrument is known in those periods, add their rows."
            )
        )
    if of[Change.NONE_ACROSS_A_GAP]:
        text = (
            "The instrument is the same on both sides of "
            f"{counted(of[Change.NONE_ACROSS_A_GAP], 'gap')} in the data, and is taken to have "
            "stayed put in between."
        )
        notes.append(Note(Kind.READING, text))
    if of[Change.ROUNDING]:
        text = (
            f"In {counted(of[Change.ROUNDING], 'case')} the instrument changes by no more than "
            "rounding error, in about its seventh digit or beyond, which counts as no move."
        )
        notes.append(
            Note(
                Kind.READING,
                text,
                "If those changes are real, subtract the instrument's usual level from it.",
            )
        )
    lines = {USED: used} | {line: count for line, count in others.items() if count}
    by_cohort = {key: count for key, count in counts.items() if isinstance(key, MoveCohort)}
    return MoveCounts(lines, tuple(notes), by_cohort)
