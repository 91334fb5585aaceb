"""A first reading of the instrument, which settles its scale and checks the user's choices."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.design.choices import Names, Rules
from jidid.design.moves.episodes import Moves
from jidid.design.moves.paths import Paths, Scale, differ, doses_differ
from jidid.errors import SEE_DESIGNS, InputError, show
from jidid.reading.clock import Clock
from jidid.reading.columns import Table, missing
from jidid.reading.source import Source
from jidid.runtime.team import Team


@dataclass(frozen=True)
class Instrument:
    """One that is not the paper's kind, which is 0 and then 1 for good."""

    moves_of: Callable[[Table], Moves]  # of a table's units, or of every group
    level_varies: bool  # whether the episodes start from different levels


def read_instrument(
    source: Source, names: Names, rules: Rules, clock: Clock, team: Team
) -> Instrument:
    key = names.unit if names.instrument_by is None else names.instrument_by

    def paths_of(table: Table) -> Paths:
        return Paths.of(table[key], clock.ticks(table[names.time]), table[names.instrument], clock)

    # Groups are few, and a table in memory is one batch. Only streamed units are read again.
    read_again = source.streamed and names.instrument_by is None
    held, periods, levels, largest, last = [], [], [], [], []
    for table in source.tables("The instrument"):
        paths = paths_of(table)
        held += [] if read_again else [paths]
        periods.append(paths.periods)
        levels.append(paths.levels())
        largest.append(paths.largest)
        last.append(_last_usable_period(table, names, clock))
    every = np.unique(np.concatenate(team.concatenate(periods)))
    # What the instrument does after the last usable period makes nobody a mover.
    within = every[every <= max(team.concatenate(last))]
    scale = Scale.of(within, max(team.concatenate(largest)), team.concatenate(levels))
    if names.instrument_by is not None:
        held = [Paths.merged(team.concatenate(held), names.instrument, key, clock)]
    kept = [Moves.of(paths, scale, rules) for paths in held]

    def moves_of(table: Table) -> Moves:
        return kept[0] if kept else Moves.of(paths_of(table), scale, rules)

    batches = kept or map(moves_of, source.tables("Moves"))
    survey = _Survey.merged(team.concatenate([_Survey.of(each, key, clock) for each in batches]))
    if len(within):  # or else no row is usable, which reading the rows will explain
        _check_choices(survey, show(names.instrument), rules, scale.largest)
    lowest, highest = survey.levels[:1], survey.levels[1:]
    return Instrument(moves_of, bool(differ(lowest, highest, scale.largest)[0]))


def _last_usable_period(table: Table, names: Names, clock: Clock) -> float:
    time = clock.ticks(table[names.time])
    usable = np.ones(len(time), bool)
    for column in table.values():
        if (absent := missing(column)) is not None:
            usable &= ~absent
    return float(time[usable].max()) if usable.any() else -np.inf


class _Survey(NamedTuple):
    """What the advice needs to know of the paths."""

    twice: str  # an example of a path that moves twice, in words
    some_never_move: bool
    levels: Float[np.ndarray, " 2"]  # the lowest and the highest of the episodes
    # By period; first among all paths, and then among those that have not moved before.
    stayers: Bool[np.ndarray, "2 periods"]
    lowest_dose: Float[np.ndarray, "2 periods"]
    highest_dose: Float[np.ndarray, "2 periods"]

    @classmethod
    def of(cls, moves: Moves, key: object, clock: Clock) -> _Survey:
        spells, periods = moves.spells, len(moves.periods)
        dose = np.diff(spells.level, prepend=np.nan)
        stayers, lowest, highest = [], np.full((2, periods), np.inf), np.full((2, periods), -np.inf)
        for at, most in enumerate((np.inf, 0)):
            staying, moving = spells.rank <= most, spells.dated & (spells.rank <= most + 1)
            begun, ended = (
                np.bincount(end[staying], minlength=periods) for end in (spells.first, spells.last)
            )
            stayers.append(np.r_[0, np.cumsum(begun - ended)[:-1]][:periods] > 0)
            np.minimum.at(lowest[at], spells.first[moving], dose[moving])
            np.maximum.at(highest[at], spells.first[moving], dose[moving])
        levels = moves.episodes.level
        return cls(
            _example(moves, key, clock),
            bool((spells.final & (spells.rank == 0) & (spells.last > spells.first)).any()),
            np.array([levels.min(initial=np.inf), levels.max(initial=-np.inf)]),
            np.array(stayers),
            lowest,
            highest,
        )

    @classmethod
    def merged(cls, parts: Iterable[_Survey]) -> _Survey:
        twice, never, levels, stayers, lowest, highest = zip(*parts, strict=True)
        return cls(
            next(filter(None, twice), ""),
            any(never),
            np.nan_to_num([np.min(levels, 0)[0], np.max(levels, 0)[1]], posinf=0, neginf=0),
            np.any(stayers, 0),
            np.min(lowest, 0),
            np.max(highest, 0),
        )


def _example(moves: Moves, key: object, clock: Clock) -> str:
    spells = moves.spells
    if not len(again := np.flatnonzero(spells.rank == 2)):
        return ""
    three = again[0] + np.arange(-2, 1)
    start, *levels = map(show, spells.level[three])
    steps = (
        f"{level} in period {clock.name(moves.periods[first])}"
        for level, first in zip(levels, spells.first[three[1:]], strict=True)
    )
    who = pd.Index(moves.keys)[spells.key[again[0]]]
    verb = "switches off" if spells.level[three].tolist() == [0, 1, 0] else "moves twice"
    return (
        f"{verb} for {show(who)} in column {show(key)}: from {start} to {', and to '.join(steps)}"
    )


def _check_choices(survey: _Survey, name: str, rules: Rules, largest: float) -> None:
    """The user chooses the assumption. Only the choices that would give a cell are offered."""
    at = 0 if rules.moves == "all" else 1
    lowest, highest = survey.lowest_dose[at], survey.highest_dose[at]
    moving = np.isfinite(lowest)
    if survey.twice and rules.moves is None:
        raise InputError(
            f"The instrument {name} {survey.twice}. Choose what a later move means. With "
            "moves='all', each move is an event of its own, and a unit is followed until it moves "
            "again; this assumes that earlier moves no longer change its trend. With "
            "moves='first', a unit is followed from its first move, and later moves are part of "
            "the effect; this lets effects last and build up."
            + (
                " Nobody stays put throughout, so choose control='notyet' or control='dose' too."
                if rules.control == "never" and not survey.some_never_move
                else ""
            ),
            advice=SEE_DESIGNS,
        )
    if not moving.any():
        raise InputError(
            f"The instrument {name} never moves from one period to the next, so nothing is "
            "exposed to a change. If it is the dose of a policy that began in one period, "
            f"multiply it by that date, as in instrument='dose * (year >= 2010)'. {SEE_DESIGNS}"
        )
    some_stay = (survey.stayers[at] & moving).any()
    unequal_doses = doses_differ(lowest[moving], highest[moving], largest).any()
    possible = {
        "never": survey.some_never_move,
        "notyet": some_stay,
        "dose": some_stay or unequal_doses,
    }
    if possible[rules.control]:
        return
    choices = []
    if some_stay:
        choices.append(
            "With control='notyet', those who move are compared with those who stay put over the "
            "same periods; this assumes that both would have had the same trends."
        )
    if unequal_doses:
        choices.append(
            "With control='dose', larger moves are compared with smaller ones; this assumes that "
            "the size of a move is unrelated both to trends and to the size of the effect."
        )
    if not choices:
        raise InputError(
            f"The instrument {name} moves by the same amount for everyone at once, so it cannot "
            "be told from the passing of time. Add units for which it moves otherwise, or not at "
            f"all. {SEE_DESIGNS}"
        )
    who = "throughout" if some_stay else "while others move"
    raise InputError(
        f"There is no control group: the instrument {name} stays put for nobody {who}. "
        + " ".join(choices),
        advice=SEE_DESIGNS,
    )
