"""A batch of units or rows, as a batch of their episodes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.columns.variables import Variables
from jidid.design.moves.episodes import Episodes, Moves
from jidid.design.rows.batch import Batch, Cut
from jidid.design.rows.layout import Copied, Rectangular
from jidid.estimands.dose import DOSE
from jidid.reading.columns import Labels
from jidid.runtime.arrays import ranks_within


def level_term(instrument: object) -> str:
    """The name of the covariate that holds the instrument's level before the move."""
    return f"base level of {instrument}"


def cut(batch: Batch, moves: Moves, key: Int[np.ndarray, " units"], *, signed: bool) -> Batch:
    """`key` has each unit's position among the paths. Unless `signed`, moves up and down part."""
    counts = np.bincount(moves.episodes.key, minlength=len(moves.keys))
    owner = np.arange(len(key)).repeat(counts[key])
    episode = (np.cumsum(counts) - counts)[key].repeat(counts[key]) + ranks_within(counts[key])
    first, last = moves.episodes.first[episode], moves.episodes.last[episode]
    if "period" in batch.labels:
        period = batch.periods[batch.labels["period"].codes[owner]]
        inside = (first <= period) & (period <= last)
        owner, episode = owner[inside], episode[inside]
        pieces = _of_rows(batch, owner)
    else:
        seen = (first[:, None] <= batch.periods) & (batch.periods <= last[:, None])
        if batch.layout.seen is not None:
            seen &= batch.layout.seen[owner]
        assert not isinstance(batch.layout, Copied)
        pieces = _of_units(batch, owner, Copied(batch.layout, owner, None if seen.all() else seen))

    episodes = Episodes(*(column[episode] for column in moves.episodes))
    labels = {role: each[owner] for role, each in batch.labels.items()}
    labels["cohort"] = Labels.of(episodes.cohort)
    down = np.zeros(len(owner), bool) if signed else episodes.dose < 0
    return replace(
        pieces,
        labels=labels,
        variables=_with_dose(pieces.variables, episodes.dose) if signed else pieces.variables,
        size_weight=None,
        cut=Cut(batch, moves, key, owner, episode, down),
    )


def _of_units(batch: Batch, owner: Int[np.ndarray, " episodes"], layout: Copied) -> Batch:
    """The columns stay as they are, and the layout reads a unit's rows for each of its episodes."""

    def copied(feature: Covariate) -> Covariate:
        return replace(feature, values=feature.values[owner]) if feature.per_unit else feature

    weight = batch.weight and copied(batch.weight)
    return replace(batch, layout=layout, weight=weight, covariates=[*map(copied, batch.covariates)])


def _of_rows(batch: Batch, owner: Int[np.ndarray, " copies"]) -> Batch:
    def copied(feature: Covariate) -> Covariate:
        return replace(feature, values=feature.values[owner])

    return replace(
        batch,
        layout=Rectangular(len(owner), 1),
        weight=batch.weight and copied(batch.weight),
        variables=replace(batch.variables, arrays=[a[owner] for a in batch.variables.arrays]),
        covariates=list(map(copied, batch.covariates)),
    )


def _with_dose(variables: Variables, dose: Float[np.ndarray, " episodes"]) -> Variables:
    at = len(variables.arrays)
    positions = [each | {DOSE: at} for each in variables.positions]
    return replace(variables, arrays=[*variables.arrays, dose], positions=positions, per_unit=at)
