"""The two bootstraps that need the rows. Every draw depends on its number and the seed alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.errors import InputError
from jidid.influence.precision import float64
from jidid.passes.influence import BLOCK, influence_sums
from jidid.passes.scheduler import Runner
from jidid.passes.solution import Run
from jidid.passes.totals import refit
from jidid.runtime.progress import progress
from jidid.runtime.threads import cores, in_threads
from jidid.tiles.tiles import aligned_zeros

MULTIPLIER_CHUNK = 256
REFIT_CHUNK = 16

_ROOT_FIVE = 5**0.5
# Each is (low, high, probability of low), with mean 0 and variance 1.
TWO_POINT = {
    "rademacher": (-1.0, 1.0, 0.5),
    "mammen": ((1 - _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / (2 * _ROOT_FIVE)),
}


@partial(jax.jit, static_argnums=0)
def multiplied(
    kind: str, key: Array, draws: Array, influence: Float[Array, "outputs block"]
) -> Float[Array, "draws outputs"]:
    low, high, probability = TWO_POINT[kind]

    def one(draw: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, draw), (BLOCK,), jnp.uint32)
        return influence @ jnp.where(bits < np.uint32(probability * 2**32), low, high)

    return jax.vmap(one)(draws)


def multiplier_draws(
    run: Run, gradient: Float[np.ndarray, "outputs state"], kind: str, draws: int, seed: int
) -> Float[np.ndarray, "outputs draws"]:
    """Sums of the clusters' influence on some outputs, each cluster times its own multiplier."""
    devices = run.solutions[0].runner.hardware.devices
    count = -(-draws // MULTIPLIER_CHUNK) * MULTIPLIER_CHUNK
    chunks = np.arange(count, dtype=np.uint32).reshape(-1, MULTIPLIER_CHUNK)
    total = np.zeros((*chunks.shape, len(gradient)))
    for start, sums in progress(influence_sums(run, run.solutions), "Multiplier draws"):
        projected = np.pad(gradient @ sums, [(0, 0), (0, -sums.shape[1] % BLOCK)])
        blocks = [
            (
                np.random.SeedSequence([seed, run.team.rank, start + at]),
                projected[:, at : at + BLOCK].copy(),
            )
            for at in range(0, sums.shape[1], BLOCK)
        ]

        def add(chunk: int, blocks: list = blocks) -> None:
            with float64(), jax.default_device(devices[chunk % len(devices)]):
                for entropy, block in blocks:
                    key = jax.random.wrap_key_data(entropy.generate_state(2), impl="threefry2x32")
                    total[chunk] += np.asarray(multiplied(kind, key, chunks[chunk], block))

        list(in_threads(add, range(len(chunks)), max(cores(), len(devices))))
    return run.team.sum(total.reshape(-1, len(gradient))[:draws].T)


def bootstrap_states(run: Run, draws: int, seed: int) -> Float[np.ndarray, "state draws"]:
    """The state under exponential weights by cluster."""
    if run.solutions[0].predictions is not None:
        raise InputError(
            "The bootstrap refits GLMs, and this fit has a learner. Use its own standard errors, "
            "or bands(multipliers='mammen')."
        )

    def weights(draw: int) -> np.ndarray:
        rng = np.random.default_rng([seed, run.team.rank, draw])
        return rng.standard_exponential(len(run.study.clusters))

    return refitted_states(run, weights, draws, run.failures, "Bootstrap")


def refitted_states(
    run: Run,
    weights_of: Callable[[int], Float[np.ndarray, " clusters"]],
    draws: int,
    skipped: dict[int, str],
    description: str,
) -> Float[np.ndarray, "state draws"]:
    """The state under each draw's weights by cluster, every GLM fitted anew. NaN: it failed."""
    first = run.solutions[0].runner
    rows = max(run.team.gather(int(first.tiles.size.sum())))
    chunk = REFIT_CHUNK if rows <= 2**21 else 1  # a chunk's weights are held for every row
    resident = not any(isinstance(slab.weight, np.ndarray) for slab in first.slabs)
    # Each device takes whole chunks of draws, and so holds every tile.
    runners = [
        [
            Runner.start(
                each.runner.tiles,
                replace(first.hardware, devices=(device,)),
                run.team,
                resident=resident,
            )
            for each in run.solutions
        ]
        for device in first.hardware.devices
    ]
    # Processes must meet in the same order, so across hosts the chunks take turns.
    threads = first.threads if run.team.size == 1 and rows <= 2**18 else 1
    threads = max(threads, len(runners) if run.team.size == 1 else 1)

    def states(start: int) -> np.ndarray:
        weights = np.stack([weights_of(draw) for draw in range(start, start + chunk)])
        found = []
        for solution, runner in zip(
            run.solutions, runners[start // chunk % len(runners)], strict=True
        ):
            runner = runner.reweighted(_by_row(runner, weights), chunk)
            values = refit(solution, runner, run.program, run.study.design, skipped)
            found.append(run.state(runner, values, skipped))
        return np.mean(found, axis=0)

    starts = range(0, draws, chunk)
    chunks = progress(in_threads(states, starts, threads), description, len(starts))
    return np.concatenate(list(chunks), axis=1)[:, :draws]


def _by_row(runner: Runner, weights: Float[np.ndarray, "draws clusters"]) -> list[np.ndarray]:
    multipliers = []
    for members, count in zip(runner.tiles.members, np.bincount(runner.tiles.slab), strict=True):
        capacity, rows = members.cluster.shape
        multipliers.append(aligned_zeros((capacity, len(weights), rows)))
        multipliers[-1][:count] = weights.take(members.cluster[:count], axis=1).swapaxes(0, 1)
    return multipliers
