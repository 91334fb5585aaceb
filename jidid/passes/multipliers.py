"""The multiplier pass. A draw is sum_c v_c influence_c, and depends on its number and the seed."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jidid.passes.influence_sums import BLOCK
from jidid.passes.solutions import Solutions
from jidid.runtime.compiled import compiled
from jidid.runtime.progress import progress
from jidid.runtime.threads import cores, in_threads

MULTIPLIER_CHUNK = 256

_ROOT_FIVE = 5**0.5
# Each is (low, high, probability of low), with mean 0 and variance 1.
TWO_POINT = {
    "rademacher": (-1.0, 1.0, 0.5),
    "mammen": ((1 - _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / 2, (1 + _ROOT_FIVE) / (2 * _ROOT_FIVE)),
}


@compiled(static=1)
def multiplied(
    kind: str, seed: UInt32[Array, " 2"], draws: Array, influence: Float[Array, "outputs block"]
) -> list[Float[Array, "draws outputs"]]:
    low, high, probability = TWO_POINT[kind]
    key = jax.random.wrap_key_data(seed, impl="threefry2x32")

    def one(draw: Array) -> Array:
        bits = jax.random.bits(jax.random.fold_in(key, draw), (BLOCK,), jnp.uint32)
        return influence @ jnp.where(bits < np.uint32(probability * 2**32), low, high)

    return [jax.vmap(one)(draws)]


def multiplier_draws(
    solutions: Solutions,
    gradient: Float[np.ndarray, "outputs state"],
    kind: str,
    draws: int,
    seed: int,
) -> Float[np.ndarray, "outputs draws"]:
    """Sums of the clusters' influence on some outputs, each cluster times its own multiplier."""
    devices = solutions[0].splits[0].scheduler.hardware.devices
    count = -(-draws // MULTIPLIER_CHUNK) * MULTIPLIER_CHUNK
    chunks = np.arange(count, dtype=np.uint32).reshape(-1, MULTIPLIER_CHUNK)
    total = np.zeros((*chunks.shape, len(gradient)))
    for start, sums in progress(solutions.influence_sums(), "Multiplier draws"):
        projected = np.pad(gradient @ sums, [(0, 0), (0, -sums.shape[1] % BLOCK)])
        blocks = [
            (
                np.random.SeedSequence([seed, solutions.team.rank, start + at]),
                projected[:, at : at + BLOCK].copy(),
            )
            for at in range(0, sums.shape[1], BLOCK)
        ]

        def add(chunk: int, blocks: list = blocks) -> None:
            for entropy, block in blocks:
                arguments = entropy.generate_state(2), chunks[chunk], block
                total[chunk] += multiplied(kind, *arguments, device=devices[chunk % len(devices)])[
                    0
                ]

        list(in_threads(add, range(len(chunks)), max(cores(), len(devices))))
    return solutions.team.sum(total.reshape(-1, len(gradient))[:draws].T)
