"""A study with its solved cells: everything that needs the rows starts from here.

The state is the vector (reduced forms, first stages, cohort sizes). Here an observation's
influence is the derivative of the state in the logarithm of its weight.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from jaxtyping import Float, Int

from jidid.design.estimator import bind, check_responses
from jidid.design.study import Study, prepare
from jidid.estimands.program import Program
from jidid.options import Options
from jidid.passes.plan import stratum_code
from jidid.passes.scheduler import Runner
from jidid.passes.totals import Solution, solve
from jidid.reading.source import Supply
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.tiles.arms import MANY_CLUSTERS, Arms, count_arms
from jidid.tiles.tiles import Tiles


@dataclass(frozen=True)
class Run:
    options: Options
    study: Study
    program: Program
    solutions: list[Solution]
    team: Team
    notes: tuple[str, ...]
    arms: Arms | None  # None if the call asked for asymptotic inference
    small: bool  # whether inference allows for few clusters

    @cached_property
    def failures(self) -> dict[int, str]:
        """A cell that fails in one split fails altogether."""
        return {cell: why for each in self.solutions[::-1] for cell, why in each.failures.items()}

    @property
    def cells(self) -> int:
        return len(self.study.design.cells)

    @property
    def size(self) -> int:
        design = self.study.design
        return 2 * self.cells + len(design.subgroups) * len(design.cohorts)

    def share_positions(self, tiles: Tiles) -> Int[np.ndarray, " groups"]:
        """Where in the state each group's weight counts; -1 if nowhere."""
        design, groups, target = self.study.design, tiles.groups, self.options.estimand.target
        counts = np.isfinite(design.cohorts)[groups.cohort]
        if target.stratum is not None:
            counts &= groups.strata == stratum_code(design, target)
        position = 2 * self.cells + groups.by * len(design.cohorts) + groups.cohort
        return np.where(counts, position, -1)

    def state(
        self,
        runner: Runner,
        values: Float[np.ndarray, "cells draws outputs"],
        skipped: dict[int, str],
    ) -> Float[np.ndarray, "state draws"]:
        tiles = runner.tiles
        sizes, position = np.zeros((self.size + 1, runner.draws)), self.share_positions(tiles)
        for at, slab in enumerate(tiles.slabs):
            group = tiles.group[tiles.slab == at]
            weight, multiplier = slab.weight[: len(group), 0], runner.slabs[at].multiplier
            if multiplier is None:
                totals = weight.sum(1, keepdims=True)
            else:
                totals = np.einsum("tr,tdr->td", weight, multiplier[: len(group)])
            np.add.at(sizes, position[group], totals)
        state = self.team.sum(sizes[:-1])
        state[: self.cells] = values[..., 0]
        # Without a denominator, the first stage is 1 after exposure and 0 before.
        post = self.study.design.cells.post[:, None]
        state[self.cells : 2 * self.cells] = values[..., 1] if values.shape[-1] == 2 else post
        failed = np.array(list(skipped), int)
        state[failed] = state[self.cells + failed] = 0.0
        return state


def execute(
    supply: Supply, options: Options, hardware: Hardware, team: Team, folder: Path | None = None
) -> Run:
    """`folder` takes the tiles of a source that is streamed."""
    study = prepare(supply, options, team, hardware.geometry, folder)
    program = bind(options, tuple(study.design.slots[0]), team)
    notes = check_responses(program, study.design, options)
    runners = (
        Runner.start(tiles, hardware, team, resident=folder is None) for tiles in study.splits
    )
    arms, small = None, options.inference == "small"
    if options.inference != "asymptotic":
        clustered = options.cluster_column is not None
        arms = count_arms(study.design, study.splits[0], team, clustered=clustered)
        small |= bool(arms.fewest(study.design).min() < MANY_CLUSTERS)
    solutions = [solve(runner, program, study.design, options, small=small) for runner in runners]
    return Run(options, study, program, solutions, team, (*study.notes, *notes), arms, small)
