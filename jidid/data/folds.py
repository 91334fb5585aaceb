"""Folds for cross-fitting: stratified, whole clusters, and the same in any row order."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int, UInt64

from jidid.data.batch import Batch
from jidid.data.columns import Labels, hashes


class Tickets(NamedTuple):
    """For each unit of a batch: what identifies it in the draw, and its stratum."""

    key: UInt64[np.ndarray, " units"]
    strata: dict[str, Labels]


def tickets(batch: Batch) -> Tickets:
    if "cluster" in batch.labels:
        cluster = batch.labels["cluster"]
        key = hashes(cluster.levels)[cluster.codes]
    elif "period" not in batch.labels:
        key = hashes(batch.ids)
    else:
        # A row has no name, so its contents stand in. Equal rows are interchangeable.
        key = np.zeros(batch.layout.units, np.uint64)
        for values in batch.variables.arrays:
            key = pd.util.hash_array(key ^ pd.util.hash_array(values + 0.0))
        for covariate in batch.covariates:
            own = (
                hashes(covariate.names)[covariate.values]
                if covariate.categorical
                else pd.util.hash_array(covariate.values + 0.0)
            )
            key = pd.util.hash_array(key ^ own)
    roles = ("by", "cohort", "strata", "period")
    return Tickets(key, {role: batch.labels[role] for role in roles if role in batch.labels})


def deal(
    key: UInt64[np.ndarray, " units"],
    by: Int[np.ndarray, " units"],
    stratum: Int[np.ndarray, " units"],
    folds: int,
    seed: tuple[int, int],
    *,
    clustered: bool,
) -> Int[np.ndarray, " units"]:
    """Shuffle each stratum, and deal it out like cards. Each subgroup has its own deal."""
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]
    shuffled = pd.util.hash_array(key ^ salt)
    owner = np.arange(len(key))
    if clustered:
        # A cluster that spans strata is dealt with the first of them.
        order = np.lexsort((stratum, shuffled, by))
        new = np.r_[True, (np.diff(shuffled[order]) != 0) | (np.diff(by[order]) != 0)]
        owner[order] = np.cumsum(new) - 1
        shuffled, by, stratum = (array[order[new]] for array in (shuffled, by, stratum))
    order = np.lexsort((shuffled, stratum, by))
    fold = np.empty(len(order), np.int16)
    fold[order] = (np.arange(len(order)) - np.searchsorted(by[order], by[order])) % folds
    return fold[owner]
