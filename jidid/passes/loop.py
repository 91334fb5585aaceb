"""The one jitted function: a loop over tasks, each a tile and a few lanes that read it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, UInt32

from jidid.passes.matrix import Matrix
from jidid.runtime.compiled import compiled
from jidid.runtime.sums import add_at
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Lines

_LANES = "lanes"


class Rows(NamedTuple):
    """A tile as one lane sees it."""

    x: Matrix
    weight: Float[Array, " rows"]  # zero in padding, and where a unit lacks one of the periods
    seen: Bool[Array, " rows"] | None  # None: every unit has both
    now: tuple[Float[Array, " rows"], ...]
    base: tuple[Float[Array, " rows"], ...]
    learned: Float[Array, "learners rows"] | None  # indices that learners predicted
    needs: Bool[Array, " branches"] | None  # the same in all lanes, so a branch is a real one


class Kernel(Protocol):
    @property
    def by_row(self) -> bool:
        """Whether its results are kept for each tile, and not added up."""

    def shapes(self, x: Shape, rows: int) -> tuple[tuple[int, ...], ...]:
        """The shapes of one lane's results."""

    def __call__(self, rows: Rows, flags: Any, params: Any, /) -> tuple[Array, ...]: ...


class Bundles(NamedTuple):
    """Lanes that read a tile together."""

    window: UInt32[Any, "bundles lanes 2+variables"]  # now, base, and the variables to read
    flags: Any  # arrays of shape (bundles, lanes, ...)
    needs: Bool[Any, "bundles branches"] | None  # what any of the lanes needs of the kernel
    params: Any  # arrays of shape (bundles, lanes, draws, ...), with one draw if all share them


class Tasks(NamedTuple):
    tile: UInt32[Any, " tasks"]
    bundle: UInt32[Any, " tasks"]
    learned: Float[Any, "tasks lanes learners rows"] | None


def loop_over_tasks(
    kernel: Kernel,
    shape: Shape,
    abreast: int,
    lines: Lines,
    bundles: Bundles,
    tasks: Tasks,
    count: Any,
) -> list[Float[Array, "bundles lanes draws ..."]]:
    """The first `count` tasks' results, added up by bundle or, if they are by row, in order.

    Tasks that run abreast take a fixed number of steps. A GPU would have to ask its host, after
    every step, whether a loop of unknown length goes on.
    """
    draws = 1 if lines.multiplier is None else lines.multiplier.shape[1]
    shapes = kernel.shapes(shape, lines.arrays.weight.shape[-1])

    def run(task: Tasks) -> Any:
        bundle = jax.tree.map(lambda array: _at(array, task.bundle), bundles)
        return _run_task(kernel, shape, lines, task, bundle, abreast > 1)

    def store(whole: Array, part: Array, start: Array, bundle: Array) -> Array:
        if kernel.by_row:
            return lax.dynamic_update_slice_in_dim(whole, part, start, 0)
        if abreast > 1:
            real = start + jnp.arange(abreast) < count
            return add_at(whole, jnp.where(real, bundle.astype(int), -1), part)
        return lax.dynamic_update_index_in_dim(whole, _at(whole, bundle[0]) + part[0], bundle[0], 0)

    def step(at: Any, results: Any) -> Any:
        start = at * np.uint32(abreast)
        some = jax.tree.map(lambda a: _slice(a, start, abreast), tasks)
        if abreast > 1:
            new = jax.vmap(run)(some)
        else:
            new = [result[None] for result in run(jax.tree.map(partial(jnp.squeeze, axis=0), some))]
        return [store(*each, start, some.bundle) for each in zip(results, new, strict=True)]

    kept = len(tasks.tile) if kernel.by_row else len(bundles.window)
    results = [jnp.zeros((kept, bundles.window.shape[1], draws, *each)) for each in shapes]
    steps = count if abreast == 1 else np.uint32(len(tasks.tile) // abreast)
    return lax.fori_loop(np.uint32(0), steps, step, results)


run_tasks = compiled(static=3)(loop_over_tasks)


def in_common(value: Array) -> Array:
    """Marks a value as equal in a bundle's lanes, so that what follows from it is done once."""
    return lax.pmax(value, _LANES)


def _slice(array: Array, start: Array, size: int) -> Array:
    return lax.dynamic_slice_in_dim(array, start, size, allow_negative_indices=False)


def _at(array: Array, *index: Any) -> Array:
    """array[index], as one slice. Indexing would trace slowly, and a gather would run slowly."""
    rest = array.shape[len(index) :]
    starts = [np.uint32(i) if isinstance(i, int) else i for i in (*index, *[0] * len(rest))]
    sizes = (1,) * len(index) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def _run_task(
    kernel: Kernel, shape: Shape, lines: Lines, task: Tasks, bundle: Bundles, abreast: bool
) -> Any:
    windows = [jnp.unstack(lane) for lane in jnp.unstack(bundle.window)]

    def read(name: str, line: Callable[[Sequence[Array]], Array]) -> tuple[Any, int | None]:
        """An array's line for each lane, and its axis of lanes unless all have the same line."""
        array, depth = getattr(lines.arrays, name), getattr(lines.depths, name)
        if depth is None:
            return None if array is None else _at(array, task.tile), None
        stacked = jnp.stack([_at(array, task.tile * depth + line(w)) for w in windows])
        return stacked if abreast or len(windows) == 1 else lax.optimization_barrier(stacked), 0

    last = lines.periods - np.uint32(1)  # a cross-section's rows have one value, in any period

    def values(period: int) -> tuple[Array, ...]:
        return tuple(
            read("values", lambda w, at=at: w[at] * lines.periods + lax.min(w[period], last))[0]  # type: ignore[misc]
            for at in range(2, len(windows[0]))
        )

    (numbers, numbers_axis), (codes, codes_axis), (weight, weight_axis) = (
        read(name, lambda w: lax.min(w[0], w[1])) for name in ("numbers", "codes", "weight")
    )
    if shape.changes:
        numbers = shape.over_periods(numbers, read("numbers", lambda w: lax.max(w[0], w[1]))[0])
    both = None
    if lines.arrays.seen is not None:
        both = read("seen", itemgetter(0))[0] & read("seen", itemgetter(1))[0]
        weight, weight_axis = jnp.where(both, weight, 0.0), 0

    def lane(rows: Rows, flags: Any, params: Any) -> Any:
        if lines.multiplier is None:
            only = jax.tree.map(partial(jnp.squeeze, axis=0), params)
            return [result[None] for result in kernel(rows, flags, only)]

        multipliers = _at(lines.multiplier, task.tile)
        if all(len(each) < len(multipliers) for each in jax.tree.leaves(params)):
            # The draws differ in their weights alone. Their terms are worked out once, and meet
            # the multipliers in one matrix product.
            shared = jax.tree.map(partial(jnp.squeeze, axis=0), params)

            def weigh(multiplier: Array) -> Any:
                x = replace(rows.x, multiplier=multiplier, draws=len(multipliers))
                return list(kernel(rows._replace(x=x), flags, shared))

            return jax.vmap(weigh)(multipliers)

        def draw(multiplier: Array, params: Any) -> Any:
            x = replace(rows.x, draws=len(multipliers))
            drawn = rows._replace(x=x, weight=rows.weight * multiplier)
            return list(kernel(drawn, flags, params))

        return jax.vmap(draw)(multipliers, params)

    x = Matrix(numbers, codes, shape, abreast)
    rows = Rows(x, weight, both, values(0), values(1), task.learned, bundle.needs)
    x_axes = Matrix(numbers_axis, codes_axis, shape, abreast)  # type: ignore[arg-type]
    axes = Rows(x_axes, weight_axis, 0, 0, 0, 0, None)  # type: ignore[arg-type]
    return jax.vmap(lane, (axes, 0, 0), axis_name=_LANES)(rows, bundle.flags, bundle.params)
