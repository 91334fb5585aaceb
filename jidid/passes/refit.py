"""The fit and total stages again, under many weightings of the clusters at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jidid.design.design import Design
from jidid.errors import InputError
from jidid.estimands.presets import is_arithmetic
from jidid.estimands.program import Program
from jidid.passes.drawn_totals import DrawnTotals
from jidid.passes.moments import take_moments
from jidid.passes.newton import fit_glms
from jidid.passes.nuisances import Nuisances, needed_fits
from jidid.passes.rank import unidentified
from jidid.passes.scheduler import Scheduler
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.passes.totals import Split, add_up, combine
from jidid.runtime.arrays import aligned_zeros, rounded_up
from jidid.runtime.progress import progress
from jidid.runtime.threads import in_threads

# Of a draw's whitened coefficients. A doubly robust estimate barely moves with its models.
_TOLERANCE, _ROBUST_TOLERANCE = 1e-11, 5e-8

Weights = Callable[[int], Float[np.ndarray, " clusters"]]  # of each draw


def bootstrap_states(
    solutions: Solutions, draws: int, seed: int
) -> Float[np.ndarray, "state draws"]:
    """The state under a standard exponential weight for each cluster (Rubin 1981)."""
    if solutions.have_learners:
        raise InputError(
            "The bootstrap refits GLMs (linear, logit and Poisson models) only, and this fit has "
            "a learner. Use its own standard errors, or bands(multipliers='mammen')."
        )

    def weights(draw: int) -> np.ndarray:
        rng = np.random.default_rng([seed, solutions.team.rank, draw])
        return rng.standard_exponential(len(solutions.clusters))

    return reweighted_states(solutions, weights, draws, "Bootstrap", retry_failed=False)


def reweighted_states(
    solutions: Solutions, weights_of: Weights, draws: int, description: str, *, retry_failed: bool
) -> Float[np.ndarray, "state draws"]:
    """The solutions' states, end to end. A cluster has the same weight in all of them."""
    states = []
    for solution, clusters in zip(solutions, solutions.cluster_positions, strict=True):

        def weights(draw: int, clusters: Any = clusters) -> np.ndarray:
            return weights_of(draw)[clusters]

        skipped = {} if retry_failed else solution.failures
        states.append(refitted_states(solution, weights, draws, skipped, description))
    return np.vstack(states)


def refitted_states(
    solution: Solution,
    weights_of: Weights,
    draws: int,
    skipped: dict[int, str],
    description: str,
) -> Float[np.ndarray, "state draws"]:
    """The state under each draw's weights by cluster, every GLM fitted anew. NaN: it failed."""
    first = solution.splits[0].scheduler
    rows = max(solution.team.gather(int(first.tiles.size.sum())))
    hardware, clusters = first.hardware, len(solution.tiling.clusters)
    chunk = hardware.draws_at_once(rows)
    # Each device takes whole chunks of draws, and so holds every tile.
    schedulers = [
        [each.scheduler.for_draws(device) for each in solution.splits]
        for device in hardware.devices
    ]
    # Processes must meet in the same order, so across hosts the chunks take turns. A chunk's
    # weights are held for every row, which limits how many run side by side.
    threads = 1
    if solution.team.size == 1:
        room = 8 * hardware.held_floats // (rows * chunk)
        threads = max(first.threads if room >= first.threads else 1, len(schedulers))
    sizes_by_cluster = solution.sizes_by_cluster()

    def states(start: int) -> np.ndarray:
        weights = aligned_zeros((chunk, rounded_up(clusters, 4, least=256)))
        for at, own in enumerate(weights):
            own[:clusters] = weights_of(start + at) if start + at < draws else 1.0
        sizes = np.column_stack([sizes_by_cluster @ own[:clusters] for own in weights])
        found = []
        for split, scheduler in zip(
            solution.splits, schedulers[start // chunk % len(schedulers)], strict=True
        ):
            drawn = scheduler.reweighted(weights)
            values = _refit(solution, split, drawn, skipped)
            found.append(solution.state(sizes, values, skipped))
        return np.mean(found, axis=0)

    starts = range(0, draws, chunk)
    chunks = progress(in_threads(states, starts, threads), description, len(starts))
    return np.concatenate(list(chunks), axis=1)[:, :draws]


def _start(
    split: Split, program: Program, design: Design
) -> Float[np.ndarray, "cells scalars"] | None:
    """A draw looks for its roots near the fit's own, in the cells that have them."""
    if (start := program.first_scalars(design.cells.component)) is None:
        return None
    assert split.scalars is not None
    failed = np.isin(np.arange(len(start)), list(split.failures))
    return np.where(failed[:, None], start, split.scalars)


def _refit(
    solution: Solution, split: Split, scheduler: Scheduler, skipped: dict[int, str]
) -> Float[np.ndarray, "cells draws outputs"]:
    """The cells' values under a scheduler's weights; NaN where a cell fails."""
    program, design = solution.program, solution.design
    plan, cells = split.plan, len(split.values)
    moments = take_moments(scheduler, plan)
    kernel = DrawnTotals(program, factored=is_arithmetic(program.estimand))
    needed, trim = needed_fits(plan, skipped), program.setting.trim
    method = solution.estimator.method
    doubly_robust = method.preset and method.estimand.orthogonal
    foreseen = _ROBUST_TOLERANCE if doubly_robust else _TOLERANCE
    fitted = fit_glms(scheduler, plan, moments, needed, trim, split.fitted, foreseen)
    nuisances = Nuisances(scheduler, plan, moments, fitted, None, skipped)
    summed = add_up(kernel, nuisances, design, _start(split, program, design), skipped)
    totals, scalars = jax.tree.map(np.concatenate, (kernel.unpack(summed.sums)[0], summed.scalars))
    values = combine(program, totals, scalars, scheduler.hardware.device).value
    failed = summed.failed
    np.logical_or.at(failed, plan.cell, (~fitted.converged | fitted.separated)[plan.fit].any(1))
    # Only a draw that leaves rows out can lose a group or a covariate's variation.
    retried = bool(split.failures.keys() - skipped.keys())
    for draw in np.flatnonzero((moments.count < split.moments.count).any(0) | retried).tolist():
        failed[
            list(
                unidentified(moments.of_draw(draw), plan, program, design, scheduler.tiles.encoding)
            ),
            draw,
        ] = True
    return np.where(failed[..., None], np.nan, values.reshape(cells, scheduler.draws, -1))
