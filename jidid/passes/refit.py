"""The fit and total stages again, under many weightings of the clusters at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jidid.design.design import Design
from jidid.errors import InputError
from jidid.estimands.program import Program
from jidid.passes.moments import take_moments
from jidid.passes.newton import fit_glms
from jidid.passes.nuisances import Nuisances, needed_fits
from jidid.passes.rank import unidentified
from jidid.passes.scheduler import Scheduler
from jidid.passes.solution import Solution
from jidid.passes.solutions import Solutions
from jidid.passes.totals import Split, Totals, add_up, combine
from jidid.runtime.arrays import aligned_zeros
from jidid.runtime.progress import progress
from jidid.runtime.threads import in_threads
from jidid.tiles.writer import MOST_TILES

REFIT_CHUNK = 16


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
    chunk = REFIT_CHUNK if rows <= 2**21 else 1  # a chunk's weights are held for every row
    # Each device takes whole chunks of draws, and so holds every tile.
    schedulers = [
        [
            Scheduler.start(
                each.scheduler.tiles,
                replace(first.hardware, devices=(device,)),
                solution.team,
                resident=first.resident,
            )
            for each in solution.splits
        ]
        for device in first.hardware.devices
    ]
    # Processes must meet in the same order, so across hosts the chunks take turns.
    threads = first.threads if solution.team.size == 1 and rows <= 2**18 else 1
    threads = max(threads, len(schedulers) if solution.team.size == 1 else 1)

    def states(start: int) -> np.ndarray:
        weights = np.stack([weights_of(draw) for draw in range(start, start + chunk)])
        found = []
        for split, scheduler in zip(
            solution.splits, schedulers[start // chunk % len(schedulers)], strict=True
        ):
            scheduler = scheduler.reweighted(_by_row(scheduler, weights), chunk)
            values = _refit(split, scheduler, solution.program, solution.design, skipped)
            found.append(solution.state(scheduler, values, skipped))
        return np.mean(found, axis=0)

    starts = range(0, draws, chunk)
    chunks = progress(in_threads(states, starts, threads), description, len(starts))
    return np.concatenate(list(chunks), axis=1)[:, :draws]


def _by_row(scheduler: Scheduler, weights: Float[np.ndarray, "draws clusters"]) -> list[np.ndarray]:
    multipliers = []
    for members, lines in zip(scheduler.tiles.members, scheduler.tiles.lines, strict=True):
        count, rows = members.cluster.shape
        multipliers.append(
            aligned_zeros((min(MOST_TILES, len(lines.arrays.numbers)), len(weights), rows))
        )
        multipliers[-1][:count] = weights.take(members.cluster, axis=1).swapaxes(0, 1)
    return multipliers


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
    split: Split, scheduler: Scheduler, program: Program, design: Design, skipped: dict[int, str]
) -> Float[np.ndarray, "cells draws outputs"]:
    """The cells' values under a scheduler's weights; NaN where a cell fails."""
    plan, cells = split.plan, len(split.values)
    moments, kernel = take_moments(scheduler, plan), Totals(program, derivatives=False)
    needed, trim = needed_fits(plan, skipped), program.setting.trim
    fitted = fit_glms(scheduler, plan, moments, needed, trim, warm=split.fitted)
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
