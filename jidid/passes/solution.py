"""A study with its solved cells: everything that needs the rows starts from here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.design import Design
from jidid.design.estimator import Estimator
from jidid.estimands.program import Program
from jidid.inference.state import StateParts
from jidid.passes.plan import stratum_code
from jidid.passes.sharing import first_stage_sources
from jidid.passes.totals import Split
from jidid.runtime.team import Team
from jidid.tiles.cluster_sums import Runs, stretches
from jidid.tiles.tiles import Groups
from jidid.tiles.tiling import Tiling


class Role(Enum):
    """What a solution's cells are to the result."""

    OUTCOMES = auto()  # the reduced forms and, with one sample, the first stages
    SIZES = auto()  # the weights of another solution's cells
    TREATMENT = auto()  # the first stages, from a second sample


@dataclass(frozen=True)
class Solution:
    tiling: Tiling
    estimator: Estimator
    splits: list[Split]
    team: Team
    role: Role = Role.OUTCOMES

    @property
    def design(self) -> Design:
        return self.tiling.design

    @property
    def program(self) -> Program:
        return self.estimator.program

    @cached_property
    def failures(self) -> dict[int, str]:
        """A cell that fails in one split fails altogether."""
        return {cell: why for each in self.splits[::-1] for cell, why in each.failures.items()}

    @cached_property
    def entries(self) -> StateParts[Int[np.ndarray, " entries"]]:
        design = self.design
        return StateParts.positions(len(design.cells), len(design.subgroups) * len(design.cohorts))

    @cached_property
    def first_stage_sources(self) -> Int[np.ndarray, " cells"]:
        return first_stage_sources(self.design, self.estimator, self.failures)

    @cached_property
    def copied_entries(self) -> Int[np.ndarray, "2 copies"]:
        """The first stages that are another outcome's, and those others."""
        source = self.first_stage_sources
        shares = np.flatnonzero(source != np.arange(len(source)))
        return self.entries.first_stage[[shares, source[shares]]]

    @cached_property
    def tiled(self) -> Bool[np.ndarray, " units"]:
        """Which of the study's units were not dropped."""
        tiled = np.zeros(len(self.tiling.ids), bool)
        for members in self.tiling.splits[0].members:
            tiled[members.unit] = True
        return tiled

    @property
    def size(self) -> int:
        return sum(map(len, self.entries))

    def only(self, cells: Bool[np.ndarray, " cells"]) -> Solution:
        """This solution, as if its other cells had failed."""
        others = dict.fromkeys(np.flatnonzero(~cells).tolist(), "not asked for")
        return replace(self, splits=[replace(s, failures=s.failures | others) for s in self.splits])

    def output_entries(self, cells: Int[np.ndarray, " cells"]) -> Int[np.ndarray, "outputs cells"]:
        return self.entries.of_cells(cells)[: self.program.outputs]

    def size_entries(self, groups: Groups) -> Int[np.ndarray, " groups"]:
        """Where in the state each group's weight counts; -1 if nowhere."""
        design, target = self.design, self.estimator.method.estimand.target
        counts = np.isfinite(design.cohorts)[groups.cohort]
        if target.stratum is not None:
            counts &= groups.strata == stratum_code(design, target)
        by_cohort = self.entries.size.reshape(-1, len(design.cohorts))
        return np.where(counts, by_cohort[groups.by, groups.cohort], -1)

    def states(self) -> Float[np.ndarray, "state splits"]:
        states = []
        for split in self.splits:
            tiles = split.scheduler.tiles
            entry, sizes = self.size_entries(tiles.groups)[tiles.group], np.zeros(self.size + 1)
            for at in range(len(tiles.slabs)):
                np.add.at(sizes, entry[tiles.slab == at], tiles.size_weight(at).sum(1))
            states.append(self.state(sizes[:-1, None], split.values[:, None], self.failures))
        return np.hstack(states)

    def sizes_by_cluster(self) -> Any:
        """What each cluster adds to each cohort's size, as a sparse matrix of the state's rows."""
        from scipy.sparse import csr_array

        tiles, shape = self.splits[0].scheduler.tiles, (self.size, len(self.tiling.clusters))
        entry = self.size_entries(tiles.groups)
        entries, clusters, weights = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for group, at, positions in stretches(tiles, entry >= 0):
            runs = Runs(tiles.members[at].cluster[positions])
            entries.append(np.full(len(runs.clusters), entry[group]))
            clusters.append(runs.clusters)
            weights.append(runs.sums(tiles.size_weight(at)[positions, None])[0])
        places = np.concatenate(entries), np.concatenate(clusters)
        return csr_array((np.concatenate(weights), places), shape)

    def state(
        self,
        sizes: Float[np.ndarray, "state draws"],
        values: Float[np.ndarray, "cells draws outputs"],
        skipped: dict[int, str],
    ) -> Float[np.ndarray, "state draws"]:
        """From the cells' values, and a state that has this process's part of the sizes."""
        state = self.team.sum(sizes).copy()
        state[self.entries.reduced_form] = values[..., 0]
        # Without a denominator, the first stage is 1 after exposure and 0 before.
        post = self.design.cells.post[:, None]
        state[self.entries.first_stage] = values[..., 1] if values.shape[-1] == 2 else post
        state[self.entries.of_cells(np.array(list(skipped), int))] = 0.0
        return state
