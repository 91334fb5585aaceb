"""Compile the later passes while the GLMs are fitted: a small study waits for little else."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jidid.design.estimator import Estimator
from jidid.nuisance.families import Family
from jidid.passes.influence import Influence
from jidid.passes.nuisances import cell_lanes
from jidid.passes.plan import Plan
from jidid.passes.scheduler import Scheduler
from jidid.passes.totals import Totals, combine
from jidid.tiles.tiling import Tiling

# Only spares a warm fit the rehearsal. A kernel that this mistakes for compiled compiles in turn.
_COMPILED: set[tuple] = set()


def rehearse(tiling: Tiling, estimator: Estimator, scheduler: Scheduler, plan: Plan) -> None:
    program, design = estimator.program, tiling.design
    totals = Totals(program, estimator.method.fits_count)
    influence = Influence(program, totals.derivatives, tiling.small)
    key = (
        influence,
        scheduler.hardware,
        scheduler.shape,
        scheduler.tiles.rows,
        jax.tree.structure(scheduler.lines[:1]),
    )
    # Only a CPU's kernels have sizes that are known beforehand.
    if not scheduler.hardware.on_cpu:
        return
    if key in _COMPILED or not all(isinstance(n.model, Family) for n in program.nuisances):
        return
    _COMPILED.add(key)
    cells, k = len(design.cells), scheduler.shape.k
    lanes = cell_lanes(plan, np.zeros((len(plan.fits), 1, k)), None, {})
    on_totals = np.zeros((cells, program.outputs, len(program.groups)))
    on_scores = np.zeros((cells, program.outputs, len(program.nuisances), k))
    scalars = program.first_scalars(design.cells.component)
    one_draw = None if scalars is None else scalars[:, None]
    pool = ThreadPoolExecutor(2)
    pool.submit(scheduler.compile, totals, totals.loaded(lanes, one_draw))
    pool.submit(
        scheduler.compile, influence, influence.loaded(lanes, on_totals, on_scores, scalars, design)
    )
    pool.submit(combine, program, on_totals[:, 0], scalars, scheduler.hardware.device)
    pool.shutdown(wait=False)
