"""The multiplier pass. A draw is sum_c v_c influence_c, and depends on its number and the seed."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from jidid.influence.precision import namespace
from jidid.passes.influence_sums import BLOCK, projected
from jidid.passes.solutions import Solutions
from jidid.runtime.compiled import compiled, send, view, where_it_lies
from jidid.runtime.progress import progress
from jidid.runtime.threads import cores, in_threads

MULTIPLIER_CHUNK = 256

_ROOT_FIVE = 5**0.5
# Each is (low, high, probability of low), with mean 0 and variance 1.
TWO_POINT = {
    "rademacher": (-1.0, 1.0, 0.5),
    "mammen": ((1 - _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / (2 * _ROOT_FIVE)),
}
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def random_bits(key: UInt32[Array, "*batch 2"], count: int) -> UInt32[Array, "*batch count"]:
    """`jax.random.bits` under Threefry-2x32 (Salmon and others 2011), bit for bit.

    On a CPU, JAX runs the rounds as a loop over whole arrays. Written out, they fuse into one pass.
    """
    first, second = key[..., :1], key[..., 1:]
    keys = first, second, first ^ second ^ np.uint32(0x1BD11BDA)
    left, right = first, second + jnp.arange(count, dtype=np.uint32)
    for at in range(1, 6):
        for bits in _ROTATIONS[(at - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> 32 - bits)) ^ left
        left, right = left + keys[at % 3], right + keys[(at + 1) % 3] + np.uint32(at)
    return left ^ right


@compiled(static=2)
def multiplied(
    kind: str,
    abreast: int,
    seeds: UInt32[Array, "blocks 2"],
    draws: UInt32[Array, " draws"],
    influence: Float[Array, "outputs blocks*block"],
    so_far: Float[Array, "outputs draws"],
) -> list[Float[Array, "outputs draws"]]:
    """`so_far`, plus some blocks of clusters' influence times their multipliers."""
    low, high, probability = TWO_POINT[kind]

    def key_of(draw: Array, seed: Array) -> Array:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        return jax.random.key_data(jax.random.fold_in(key, draw))

    keys = jax.vmap(jax.vmap(key_of, (None, 0)), (0, None))(draws, seeds)

    batches = keys.reshape(len(draws), -1, abreast, 2).swapaxes(0, 1)

    def add(at: Array, total: Array) -> Array:
        own_keys = lax.optimization_barrier(batches[at])
        # Fused with what follows, the bits would be drawn at the width of a double: half as fast.
        bits = lax.optimization_barrier(random_bits(own_keys, BLOCK)).reshape(len(draws), -1)
        multipliers = jnp.where(bits < np.uint32(probability * 2**32), low, high)
        own = lax.dynamic_slice_in_dim(influence, at * abreast * BLOCK, abreast * BLOCK, 1)
        return total + lax.optimization_barrier(multipliers @ own.T).T

    return [lax.fori_loop(0, len(batches), add, so_far)]


def multiplier_draws(
    solutions: Solutions,
    gradient: Float[np.ndarray, "outputs state"],
    kind: str,
    draws: int,
    seed: int,
) -> Float[np.ndarray, "outputs draws"]:
    """Sums of the clusters' influence on some outputs, each cluster times its own multiplier."""
    hardware, rank = solutions[0].splits[0].scheduler.hardware, solutions.team.rank
    count = -(-draws // MULTIPLIER_CHUNK) * MULTIPLIER_CHUNK
    chunks = np.arange(count, dtype=np.uint32).reshape(-1, MULTIPLIER_CHUNK)
    totals: list[Any] = [np.zeros((len(gradient), MULTIPLIER_CHUNK)) for _ in chunks]
    devices = [hardware.devices[at % len(hardware.devices)] for at in range(len(chunks))]
    most, abreast = hardware.multiplier_blocks(-(-len(solutions.clusters) // BLOCK))

    def add(chunk: int, pieces: list[tuple[np.ndarray, Any]]) -> None:
        for seeds, piece in pieces:
            arguments = seeds, chunks[chunk], send(piece, devices[chunk]), totals[chunk]
            (totals[chunk],) = multiplied(
                kind, abreast, *arguments, device=devices[chunk], keep=True
            )
            if hardware.on_cpu:  # calls that wait for their inputs would all run in one queue
                jax.block_until_ready(totals[chunk])

    for start, sums in progress(solutions.influence_sums(), "Multiplier draws"):
        on_outputs, pieces = projected(gradient, sums), []
        for at in range(0, sums.shape[1], most * BLOCK):
            firsts = range(start + at, start + at + most * BLOCK, BLOCK)
            seeds = [
                np.random.SeedSequence([seed, rank, each]).generate_state(2) for each in firsts
            ]
            pieces.append((np.array(seeds), _columns(at, most * BLOCK, on_outputs)))
        threads = max(cores(), len(hardware.devices))
        list(in_threads(partial(add, pieces=pieces), range(len(chunks)), threads))
    return solutions.team.sum(np.hstack(list(map(view, totals)))[:, :draws])


@where_it_lies(static=2)
def _columns(first: int, count: int, matrix: Any) -> Any:
    """So many of them, with zeros after the last."""
    some = matrix[:, first : first + count]
    return namespace(matrix).pad(some, [(0, 0), (0, count - some.shape[1])])
