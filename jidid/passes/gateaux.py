"""A cell as one differentiable function of its observations' weights, without tiles or passes.

This is the independent route against which the engine's influence is checked.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jidid.errors import InputError
from jidid.estimands.cell import PerRow
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.estimands.program import Program
from jidid.influence.settings import EXACT_MATH, own_settings
from jidid.nuisance import bordered, unbatched
from jidid.nuisance.families import Family
from jidid.nuisance.glm import fit_coefficients
from jidid.passes.lane import in_sample, response
from jidid.passes.plan import Roles
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.tiles.rows import Gathered, gather

_POWERS_OF_TWO_UP_TO = 4096  # rows; beyond, the padding would cost more than compiling again
# On whitened covariates, a fit with less information than this in some direction has none there.
_NO_DATA, _SEPARATED = 1e-10, 1e-6
_CLEARLY_MORE = 1e3  # times as much of the rows that it predicts for lies in such a direction


class Route(NamedTuple):
    """What decides the compiled code."""

    program: Program
    refit: bool  # or else the nuisances stay as the engine fitted them
    folds: int  # 1 without cross-fitting
    zeros: bool  # whether a row's weight may be scaled to zero

    @classmethod
    def of(cls, solution: Solution, split: Split, *, refit: bool, zeros: bool = False) -> Route:
        return cls(
            solution.program, refit, int(split.scheduler.tiles.groups.folds.max()) + 1, zeros
        )


class CellData(NamedTuple):
    """A cell's rows, padded with zero weight."""

    design: Float[Any, "k n"]
    weight: Float[Any, " n"]
    unit: Int[Any, " n"]
    fold: Int[Any, " n"]
    now: Float[Any, "variables n"]
    base: Float[Any, "variables n"]
    roles: Roles  # row by row
    indices: Float[Any, "nuisances n"] | None  # as the engine fitted them, unless they are refitted
    # The engine's whitened bases. They also say which solution of a collinear design it has taken.
    spans: Float[Any, "folds nuisances k k"] | None
    scalars: Float[Any, " scalars"] | None


def padded_length(split: Split, cells: Int[np.ndarray, " some"]) -> int:
    """Rows enough for any of the cells: one of a few numbers, so that fits share compiled code."""
    samples = np.array([split.plan.sample_of[group] for group in (EXPOSED, CONTROL)])
    count = round(split.moments.count[samples[:, cells], 0].sum(0).max())
    power = 1 << (count - 1).bit_length()
    step = power if power <= _POWERS_OF_TWO_UP_TO else power // 16
    return -(-count // step) * step


def cell_rows(
    solution: Solution, split: Split, route: Route, cell: int, length: int
) -> tuple[Gathered, CellData]:
    """A cell's rows, as they are and padded."""
    if solution.team.size > 1:
        raise InputError(
            "This needs a cell's rows in one process. Run it on a sample, on one host."
        )
    plan, pairs, tiles = split.plan, split.plan.pairs_of(cell), split.scheduler.tiles
    rows = gather(tiles, plan.group[pairs].tolist(), plan.window[pairs][0].tolist())
    pair = pairs.start + np.searchsorted(plan.group[pairs], rows.group)
    padding = (0, length - len(pair))
    take = np.pad(np.arange(len(pair)), padding, mode="edge")
    return rows, CellData(
        design=rows.x.take(take).dense(split.scheduler.shape.k).T,
        weight=np.pad(rows.weight, padding),
        unit=rows.unit[take].astype(np.int32),
        fold=tiles.groups.folds[rows.group[take]].astype(np.int32),
        now=rows.now[take].T,
        base=rows.base[take].T,
        roles=Roles(*(flags[pair[take]].T for flags in plan.roles)),
        indices=None if route.refit else fitted_indices(solution, split, rows, pair)[:, take],
        spans=_spans(split, pairs, route.folds) if route.refit else None,
        scalars=None if split.scalars is None else split.scalars[cell],
    )


def _spans(split: Split, pairs: slice, folds: int) -> Float[np.ndarray, "folds nuisances k k"]:
    plan, shape = split.plan, split.scheduler.shape
    fold = split.scheduler.tiles.groups.folds[plan.group[pairs]]
    fits = plan.fit[pairs][(fold == np.arange(folds)[:, None]).argmax(1)]
    samples = np.array(plan.fit_samples, int).reshape(-1, 3)[fits.ravel(), 0]
    spans = bordered.from_basis(split.moments.whiten(samples)[0][:, 0], np.eye(shape.k))
    return spans.reshape(*fits.shape, shape.k, shape.k)


def fitted_indices(
    solution: Solution, split: Split, rows: Gathered, pair: np.ndarray
) -> Float[np.ndarray, "nuisances n"]:
    indices = np.zeros((len(solution.program.nuisances), len(pair)))
    learners = [
        j for j, n in enumerate(solution.program.nuisances) if not isinstance(n.model, Family)
    ]
    edges = np.flatnonzero(np.diff(rows.tile, prepend=-1, append=-1))
    for own in map(slice, edges[:-1], edges[1:]):
        first = pair[own][:1]
        coefficients = split.fitted.coefficients[split.plan.fit[first[0]], 0]
        indices[:, own] = rows.x.take(own).indices(coefficients)
        if split.predictions is not None:
            learned = split.predictions.lookup(int(rows.tile[own.start]), first)[0]
            indices[learners, own] = learned[:, rows.row[own]]
    return indices


def outputs(
    route: Route, data: CellData, scale: PerRow, shift: Float[Array, "nuisances n"] | None = None
) -> Float[Array, " outputs"]:
    """The cell's outputs with its weights times `scale`, and its indices moved by `shift`.

    They are NaN if a scale of zero has taken away rows that a model cannot do without.
    """
    weight = data.weight * scale
    if data.indices is None:
        indices, lost = _refitted(route, data, weight)
    else:
        indices, lost = list(data.indices), jnp.array(False)
    if shift is not None:
        indices = [index + moved for index, moved in zip(indices, shift, strict=True)]
    among, scalars = data.roles.among, data.scalars
    found = route.program.evaluate(data.now, data.base, indices, weight, among, scalars)
    return jnp.where(lost, jnp.nan, found)


def _refitted(route: Route, data: CellData, weight: PerRow) -> tuple[list[PerRow], Bool[Array, ""]]:
    """Every nuisance's index. Under cross-fitting, a row's is from the fit without its fold."""
    assert data.spans is not None
    if route.folds == 1:
        return _fitted(route, data, weight, True, data.spans[0])
    held_out = data.fold == jnp.arange(route.folds)[:, None]
    by_fold, lost = jax.vmap(partial(_fitted, route, data, weight))(~held_out, data.spans)
    return [jnp.where(held_out, index, 0.0).sum(0) for index in by_fold], lost.any()


def _fitted(
    route: Route,
    data: CellData,
    weight: PerRow,
    training: Bool[Array, " rows"] | bool,
    spans: Float[Array, "nuisances k k"],
) -> tuple[list[PerRow], Bool[Array, ""]]:
    """The indices, and whether weights of zero have left one of them undetermined."""
    program, indices, lost = route.program, list[PerRow](), jnp.array(False)
    for j, nuisance in enumerate(program.nuisances):
        y = response(program, nuisance, data.now, data.base, data.roles.label[j])
        fitted_on = training & in_sample(
            program, nuisance, data.now, data.base, data.roles.in_fit[j]
        )
        own = jnp.where(fitted_on, weight, 0.0)
        if (parent := nuisance.weighted_by) is not None:
            index = jnp.where(fitted_on, indices[program.nuisances.index(parent)], 0.0)
            own *= parent.family.odds(index, program.setting.trim)
        # A formula may declare a model on no rows, if it applies it to none.
        empty = ~own.any()
        found = fit_coefficients(nuisance.family, data.design, y, own + empty, span=spans[j])
        indices.append(jnp.where(empty, 0.0, found) @ data.design)
        if route.zeros:
            emptied = (fitted_on & (weight == 0) & (data.weight != 0)).any()
            white = spans[j].T @ data.design
            lost |= emptied & _extrapolates(program, j, data.roles, white, own, weight, indices[j])
    return indices, lost


def _extrapolates(
    program: Program,
    j: int,
    roles: Roles,
    white: Float[Array, "k rows"],
    fit_weight: PerRow,
    weight: PerRow,
    index: PerRow,
) -> Bool[Array, ""]:
    """Whether model j predicts for rows along a direction in which its fit has no information.

    That is so if its sample has lost a level, or if the covariates separate a propensity's groups.
    """

    def gram(share: PerRow) -> Float[Array, "k k"]:
        return white @ (share * white).T / jnp.where(share.any(), share.sum(), 1.0)

    nuisance, terms = program.nuisances[j], [term for term, at in program.depends if at == j]
    applied, least = roles.among[np.array(terms, int)].any(0), _NO_DATA
    if nuisance.variable is None:
        applied, least = roles.label[j], _SEPARATED
        fit_weight *= nuisance.family.curvature(1.0 * applied, jnp.where(fit_weight != 0, index, 0))
    values, vectors = unbatched.eigh(gram(fit_weight))
    mass = jnp.diagonal(vectors.T @ gram(weight * applied) @ vectors)
    return ((values < least) & (mass > _CLEARLY_MORE * least)).any()


@partial(jax.jit, static_argnums=(0, 1), compiler_options=EXACT_MATH)
def _perturbed(
    route: Route, of: str, data: CellData, directions: Float[Array, "directions n"]
) -> tuple[Float[Array, " moves"], Float[Array, "moves n"]]:
    """The quantity's slope in each move of a nuisance, and the influence of that slope.

    Mixed derivatives commute, so the second is the slope of the quantity's influence. One move is
    held in memory at a time.
    """
    nuisances, ones = len(route.program.nuisances), jnp.ones_like(data.weight)

    def quantity(scale: PerRow, steps: Float[Array, "nuisances directions"]) -> Array:
        found = outputs(route, data, scale, steps @ directions)
        top, bottom = found[0], found[1] if len(found) == 2 else jnp.ones(())
        return {"estimate": top / bottom, "reduced_form": top, "first_stage": bottom}[of]

    unmoved = jnp.zeros((nuisances, len(directions)))
    slopes = jax.linearize(partial(jax.value_and_grad(quantity), ones), unmoved)[1]
    return jax.lax.map(slopes, jnp.eye(unmoved.size).reshape(-1, *unmoved.shape))


def perturbation_slopes(
    solution: Solution, cell: int, of: str, directions: Any
) -> tuple[Float[np.ndarray, "nuisances directions"], ...]:
    """A quantity's derivatives as each nuisance's index moves along functions of the covariates.

    `directions` maps covariates (n, k - 1) to moves (n, directions). Standard errors come second.
    """
    split = solution.splits[0]
    route = Route.of(solution, split, refit=not solution.estimator.method.cross_fitted)
    length = padded_length(split, np.arange(len(split.values)))
    rows, data = cell_rows(solution, split, route, cell, length)
    moves = directions(solution.tiling.splits[0].encoding.columns(rows.x))
    moves = np.pad(moves.T, [(0, 0), (0, length - len(moves))])
    with own_settings(split.scheduler.hardware.device):
        slopes, influence = map(np.asarray, _perturbed(route, of, data, moves))
    cluster = np.unique(rows.cluster, return_inverse=True)[1]
    errors = [np.linalg.norm(np.bincount(cluster, each[: len(cluster)])) for each in influence]
    return slopes.reshape(-1, len(moves)), np.reshape(errors, (-1, len(moves)))
