"""Cut each path of the instrument at its moves.

A *spell* is a stretch over which the instrument stays put. An *episode* is one move, with the spell
before it and the time after it for which the unit counts as exposed. A spell that ends in no known
move is an episode too, which is never exposed. The episodes are an unbalanced panel in the paper's
design, with the period of the move as the cohort:

    instrument   4  4  5  5  5  3  3
    episodes     4  4 [5  5  5]           up by 1 in period 3
                       5  5  5 [3  3]     down by 2 in period 6
                                3  3      never exposed
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.design.choices import Rules
from jidid.design.moves.paths import Paths, Scale, differ
from jidid.reading.clock import Ticks


class Spells(NamedTuple):
    """By key, and then in time. Periods are positions among the instrument's."""

    key: Int[np.ndarray, " spells"]
    first: Int[np.ndarray, " spells"]
    last: Int[np.ndarray, " spells"]  # the last in which the instrument is known
    level: Float[np.ndarray, " spells"]
    rank: Int[np.ndarray, " spells"]  # how many of its key's spells come before it
    dated: Bool[np.ndarray, " spells"]  # it begins with a move, and not after a gap or at the start
    final: Bool[np.ndarray, " spells"]


class Episodes(NamedTuple):
    """By key, and then in time."""

    key: Int[np.ndarray, " episodes"]
    first: Float[np.ndarray, " episodes"]  # a period's tick
    last: Float[np.ndarray, " episodes"]
    cohort: Float[np.ndarray, " episodes"]  # infinite without a move
    dose: Float[np.ndarray, " episodes"]  # the move, with its sign
    level: Float[np.ndarray, " episodes"]  # before the move


class Change(IntEnum):
    """What a difference between two successive known values of the instrument can be."""

    MOVE = 0  # it has an episode
    LATER_MOVE = 1  # after the first, under moves="first"
    ACROSS_A_GAP = 2  # so its period is not known
    NONE_ACROSS_A_GAP = 3
    ROUNDING = 4


@dataclass(frozen=True)
class Moves:
    keys: pd.Index
    periods: Ticks
    values: Float[np.ndarray, "keys periods"]
    spells: Spells
    episodes: Episodes
    counts: Int[np.ndarray, "keys changes"]

    @classmethod
    def of(cls, paths: Paths, scale: Scale, rules: Rules) -> Moves:
        paths = paths.over(scale.periods)
        spells, counts = _spells(paths, scale)
        if rules.moves == "all":
            episodes = _every_move(spells, scale.periods, rules)
        else:
            episodes = _first_moves(spells, scale.periods, rules)
        keys = len(paths.keys)
        counts[:, Change.MOVE] = np.bincount(episodes.key[episodes.dose != 0], minlength=keys)
        dated = np.bincount(spells.key[spells.dated], minlength=keys)
        counts[:, Change.LATER_MOVE] = dated - counts[:, Change.MOVE]
        return cls(paths.keys, scale.periods, paths.values, spells, episodes, counts)

    @property
    def first_move(self) -> Ticks:
        """Of each key; infinite if it has none."""
        moves = self.spells.rank == 1
        ticks = np.full(len(self.keys), np.inf)
        ticks[self.spells.key[moves]] = self.periods[self.spells.first[moves]]
        return ticks


def _spells(paths: Paths, scale: Scale) -> tuple[Spells, Int[np.ndarray, "keys changes"]]:
    """The spells, and each key's count of the changes that are no moves."""
    known = ~np.isnan(paths.values)
    key, period = np.nonzero(known)
    value = paths.values[known]
    same_key = key[1:] == key[:-1]
    unequal = same_key & (value[1:] != value[:-1])
    changes = same_key & differ(value[1:], value[:-1], scale.largest)
    # Two values that are far apart can be one level, through a chain of others that are close.
    changes[changes] = scale.tidied(value[1:][changes]) != scale.tidied(value[:-1][changes])
    after_gap = same_key & (period[1:] > period[:-1] + 1)

    counts = np.zeros((len(paths.keys), len(Change)), int)
    for kind, where in (
        (Change.ACROSS_A_GAP, after_gap & changes),
        (Change.NONE_ACROSS_A_GAP, after_gap & ~changes),
        (Change.ROUNDING, unequal & ~changes),
    ):
        counts[:, kind] = np.bincount(key[1:][where], minlength=len(counts))

    begins = np.flatnonzero(np.r_[True, ~same_key | changes][: len(key)])
    ends = np.r_[begins[1:], len(key)][: len(begins)] - 1
    opens, index = np.r_[True, ~same_key][begins], np.arange(len(begins))
    spells = Spells(
        key=key[begins],
        first=period[begins],
        last=period[ends],
        level=scale.tidied(value[begins]),
        rank=index - np.maximum.accumulate(np.where(opens, index, 0)),
        dated=np.r_[False, same_key & ~after_gap][begins],
        final=np.roll(opens, -1),
    )
    return spells, counts


def _every_move(spells: Spells, periods: Ticks, rules: Rules) -> Episodes:
    """A move's units are exposed until they begin to anticipate their next move."""
    ends_in_move = np.roll(spells.dated, -1)
    undisturbed = np.where(spells.final, spells.last, spells.last - rules.anticipation)
    if rules.control == "never":
        stays = spells.final & (spells.rank == 0)
    else:
        stays = ~ends_in_move & (undisturbed > spells.first)
    before = np.flatnonzero(ends_in_move | stays)
    after = before + ends_in_move[before]
    return _episodes(spells, periods, before, after, undisturbed[after].clip(0))


def _first_moves(spells: Spells, periods: Ticks, rules: Rules) -> Episodes:
    """A unit is exposed from its first move until it crosses to the other side of its start."""
    start = np.arange(len(spells.key)) - spells.rank
    side = np.sign(spells.level - spells.level[start])
    first_side = side[np.where(spells.rank > 0, start + 1, start)]
    crossings = np.cumsum((side == -first_side) & (spells.rank > 1))
    still_exposed = crossings == crossings[start]
    before = np.flatnonzero(spells.rank == 0)
    latest = before + np.bincount(spells.key[still_exposed])[spells.key[before]] - 1
    moves = np.roll(spells.dated, -1)[before]
    last = spells.last[np.where(moves, latest, before)]
    # A unit whose first move is hidden in a gap has not yet moved before it, but it does move.
    wanted = moves | spells.final[before] | (rules.control != "never")
    return _episodes(spells, periods, before[wanted], (before + moves)[wanted], last[wanted])


def _episodes(
    spells: Spells, periods: Ticks, before: np.ndarray, after: np.ndarray, last: np.ndarray
) -> Episodes:
    """From the spells on each side of the move, which are one spell if there is no move."""
    return Episodes(
        key=spells.key[before],
        first=periods[spells.first[before]],
        last=periods[last],
        cohort=np.where(after > before, periods[spells.first[after]], np.inf),
        dose=spells.level[after] - spells.level[before],
        level=spells.level[before],
    )
