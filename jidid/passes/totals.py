"""From tiles to every cell's value: census, nuisances, totals, and the formula's blocks."""

from __future__ import annotations

from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jidid.design.design import Design
from jidid.estimands.program import Program
from jidid.influence.block import Block
from jidid.influence.fitted import through_fit
from jidid.influence.precision import float64
from jidid.nuisance.families import Family
from jidid.options import Options
from jidid.passes.lane import Influence, Roles, Totals
from jidid.passes.learners import Predictions, train_learners
from jidid.passes.moments import Moments, take_census, unidentified
from jidid.passes.newton import Fitted, fit_glms
from jidid.passes.plan import Plan, make_plan
from jidid.passes.scheduler import Lanes, Runner

# Only spares a warm fit the rehearsal. A kernel that this mistakes for compiled compiles in turn.
_COMPILED: set[tuple] = set()


@dataclass(frozen=True)
class Solution:
    """The cells of one split into folds."""

    runner: Runner
    plan: Plan
    moments: Moments
    fitted: Fitted
    predictions: Predictions | None
    failures: dict[int, str]
    values: Float[np.ndarray, "cells outputs"]
    on_totals: Float[np.ndarray, "cells outputs terms"]
    on_scores: Float[np.ndarray, "cells outputs nuisances k"]
    overlap: Float[np.ndarray, "cells propensities 3"]
    ends: Float[np.ndarray, "cells 2 variables"]  # a low and a high value of each

    def influence_lanes(self, kernel: Influence, skipped: dict[int, str]) -> Lanes:
        lanes = _cell_lanes(self.plan, self.fitted.coefficients, self.predictions, skipped)
        return _with_loadings(lanes, kernel, self.on_totals, self.on_scores, self.ends)


def solve(
    runner: Runner, program: Program, design: Design, options: Options, *, small: bool
) -> Solution:
    cells, k = len(design.cells), 1 + len(design.columns)
    plan = make_plan(design, runner.tiles, program)
    kernel = Totals(program, options.fits_count)
    ends = _ends(design, program)
    compiling = _compile_ahead(runner, plan, kernel, ends, k, small)
    moments = take_census(runner, plan, k)
    failures = unidentified(moments, plan, program, design)

    needed = _needed_fits(plan, failures)
    fitted = fit_glms(runner, plan, moments, needed, options.trim)
    predictions = train_learners(runner.tiles, plan, program, design, options, needed)
    fitted.converged[[] if predictions is None else predictions.untrained] = False
    failures = _failed_fits(plan, program, fitted) | failures

    for job in compiling:
        job.result()
    lanes = _totals_lanes(_cell_lanes(plan, fitted.coefficients, predictions, failures), kernel)
    sums = kernel.unpack(runner.sums(kernel, lanes, cells, k))
    totals, overlap, derivatives = (each[:, 0] for each in sums)
    outputs = _combine(program, totals)
    finite = np.isfinite(outputs.value).all(1) & np.isfinite(outputs.influence).all((1, 2))
    for cell in np.flatnonzero(~finite).tolist():
        failures.setdefault(cell, _why_not_finite(overlap[cell]))
    values = np.where(finite[:, None], outputs.value, 0.0)
    on_totals = np.where(finite[:, None, None], outputs.influence, 0.0)
    on_scores = _on_scores(program, plan, fitted, on_totals, np.nan_to_num(derivatives))
    solved = failures, values, on_totals, on_scores, overlap, ends
    return Solution(runner, plan, moments, fitted, predictions, *solved)


def _ends(design: Design, program: Program) -> Float[np.ndarray, "cells 2 variables"]:
    """Each variable's range. Beside regressions, one that has none stays at its far end."""
    extents = [[design.extents[slot[v]][:2] for v in program.variables] for slot in design.slots]
    low, high = np.moveaxis(np.array(extents, float), -1, 0)
    modelled = {nuisance.variable for nuisance in program.nuisances} - {None}
    still = np.array([bool(modelled) and name not in modelled for name in program.variables])
    far = np.where(np.abs(low) > np.abs(high), low, high)
    return np.where(still, far, [low, high]).swapaxes(0, 1)[design.cells.component]


def refit(
    solution: Solution, runner: Runner, program: Program, design: Design, skipped: dict[int, str]
) -> Float[np.ndarray, "cells draws outputs"]:
    """The cells' values under a runner's weights; NaN where a cell fails."""
    plan, cells, k = solution.plan, len(solution.values), solution.moments.gram.shape[-1]
    moments, kernel = take_census(runner, plan, k), Totals(program, derivatives=False)
    needed, trim = _needed_fits(plan, skipped), program.setting.trim
    fitted = fit_glms(runner, plan, moments, needed, trim, warm=solution.fitted)
    lanes = _totals_lanes(_cell_lanes(plan, fitted.coefficients, None, skipped), kernel)
    totals = kernel.unpack(runner.sums(kernel, lanes, cells, k))[0]
    values = _combine(program, totals.reshape(-1, totals.shape[-1])).value
    failed = np.zeros((cells, runner.draws), bool)
    np.logical_or.at(failed, plan.cell, (~fitted.converged | fitted.separated)[plan.fit].any(1))
    # Only a draw that leaves rows out can lose a group or a covariate's variation.
    retried = bool(solution.failures.keys() - skipped.keys())
    for draw in np.flatnonzero((moments.count < solution.moments.count).any(0) | retried).tolist():
        failed[list(unidentified(moments.of_draw(draw), plan, program, design)), draw] = True
    return np.where(failed[..., None], np.nan, values.reshape(cells, runner.draws, -1))


def _compile_ahead(
    runner: Runner, plan: Plan, totals: Totals, ends: np.ndarray, k: int, small: bool
) -> list[Future]:
    """Compile the later passes while the GLMs are fitted: a small study waits for little else."""
    program, shapes = totals.program, [slab.design.shape for slab in runner.slabs[:1]]
    key, cells = (totals, small, runner.hardware, *shapes), len(ends)
    if key in _COMPILED or not all(isinstance(n.model, Family) for n in program.nuisances):
        return []
    _COMPILED.add(key)
    influence = Influence(program, totals.derivatives, small)
    lanes = _cell_lanes(plan, np.zeros((len(plan.fits), 1, k)), None, {})
    on_totals = np.zeros((cells, program.outputs, len(program.groups)))
    on_scores = np.zeros((cells, program.outputs, len(program.nuisances), k))
    pool = ThreadPoolExecutor(2)
    jobs: list[Future] = [
        pool.submit(runner.compile, totals, _totals_lanes(lanes, totals)),
        pool.submit(
            runner.compile, influence, _with_loadings(lanes, influence, on_totals, on_scores, ends)
        ),
        pool.submit(_combine, program, on_totals[:1, 0]),
    ]
    pool.shutdown(wait=False)
    return jobs


def _totals_lanes(lanes: Lanes, kernel: Totals) -> Lanes:
    return lanes._replace(flags=None, needs=kernel.needs(lanes.flags))


def _with_loadings(
    lanes: Lanes, kernel: Influence, on_totals: np.ndarray, on_scores: np.ndarray, ends: np.ndarray
) -> Lanes:
    output, j = np.array(kernel.scored, int).reshape(-1, 2).T
    coefficients = np.concatenate([lanes.params, on_scores[:, output, j][lanes.item, None]], axis=2)
    return lanes._replace(
        params=(on_totals[lanes.item, None], coefficients, ends[lanes.item, None])
    )


def _needed_fits(plan: Plan, failures: dict[int, str]) -> Bool[np.ndarray, " fits"]:
    return np.isin(np.arange(len(plan.fits)), plan.fit[~np.isin(plan.cell, list(failures))])


def _failed_fits(plan: Plan, program: Program, fitted: Fitted) -> dict[int, str]:
    failures: dict[int, str] = {}
    for pair, j in np.argwhere(fitted.separated[plan.fit, 0]).tolist():
        nuisance = program.nuisances[j]
        reason = f"no overlap: the covariates separate {nuisance.of} from {nuisance.among}"
        failures.setdefault(int(plan.cell[pair]), reason)
    for pair, j in np.argwhere(~fitted.converged[plan.fit, 0]).tolist():
        failures.setdefault(int(plan.cell[pair]), f"no fit for the model of {program.nuisances[j]}")
    return failures


def _why_not_finite(overlap: Float[np.ndarray, "propensities 3"]) -> str:
    if not np.isfinite(overlap).all():
        return "no overlap: a control's propensity is 1"
    if (overlap[:, 0] == 0).any():
        return "no overlap: every control is trimmed, or has propensity 0"
    return "the formula is not finite"


def _cell_lanes(
    plan: Plan, coefficients: np.ndarray, predictions: Predictions | None, skipped: dict[int, str]
) -> Lanes:
    pairs = np.flatnonzero(~np.isin(plan.cell, list(skipped)))
    return Lanes(
        plan.cell[pairs],
        plan.group[pairs],
        plan.window[pairs],
        Roles(*(flags[pairs] for flags in plan.roles)),
        coefficients[plan.fit[pairs]].swapaxes(1, 2),
        None if predictions is None else lambda tile, lanes: predictions.lookup(tile, pairs[lanes]),
    )


@partial(jax.jit, static_argnums=0)
def combine_cells(program: Program, totals: Float[Array, "cells terms"]) -> Block:
    return jax.vmap(program.combine)(totals)


def _combine(program: Program, totals: Float[np.ndarray, "cells terms"]) -> Block:
    """In batches of one size, so that one compiled function serves every study."""
    size = 256
    padded = np.ones((-(-len(totals) // size), size, totals.shape[1]))
    padded.reshape(-1, totals.shape[1])[: len(totals)] = totals
    with float64():
        batches = [combine_cells(program, batch) for batch in padded]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(totals)], *batches)


def _on_scores(
    program: Program,
    plan: Plan,
    fitted: Fitted,
    on_totals: Float[np.ndarray, "cells outputs terms"],
    derivatives: Float[np.ndarray, "cells depends k"],
) -> Float[np.ndarray, "cells outputs nuisances k"]:
    """The chain rule backwards: from the totals to the coefficients, and on to the scores."""
    cells, outputs, _ = on_totals.shape
    effect = np.zeros((cells, outputs, len(program.nuisances), derivatives.shape[-1]))
    if not derivatives.size:
        return effect
    for at, (term, j) in enumerate(program.depends):
        effect[:, :, j] += on_totals[:, :, term, None] * derivatives[:, None, at]
    fit = np.zeros((cells, len(program.nuisances)), int)
    fit[plan.cell] = plan.fit
    for j, nuisance in reversed(list(enumerate(program.nuisances))):
        effect[:, :, j] = through_fit(effect[:, :, j], fitted.inverse_hessian[fit[:, j], 0])
        if nuisance.weighted_by is not None:
            parent = program.nuisances.index(nuisance.weighted_by)
            for cell, own in enumerate(fit[:, j].tolist()):
                if own in fitted.score_by_odds:
                    effect[cell, :, parent] += effect[cell, :, j] @ fitted.score_by_odds[own][0]
    return effect
