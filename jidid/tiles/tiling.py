"""The tile stage: a study's rows, sorted into groups and laid out for the passes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jidid.design.design import Design
from jidid.design.moves.account import MoveAccount
from jidid.design.rows.admission import admit
from jidid.design.rows.sample import Account
from jidid.design.rows.support import Support
from jidid.design.study import Study
from jidid.design.timing.cells import Cells
from jidid.notes import Note
from jidid.runtime.hardware import Hardware
from jidid.runtime.spool import Spool
from jidid.runtime.team import Team
from jidid.tiles.arms import Arms, count_arms
from jidid.tiles.encoding import Encoding, encode
from jidid.tiles.tiles import Groups, Tiles
from jidid.tiles.writer import Placement, Written, finish_tiles, write_tiles

# From this many effective clusters in every sample of a subgroup's cells, "auto" inference is
# asymptotic. The correction would then widen an interval by under one percent.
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
    small_subgroups: Bool[np.ndarray, " subgroups"]  # whose inference allows for few clusters
    on_disk: bool

    @property
    def small(self) -> bool:
        """Whether any subgroup's inference allows for few clusters."""
        return bool(self.small_subgroups.any())

    def asymptotic(self) -> Tiling:
        return replace(self, small_subgroups=np.zeros_like(self.small_subgroups))

    def of_other_rows(self) -> Tiling:
        """For a second table. Its rows are labelled -1, -2, ..., so that none is the first's."""
        names = self.design.names
        if names.panel:
            return self
        ids = -1 - self.ids
        return replace(self, ids=ids, clusters=ids if names.cluster is None else self.clusters)

    def with_cells(self, cells: Cells, team: Team) -> Tiling:
        """The same rows and choice of inference, for other cells."""
        design = replace(self.design, cells=cells)
        return replace(self, design=design, arms=count_arms(design, self.splits[0], team))


def tile(
    study: Study,
    support: Support | None,
    inference: str,
    hardware: Hardware,
    team: Team,
    on_disk: bool,
) -> Tiling:
    design, names = study.design if support is None else support.design, study.design.names
    sizes = {role: len(levels) for role, levels in design.levels.items()}
    sizes |= {"cohort": len(design.cohorts), "period": 1 if names.panel else len(design.periods)}
    sizes |= {"folds": int(np.max(study.folds)) + 1} if study.folds else {}
    shape = tuple(sizes.get(role, 1) for role in Groups._fields)
    strides = dict(zip(Groups._fields, np.cumprod((1, *shape[:0:-1]))[::-1], strict=True))
    # Hosts may round differently, and must all hold the covariates in one basis.
    encoding = team.gather(encode(design, padded=hardware.pads_covariates))[0]
    geometry = hardware.geometry(int(np.prod(shape[1:])), encoding.shape.numbers)

    written: list[list[Written]] = [[] for _ in range(len(study.folds) or 1)]
    spool = Spool() if on_disk else None
    # The host keeps no copy of what a device gathers. It would need one for learners, for the notes
    # on subgroups, and to replace a covariate by its residual.
    needs_rows = "folds" in sizes or "by" in sizes or encoding.preconditioners
    may_gather = not on_disk and not needs_rows
    tallies, first = list(study.dropped), 0
    moves = MoveAccount(design.subgroups, shared=names.instrument_by is not None)
    for batch in study.batches():
        layout, codes, kept, copies, own, compared = admit(batch, study.design, support)
        key = reduce(np.add, (codes[role] * strides[role] for role in codes))
        cluster = None if names.cluster is None else batch.labels["cluster"].recode(study.clusters)
        count = batch.uncut.layout.units
        folds = [fold[first : first + count] for fold in study.folds]
        if batch.cut is not None and compared is not None:
            folds = [fold[batch.cut.owner] for fold in folds]
            by = batch.uncut.labels.get("by")
            moves.add(
                batch.cut, np.zeros(count, int) if by is None else design.codes("by", by), compared
            )
        postpone = may_gather and not copies and hardware.gathers(layout.units * layout.periods)
        for slabs, keys in zip(written, [key + fold for fold in folds] or [key], strict=True):
            placement = Placement(layout, kept, keys, cluster, first, codes.get("by"))
            slabs += write_tiles(batch, placement, encoding, geometry, spool, postpone=postpone)
            for copy, units in copies.items():
                as_copy = keys + (copy - codes["cohort"]) * strides["cohort"]
                placement = placement._replace(kept=units, key=as_copy)
                slabs += write_tiles(batch, placement, encoding, geometry, spool)
        tallies, first = tallies + own, first + count

    written = written if spool is None else spool.mapped(written)
    splits = [_assemble(slabs, encoding, shape, team) for slabs in written]
    by_subgroup = moves.close(design.clock, team) if design.by_moves else {}
    account = Account(team.concatenate(tallies), design.cohort_of_code.to_dict(), by_subgroup)
    arms = count_arms(design, splits[0], team)
    small = _small_subgroups(design, arms, inference)
    if any(each.postponed for each in written[0]):
        # Only the weights could tell whether the host will read the rows to correct their errors.
        finished = finish_tiles(written[0], None if small.any() else hardware.device)
        splits = [splits[0].with_lines([each.lines for each in finished])]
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


def _small_subgroups(design: Design, arms: Arms, inference: str) -> Bool[np.ndarray, " subgroups"]:
    """Under "auto" each subgroup chooses for itself, as its own fit would."""
    small = np.full(len(design.subgroups), inference == "small")
    if inference == "auto":
        small[design.cells.by[arms.sides.min(1) < MANY_CLUSTERS]] = True
    return small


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
