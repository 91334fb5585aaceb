"""The tile stage: a study's rows, sorted into groups and laid out for the passes."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jidid.design.design import Design
from jidid.design.rows.admission import admit
from jidid.design.rows.sample import Account
from jidid.design.study import Study
from jidid.notes import Note
from jidid.runtime.hardware import Hardware
from jidid.runtime.spool import Spool
from jidid.runtime.team import Team
from jidid.tiles.arms import Arms, count_arms
from jidid.tiles.encoding import Encoding, encode
from jidid.tiles.tiles import Groups, Tiles
from jidid.tiles.writer import Placement, Written, write_tiles

# From this many effective clusters in every group, "auto" inference is asymptotic.
MANY_CLUSTERS = 200


@dataclass(frozen=True)
class Tiling:
    design: Design
    splits: list[Tiles]  # one for each split into folds
    ids: pd.Index  # as in `Study`, and in the order of `Members`
    clusters: pd.Index
    account: Account
    notes: tuple[Note, ...]
    arms: Arms
    inference: str  # as the call asked
    small: bool  # whether inference allows for few clusters
    on_disk: bool

    @property
    def small_subgroups(self) -> Bool[np.ndarray, " subgroups"]:
        """Whether each subgroup's inference allows for few clusters."""
        return np.full(len(self.design.subgroups), self.small)


def tile(study: Study, inference: str, hardware: Hardware, team: Team, on_disk: bool) -> Tiling:
    design, names = study.design, study.design.names
    sizes = {role: len(levels) for role, levels in design.levels.items()}
    sizes |= {"cohort": len(design.cohorts), "period": 1 if names.panel else len(design.periods)}
    sizes |= {"folds": int(np.max(study.folds)) + 1} if study.folds else {}
    shape = tuple(sizes.get(role, 1) for role in Groups._fields)
    strides = dict(zip(Groups._fields, np.cumprod((1, *shape[:0:-1]))[::-1], strict=True))
    encoding = encode(design, padded=not hardware.repeated)
    geometry = hardware.geometry(int(np.prod(shape[1:])), encoding.shape.numbers)

    written: list[list[Written]] = [[] for _ in range(len(study.folds) or 1)]
    spool = Spool() if on_disk else None
    tallies, first = list(study.dropped), 0
    for batch in study.batches():
        layout, codes, kept, own = admit(batch, design)
        key = reduce(np.add, (codes[role] * strides[role] for role in codes))
        cluster = None if names.cluster is None else batch.labels["cluster"].recode(study.clusters)
        keys = [key + fold[first : first + layout.units] for fold in study.folds] or [key]
        for slabs, each in zip(written, keys, strict=True):
            placement = Placement(layout, kept, each, cluster, first)
            slabs += write_tiles(batch, placement, encoding, geometry, spool)
        tallies, first = tallies + own, first + layout.units

    written = written if spool is None else spool.mapped(written)
    splits = [_assemble(slabs, encoding, shape, team) for slabs in written]
    account = Account(team.concatenate(tallies), design.cohort_of_code.to_dict())
    arms = count_arms(design, splits[0], team, clustered=names.cluster is not None)
    small = inference == "small" or bool(
        inference == "auto" and arms.sides(design).min() < MANY_CLUSTERS
    )
    return Tiling(
        design,
        splits,
        study.ids,
        study.clusters,
        account,
        study.notes,
        arms,
        inference,
        small,
        on_disk,
    )


def _assemble(
    written: list[Written], encoding: Encoding, shape: tuple[int, ...], team: Team
) -> Tiles:
    def joined(arrays: list[np.ndarray], *tail: int) -> np.ndarray:
        return np.concatenate([np.zeros((0, *tail), np.int64), *arrays])

    key = joined([part.key for part in written])
    complete = all(part.lines.arrays.seen is None for part in written)
    keys, balanced = zip(*team.gather((np.unique(key), complete)), strict=True)
    groups = np.unique(np.concatenate(keys))
    return Tiles(
        encoding=encoding,
        lines=[part.lines for part in written],
        slabs=[part.lines.slab(len(part.key)) for part in written],
        members=[part.members for part in written],
        slab=joined([np.full(len(part.key), at) for at, part in enumerate(written)]),
        position=joined([np.arange(len(part.key)) for part in written]),
        group=np.searchsorted(groups, key),
        size=joined([part.size for part in written]),
        cluster_range=joined([part.cluster_range for part in written], 2),
        groups=Groups(*np.unravel_index(groups, shape)),
        balanced=all(balanced),
    )
