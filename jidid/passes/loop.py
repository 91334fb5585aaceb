"""The one jitted function: a loop over tasks, each a tile and a few lanes that read it."""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jidid.tiles.tiles import Slab


class Rows(NamedTuple):
    """A tile as one lane sees it."""

    design: Float[Array, "k rows"]
    weight: Float[Array, " rows"]  # zero in padding, and where a unit lacks one of the periods
    seen: Bool[Array, " rows"] | None  # None: every unit has both
    now: tuple[Float[Array, " rows"], ...]
    base: tuple[Float[Array, " rows"], ...]
    learned: Float[Array, "learners rows"] | None  # indices that learners predicted
    needs: Bool[Array, " branches"] | None  # the same in all lanes, so a branch is a real one


class Kernel(Protocol):
    def shapes(self, k: int, rows: int) -> tuple[tuple[int, ...], ...]:
        """The shapes of one lane's results."""

    def __call__(self, rows: Rows, flags: Any, params: Any, /) -> tuple[Array, ...]: ...


class Tasks(NamedTuple):
    tile: UInt32[Any, " tasks"]
    window: UInt32[Any, "tasks lanes 2+variables"]  # now, base, and the variables to read
    flags: Any  # arrays of shape (tasks, lanes, ...)
    needs: Bool[Any, "tasks branches"] | None  # what any lane of a task needs of the kernel
    params: Any  # arrays of shape (tasks, lanes, draws, ...)
    learned: Float[Any, "tasks lanes learners rows"] | None


@partial(jax.jit, static_argnums=(0, 1))
def run_tasks(kernel: Kernel, abreast: int, slab: Slab, tasks: Tasks, count: Any) -> Any:
    """The first `count` tasks' results, each of shape (tasks, lanes, draws, ...)."""
    draws = 1 if slab.multiplier is None else slab.multiplier.shape[1]
    shapes = kernel.shapes(*slab.design.shape[-2:])
    run = partial(_run_task, kernel, slab)

    def step(start: Any, results: Any) -> Any:
        some = jax.tree.map(lambda a: _slice(a, start, abreast), tasks)
        if abreast > 1:
            new = jax.vmap(run)(some)
        else:
            new = [result[None] for result in run(jax.tree.map(partial(jnp.squeeze, axis=0), some))]
        return [
            lax.dynamic_update_slice_in_dim(whole, part, start, 0)
            for whole, part in zip(results, new, strict=True)
        ]

    return lax.while_loop(
        lambda carry: carry[0] < count,
        lambda carry: (carry[0] + abreast, step(*carry)),
        (np.uint32(0), [jnp.zeros((*tasks.window.shape[:2], draws, *s)) for s in shapes]),
    )[1]


def _slice(array: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def _at(array: Array, *index: Any) -> Array:
    """array[index], as one slice. Indexing would trace slowly, and a gather would run slowly."""
    rest = array.shape[len(index) :]
    starts = [np.uint32(i) if isinstance(i, int) else i for i in (*index, *[0] * len(rest))]
    sizes = (1,) * len(index) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def _run_task(kernel: Kernel, slab: Slab, task: Tasks) -> Any:
    windows = [jnp.unstack(lane) for lane in jnp.unstack(task.window)]

    def in_earlier_period(array: Array) -> tuple[Array, int | None]:
        if array.shape[1] == 1:
            return _at(array, task.tile, 0), None
        return jnp.stack([_at(array, task.tile, lax.min(w[0], w[1])) for w in windows]), 0

    def values(period: int) -> tuple[Array, ...]:
        return tuple(
            jnp.stack([_at(slab.values, task.tile, w[variable], w[period]) for w in windows])
            for variable in range(2, len(windows[0]))
        )

    design, design_axis = in_earlier_period(slab.design)
    weight, weight_axis = in_earlier_period(slab.weight)
    both = None
    if (seen := slab.seen) is not None:
        both = jnp.stack([_at(seen, task.tile, w[0]) & _at(seen, task.tile, w[1]) for w in windows])
        weight, weight_axis = jnp.where(both, weight, 0.0), 0

    def lane(rows: Rows, flags: Any, params: Any) -> Any:
        if slab.multiplier is None:
            only = jax.tree.map(partial(jnp.squeeze, axis=0), params)
            return [result[None] for result in kernel(rows, flags, only)]

        def draw(multiplier: Array, params: Any) -> Any:
            # A cluster that is left out may overflow, like a unit that lacks a period.
            seen = (multiplier > 0) & (True if rows.seen is None else rows.seen)
            drawn = rows._replace(weight=rows.weight * multiplier, seen=seen)
            return list(kernel(drawn, flags, params))

        return jax.vmap(draw)(_at(slab.multiplier, task.tile), params)

    rows = Rows(design, weight, both, values(0), values(1), task.learned, task.needs)
    axes = Rows(design_axis, weight_axis, 0, 0, 0, 0, None)  # type: ignore[arg-type]
    return jax.vmap(lane, (axes, 0, 0))(rows, task.flags, task.params)
