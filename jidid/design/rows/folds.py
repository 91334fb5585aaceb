"""Folds for cross-fitting: stratified, whole clusters, and the same in any row order."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from jidid.design.choices import Folding
from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.reading.columns import Labels, hashes


class Cards(NamedTuple):
    """For each unit of a batch: what puts it in order before the shuffle, and its stratum."""

    name: pd.Index
    strata: dict[str, Labels]

    @classmethod
    def of(cls, batch: Batch) -> "Cards":
        if "cluster" in batch.labels:
            name = batch.labels["cluster"].levels[batch.labels["cluster"].codes]
        else:
            name = pd.Index(_fingerprints(batch)) if "period" in batch.labels else batch.ids
        roles = ("by", "cohort", "strata", "period")
        return cls(name, {role: batch.labels[role] for role in roles if role in batch.labels})


def draw_folds(
    cards: list[Cards], design: Design, folding: Folding
) -> list[Int[np.ndarray, " units"]]:
    """Each unit's fold, in each split."""
    codes = {
        role: np.concatenate([design.codes(role, batch.strata[role]) for batch in cards])
        for role in cards[0].strata
    }
    name = cards[0].name.append([batch.name for batch in cards[1:]])
    by = codes.pop("by", np.zeros(len(name), np.int8))
    stratum = np.ravel_multi_index(tuple(codes.values()), [c.max() + 1 for c in codes.values()])
    clustered = design.names.cluster is not None
    return [
        deal(name, by, stratum, folding.folds, (folding.seed, split), clustered=clustered)
        for split in range(folding.repeats)
    ]


def _fingerprints(batch: Batch) -> UInt64[np.ndarray, " rows"]:
    """A row has no name, so its contents stand in. Equal rows are interchangeable."""
    arrays = batch.variables.arrays[: batch.variables.telling]
    parts = [pd.util.hash_array(values.astype(float) + 0.0) for values in arrays]
    for covariate in batch.covariates:
        if covariate.categorical:
            parts.append(hashes(list(covariate.names))[covariate.values])
        else:
            parts.append(pd.util.hash_array(covariate.values.astype(float) + 0.0))
    return reduce(lambda key, part: pd.util.hash_array(key) ^ part, parts)


def deal(
    name: pd.Index,
    by: Int[np.ndarray, " units"],
    stratum: Int[np.ndarray, " units"],
    folds: int,
    seed: tuple[int, int],
    *,
    clustered: bool,
) -> Int[np.ndarray, " units"]:
    """Shuffle each stratum, and deal it out like cards. Each subgroup has its own deal."""
    fold = np.empty(len(name), np.int16)
    order = np.argsort(by, kind="stable")
    for own in np.split(order, np.flatnonzero(np.diff(by[order])) + 1):
        card = Labels.of(name[own]).codes if clustered else name[own].argsort().argsort()
        # A cluster that spans strata is dealt with the first of them.
        pile = np.full(card.max() + 1, stratum.max())
        np.minimum.at(pile, card, stratum[own])
        shuffled = np.random.default_rng(seed).permutation(len(pile))
        dealt = np.empty(len(pile), np.int16)
        dealt[shuffled[np.argsort(pile[shuffled], kind="stable")]] = np.arange(len(pile)) % folds
        fold[own] = dealt[card]
    return fold
