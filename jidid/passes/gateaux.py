"""A cell as one differentiable function of its observations' weights, without tiles or blocks.

This is the independent route against which the engine's influence is checked.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jidid.errors import InputError
from jidid.estimands.program import Program
from jidid.influence.settings import EXACT_MATH, own_settings
from jidid.nuisance import bordered
from jidid.nuisance.families import Family
from jidid.nuisance.glm import fit_coefficients
from jidid.passes.influence_sums import influence_sums
from jidid.passes.lane import in_sample, response
from jidid.passes.plan import Roles
from jidid.passes.solution import Solution
from jidid.passes.totals import Split
from jidid.tiles.rows import Gathered, gather


class CellData(NamedTuple):
    design: Float[Any, "k n"]
    weight: Float[Any, " n"]
    now: Float[Any, "variables n"]
    base: Float[Any, "variables n"]
    roles: Roles  # row by row
    indices: Float[Any, "nuisances n"]  # as the engine fitted them
    spans: Float[Any, "nuisances k k"] | None  # where the engine has put a collinear solution
    scalars: Float[Any, " scalars"] | None = None


def _cell_rows(solution: Solution, split: Split, cell: int) -> tuple[Gathered, CellData]:
    """A cell's rows, as they are and padded."""
    if solution.team.size > 1:
        raise InputError(
            "This needs a cell's rows in one process. Run it on a sample, on one host."
        )
    plan, pairs = split.plan, split.plan.pairs_of(cell)
    rows = gather(split.scheduler.tiles, plan.group[pairs].tolist(), plan.window[pairs][0].tolist())
    pair = pairs.start + np.searchsorted(plan.group[pairs], rows.group)
    roles = Roles(*(flags[pair] for flags in plan.roles))
    shape, spans = split.scheduler.shape, None
    if shape.border < shape.k:
        samples = np.array(plan.fit_samples, int).reshape(-1, 3)[plan.fit[pairs.start], 0]
        spans = bordered.from_basis(split.moments.whiten(samples)[0][:, 0], np.eye(shape.k))
    indices = fitted_indices(solution, split, rows, pair)
    scalars = None if split.scalars is None else split.scalars[cell]
    return rows, _padded(rows, roles, indices, shape.k)._replace(spans=spans, scalars=scalars)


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


def _padded(rows: Gathered, roles: Roles, indices: np.ndarray, k: int) -> CellData:
    """Up to a power of two rows, so that cells share compiled code."""
    count = len(rows.weight)
    take = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
    weight = np.where(np.arange(len(take)) < count, rows.weight[take], 0.0)
    by_row = Roles(*(flags[take].T for flags in roles))
    values = rows.now[take].T, rows.base[take].T
    return CellData(rows.x.take(take).dense(k).T, weight, *values, by_row, indices[:, take], None)


def _outputs(
    program: Program, refit: bool, data: CellData, scale: Array, shift: Any = None
) -> Float[Array, " outputs"]:
    """The cell's outputs with its weights times `scale`, and its indices moved by `shift`."""
    weight, indices = data.weight * scale, list(data.indices)
    for j, nuisance in enumerate(program.nuisances if refit else ()):
        y = response(program, nuisance, data.now, data.base, data.roles.label[j])
        own = weight
        if nuisance.weighted_by is not None:
            parent = indices[program.nuisances.index(nuisance.weighted_by)]
            parent = jnp.where(data.roles.in_fit[j], parent, 0.0)
            own = own * nuisance.weighted_by.family.odds(parent, program.setting.trim)
        in_fit = in_sample(program, nuisance, data.now, data.base, data.roles.in_fit[j])
        own = jnp.where(in_fit, own, 0.0)
        span = None if data.spans is None else data.spans[j]
        indices[j] = fit_coefficients(nuisance.family, data.design, y, own, span=span) @ data.design
    if shift is not None:
        indices = [index + moved for index, moved in zip(indices, shift, strict=True)]
    return program.evaluate(data.now, data.base, indices, weight, data.roles.among, data.scalars)


@partial(jax.jit, static_argnums=(0, 1), compiler_options=EXACT_MATH)
def _gateaux(program: Program, refit: bool, data: CellData) -> Float[Array, "outputs n"]:
    return jax.jacrev(partial(_outputs, program, refit, data))(jnp.ones_like(data.weight))


def influence_gap(solution: Solution, cells: np.ndarray) -> float:
    """The largest gap between the two routes, relative to the largest influence in its cell."""
    gap, refit = 0.0, solution.estimator.method.fits_count
    for split in solution.splits:
        blocks = np.hstack([s.copy() for _, s in influence_sums(solution, [split], by_unit=True)])
        for cell in cells:
            rows, data = _cell_rows(solution, split, cell)
            with own_settings(split.scheduler.hardware.device):
                derivative = np.asarray(_gateaux(solution.program, refit, data))
            direct = np.zeros((solution.program.outputs, blocks.shape[1]))
            direct[:, rows.unit] = derivative[:, : len(rows.unit)]
            own = blocks[solution.output_entries(cell)]
            # An output that is known exactly has rounding errors for an influence.
            floor = 1e-6 * np.abs(split.values[cell]) / len(rows.unit) + 1e-300
            size = np.maximum(np.abs(direct).max(1), floor)
            gap = np.maximum(gap, (np.abs(own - direct).max(1) / size).max())
    return float(gap)


@partial(jax.jit, static_argnums=(0, 1, 2), compiler_options=EXACT_MATH)
def _perturbed(
    program: Program, refit: bool, of: str, data: CellData, directions: Float[Array, "directions n"]
) -> tuple[Array, Array]:
    def slopes(scale: Array) -> Float[Array, "nuisances directions"]:
        def moved(steps: Array) -> Array:
            outputs = _outputs(program, refit, data, scale, steps @ directions)
            top, bottom = outputs[0], outputs[1] if program.outputs == 2 else jnp.ones(())
            return {"estimate": top / bottom, "reduced_form": top, "first_stage": bottom}[of]

        return jax.jacfwd(moved)(jnp.zeros((len(program.nuisances), len(directions))))

    ones = jnp.ones_like(data.weight)
    return slopes(ones), jax.jacrev(slopes)(ones)


def perturbation_slopes(
    solution: Solution, cell: int, of: str, directions: Any
) -> tuple[Float[np.ndarray, "nuisances directions"], ...]:
    """A quantity's derivatives as each nuisance's index moves along functions of the covariates.

    `directions` maps covariates (n, k - 1) to moves (n, directions). Standard errors come second.
    """
    rows, data = _cell_rows(solution, solution.splits[0], cell)
    moves = directions(solution.tiling.splits[0].encoding.columns(rows.x))
    moves = np.pad(moves.T, [(0, 0), (0, len(data.weight) - len(moves))])
    with own_settings(solution.splits[0].scheduler.hardware.device):
        refit = not solution.estimator.method.cross_fitted
        slopes, influence = map(np.asarray, _perturbed(solution.program, refit, of, data, moves))
    cluster = np.unique(rows.cluster, return_inverse=True)[1]
    flat = influence.reshape(slopes.size, -1)[:, : len(cluster)]
    errors = [np.linalg.norm(np.bincount(cluster, each)) for each in flat]
    return slopes, np.reshape(errors, slopes.shape)
