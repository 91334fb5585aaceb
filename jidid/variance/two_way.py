"""The state of two-way fixed effects: its reduced form and first stage.

Each is a fixed sum of cohorts' changes between neighbouring periods, against one reference cohort.
Those are cells, so few clusters get the engine's own correction. With gaps in a panel the sum is
only near the estimate, and lends it just that correction.
"""

from __future__ import annotations

from dataclasses import fields, replace
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jidid.design.choices import Method
from jidid.design.estimator import DEFAULT_MODELS, bind
from jidid.design.timing.cells import Cells, check_cell_count
from jidid.estimands.contrasts import plain_contrast
from jidid.estimands.presets import Wald
from jidid.inference.state import State
from jidid.passes.nuisances import fit_nuisances
from jidid.passes.solution import Solution
from jidid.passes.totals import total_cells
from jidid.passes.two_way import TwoWaySums
from jidid.variance.covariance import estimate_state

_PLAIN = Method(Wald(plain_contrast), "twfe", DEFAULT_MODELS, None, False, True, 0)


def two_way_state(solution: Solution, cell: int, sums: TwoWaySums) -> State:
    state = State(sums.totals, sums.products).transformed(lambda x: x[:2] / x[2:])
    if not solution.tiling.small:
        return state
    changes, weights = _changes(solution, cell, sums)
    gradient = np.zeros((2, changes.size))
    weights[list(changes.failures)] = 0.0
    for row, entries in zip(
        gradient, changes.output_entries(np.arange(len(weights))), strict=False
    ):
        row[entries] = weights
    small, plain = (
        estimate_state(each).transformed(lambda x: gradient @ x)
        for each in (changes, replace(changes, tiling=replace(changes.tiling, small=False)))
    )
    added = small.covariance - plain.covariance
    if np.linalg.eigvalsh(state.covariance + added)[0] < -1e-9 * np.trace(state.covariance):
        added = np.diag(np.diag(added).clip(0))
    return replace(small, value=state.value, covariance=state.covariance + added)


def _changes(
    solution: Solution, cell: int, sums: TwoWaySums
) -> tuple[Solution, Float[np.ndarray, " cells"]]:
    design, seen = solution.design, sums.weight > 0
    *others, reference = np.flatnonzero(seen.any(1))
    shared = ((cohort, np.flatnonzero(seen[cohort] & seen[reference])) for cohort in others)
    listed = [(cohort, now, base) for cohort, own in shared for base, now in pairwise(own)]
    check_cell_count(len(listed))
    cohort, time, base = np.array(listed).T
    like = {f.name: getattr(design.cells, f.name)[[cell] * len(time)] for f in fields(Cells)}
    controls = np.tile(np.arange(len(design.cohorts)) == reference, (len(time), 1))
    cells = Cells(**like | {"cohort": cohort, "time": time, "base": base, "controls": controls})

    tiling = solution.tiling
    tiling = replace(tiling, design=replace(design, cells=cells), splits=tiling.splits[:1])
    estimator = bind(_PLAIN, replace(design, columns=()), solution.team.size)
    hardware = solution.splits[0].scheduler.hardware
    (nuisances,) = fit_nuisances(tiling, estimator, hardware, solution.team, lambda *_: None)
    split = total_cells(nuisances, tiling.design, estimator)
    from_then_on = sums.loadings[:, ::-1].cumsum(1)[:, ::-1]
    return Solution(tiling, estimator, [split], solution.team), from_then_on[cohort, time]
