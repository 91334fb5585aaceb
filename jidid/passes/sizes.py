"""The weights of cells that are of moves, as a second solution on the same tiles.

A cohort of the paper's design has one size, which weights all of its cells. Episodes come and go,
so each cell has a weight of its own. That is a total like any other, and the same passes give its
value, its influence and its draws.
"""

from __future__ import annotations

from dataclasses import fields, replace

import numpy as np
from jaxtyping import Float

from jidid.design.estimator import DEFAULT_MODELS, Estimator, bind
from jidid.design.timing.cells import Cells
from jidid.estimands.estimand import Estimand
from jidid.estimands.sizes import DoseSpread, ExposedWeight
from jidid.passes.solution import Solution
from jidid.tiles.cluster_sums import stretches
from jidid.tiles.tiling import Tiling
from jidid.tiles.windows import weights_in_windows


def sizing(solution: Solution) -> tuple[Tiling, Estimator]:
    """The tiles with one cell for each of the first component's, and the estimand of its weight."""
    design, method = solution.design, solution.estimator.method
    first = design.cells.component == 0
    cells = Cells(*(getattr(design.cells, each.name)[first] for each in fields(Cells)))
    models, tiling = dict(DEFAULT_MODELS), solution.tiling.asymptotic()
    estimand: Estimand
    if design.rules.control == "dose":
        estimand, models["propensity_model"] = DoseSpread(), method.models["propensity_model"]
    else:
        estimand = ExposedWeight(method.estimand.target)
        cells = replace(cells, controls=np.zeros_like(cells.controls))
    names = design.names._replace(other_outcomes=())
    design = replace(design, names=names, cells=cells, positions=design.positions[:1])
    # A sum of squared residuals does not move with the fit that minimises it.
    method = method._replace(
        estimand=estimand, preset=None, models=models, trim=None, fits_count=False
    )
    bound = design if estimand.nuisances() else replace(design, columns=())
    estimator = bind(method, bound, solution.team.size)
    return replace(tiling, design=design, inference="asymptotic"), estimator


def move_sizes(solution: Solution) -> Float[np.ndarray, "cells 4"]:
    """Of each cell's exposed: sum w, sum w |dose|, and how many moved up and down."""
    design, tiles = solution.design, solution.tiling.splits[0]
    cells, groups = design.cells, tiles.groups
    sums = np.zeros((4, len(cells)))
    for group, at, positions in stretches(tiles, np.isfinite(design.cohorts)[groups.cohort]):
        own = (cells.by == groups.by[group]) & (cells.cohort == groups.cohort[group])
        if not design.names.panel:
            own &= (cells.time == groups.period[group]) | (cells.base == groups.period[group])
        periods = np.sort([cells.time[own], cells.base[own]], axis=0)
        weight = weights_in_windows(tiles.slabs[at], positions, *periods)
        doses = tiles.members[at].dose
        assert doses is not None
        dose = doses[positions, None]
        terms = weight, weight * np.abs(dose), (weight > 0) & (dose > 0), (weight > 0) & (dose < 0)
        sums[:, own] += [term.sum((0, 2)) for term in terms]
    return solution.team.sum(sums).T
