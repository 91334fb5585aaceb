"""Newton's method for a batch of fits, on sums over the tiles.

One step is `advance`. It runs between passes, or with its passes inside one jitted call.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jidid.influence.precision import namespace
from jidid.nuisance import bordered, newton
from jidid.passes.loop import Bundles, Kernel, Tasks, loop_over_tasks
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.runtime.compiled import compiled
from jidid.runtime.sums import add_at
from jidid.tiles.encoding import Shape
from jidid.tiles.tiles import Lines

Points = Float[Any, "fits draws k"]
Matrices = Float[Any, "fits draws k stored"]

_NEAR = 0.3  # from a larger gradient, a step may fall far by luck, and so shows nothing
_STEADY = 0.25  # of a step: how far it may differ from the one under the last pass's Hessian
_LEAST_FACTOR = 0.1  # about a logit's, for covariates with thin tails


class Coordinates(NamedTuple):
    """Whitened coordinates of some fits: coefficients = origin + basis @ point."""

    origin: Points
    basis: Matrices
    scale: Float[Any, "fits draws"]  # what the sums over the rows are divided by
    parents: Points | None  # the coefficients of the propensities whose odds weight the fits

    def whitened(self, vectors: Points) -> Points:
        return bordered.to_basis(self.basis, vectors[..., None])[..., 0]

    def coefficients(self, point: Points) -> Points:
        return self.origin + bordered.from_basis(self.basis, point[..., None])[..., 0]

    def params(self, point: Points) -> Float[Any, "fits draws models k"]:
        """What the kernel takes."""
        models = [self.coefficients(point), *([] if self.parents is None else [self.parents])]
        return namespace(point).stack(models, axis=2)

    def derivatives(self, shape: Shape, sums: list[Any]) -> Derivatives:
        """From what the kernel gives."""
        score, *products = sums
        hessian, *by_odds = map(shape.matrix, products)
        scale = self.scale[..., None]
        return Derivatives(
            -self.whitened(score) / scale,
            bordered.in_basis(self.basis, hessian) / scale[..., None],
            by_odds[0] if by_odds else None,
        )


class Derivatives(NamedTuple):
    gradient: Points
    hessian: Matrices
    score_by_odds: Matrices | None  # in the coefficients' own coordinates


class Stopping(NamedTuple):
    """When the step that follows a pass is the last."""

    tolerance: float  # of the gradient in that pass
    relative: bool  # to the size of the index, which may be in the response's own units
    # Or of the error that the next pass would find. A draw needs no Hessian at its solution, so
    # it can do without that pass. Zero turns this off.
    foreseen: float = 0.0


class Search(NamedTuple):
    point: Points
    last: Derivatives
    optimiser: Any
    error: Float[Any, "fits draws"]  # the length of the last gradient, or of its step if longer
    done: Bool[Any, "fits draws"]
    steps: Int[Any, "fits draws"]

    @classmethod
    def begin(
        cls, point: Points, last: Derivatives, done: Bool[np.ndarray, "fits draws"]
    ) -> Search:
        optimiser = newton.newton().init(np.zeros_like(point))
        return cls(point, last, optimiser, np.zeros(done.shape), done, np.zeros(done.shape, int))

    @property
    def goes_on(self) -> Bool[Any, "fits draws"]:
        return ~self.done & (self.steps < newton.MAX_STEPS)


def advance(stopping: Stopping, at: Coordinates, search: Search, found: Derivatives) -> Search:
    """One step. A draw that has converged stays put, so none depends on the others in its chunk."""
    xp, gradient = namespace(search.point), found.gradient
    solve = partial(bordered.solve, found.hessian)
    point, optimiser = newton.advance(search.point, search.optimiser, gradient, solve)
    size = newton.index_size(at.origin[..., 0], point) if stopping.relative else 1.0
    gradient = gradient / size
    error = newton.length(gradient)
    done = error < stopping.tolerance
    if stopping.foreseen:
        step, stale = (
            bordered.solve(each.hessian, gradient[..., None])[..., 0]
            for each in (found, search.last)
        )
        error = xp.maximum(error, newton.length(step))
        done |= _next_error(error, search.error, newton.length(step - stale)) < stopping.foreseen
    stepped = Search(point, found, optimiser, error, done, search.steps + 1)

    def newer(new: Any, old: Any) -> Any:
        return xp.where(search.goes_on.reshape(*done.shape, *[1] * (new.ndim - 2)), new, old)

    return jax.tree.map(newer, stepped, search)


def _next_error(
    error: Float[Any, "fits draws"],
    before: Float[Any, "fits draws"],
    drift: Float[Any, "fits draws"],
) -> Float[Any, "fits draws"]:
    """Near a solution, a step takes an error e to c e^2. Elsewhere nothing is foreseen.

    The last step has shown c in two ways: by the error that it left, and by the Hessian's change,
    which moves the present step by `drift`. A row with an outlying covariate can hide behind a
    small gradient, but its curvature changes by a large factor at every step.
    """
    xp = namespace(error, before)
    is_quadratic = (before < _NEAR) & (10 * error < before) & (drift <= _STEADY * error)
    before = xp.where(is_quadratic, before, 1.0)
    by_error = xp.maximum(error / before**2, _LEAST_FACTOR) * error**2
    return xp.where(is_quadratic, xp.maximum(by_error, drift * error / before / 2), np.inf)


def of_fits(arrays: Any, fits: Int[np.ndarray, " some"]) -> Any:
    return jax.tree.map(lambda array: array[fits], arrays)


def pass_by_pass(
    stopping: Stopping,
    at: Coordinates,
    search: Search,
    derivatives: Callable[[Points, Int[np.ndarray, " some"]], Derivatives],
) -> Search:
    """A fit leaves the passes once it has converged."""
    search = jax.tree.map(np.array, search)
    while len(active := np.flatnonzero(search.goes_on.any(1))):
        own = of_fits(search, active)
        own = advance(stopping, of_fits(at, active), own, derivatives(own.point, active))
        for whole, part in zip(jax.tree.leaves(search), jax.tree.leaves(own), strict=True):
            whole[active] = part
    return search


def fits_one_call(scheduler: Scheduler) -> bool:
    """Whether one device holds every tile, and has kernels that are cut to fit the study anyway."""
    alone = scheduler.team.size == len(scheduler.hardware.devices) == 1
    return alone and scheduler.resident and not scheduler.hardware.on_cpu


def in_one_call(
    stopping: Stopping,
    at: Coordinates,
    search: Search,
    scheduler: Scheduler,
    kernel: Kernel,
    lanes: Lanes,
) -> Search:
    width = scheduler.width(lanes._replace(params=search.point))
    schedule, slabs = scheduler.schedule(kernel, lanes, width=width), []
    for span in schedule.calls():
        call = schedule.call(lanes, span)
        lines = scheduler.lines[schedule.slab[span.start]]
        slabs.append((lines, call.tasks, np.uint32(len(span))))
    fit = np.full(call.bundles.window.shape[:2], -1)
    fit[: len(schedule.lanes)] = np.where(schedule.lanes < 0, -1, lanes.item[schedule.lanes])
    static = kernel, scheduler.shape, schedule.size.abreast, stopping
    found = _iterate(
        *static, slabs, call.bundles, fit, at, search, device=scheduler.hardware.device
    )
    return jax.tree.unflatten(jax.tree.structure(search), found)


@compiled(static=4)
def _iterate(
    kernel: Kernel,
    shape: Shape,
    abreast: int,
    stopping: Stopping,
    slabs: list[tuple[Lines, Tasks, Array]],
    bundles: Bundles,
    fit: Int[Array, "bundles lanes"],
    at: Coordinates,
    search: Search,
) -> list[Array]:
    def by_fit(*of_slabs: Array) -> Array:
        by_lane = sum(of_slabs[1:], of_slabs[0]).reshape(fit.size, *of_slabs[0].shape[2:])
        return add_at(jnp.zeros((len(at.origin), *by_lane.shape[1:])), fit.ravel(), by_lane)

    def step(search: Search) -> Search:
        loaded = bundles._replace(params=at.params(search.point)[fit])
        results = [
            loop_over_tasks(kernel, shape, abreast, lines, loaded, tasks, count)
            for lines, tasks, count in slabs
        ]
        return advance(stopping, at, search, at.derivatives(shape, list(map(by_fit, *results))))

    return jax.tree.leaves(lax.while_loop(lambda search: search.goes_on.any(), step, search))
