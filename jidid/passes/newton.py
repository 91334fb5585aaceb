"""The Newton pass. Every GLM solves

    sum_i w_i residual(y_i, x_i'b) x_i = 0,

a linear one from the moments, and the others by steps on that sum and its derivative.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jidid.nuisance import bordered, newton
from jidid.nuisance.families import SATURATED, Family
from jidid.passes.lane import Shapes, if_seen, weighted, where_last_is_one
from jidid.passes.loop import Rows
from jidid.passes.moments import Moments
from jidid.passes.plan import FitKey, Plan
from jidid.passes.scheduler import Lanes, Scheduler
from jidid.tiles.encoding import Shape

_THINNING = 12  # the first steps read one tile in this many
_THIN_STEPS = 2
# The step after the last pass squares the error, so the tolerance only bounds the Hessian's.
_LOOSER = 10


@dataclass(frozen=True)
class NewtonStep:
    """A GLM's score and Hessian. If odds weight the fit, the score's derivative in them too."""

    family: Family
    odds_of: Family | None  # the propensity's, if its odds weight the fit
    trim: float | None
    restricted: bool = False  # to the rows in which a second variable is 1

    by_row = False

    @property
    def weighted(self) -> bool:
        return self.odds_of is not None

    @property
    def private(self) -> bool:
        return self.family.private or (self.odds_of is not None and self.odds_of.private)

    def shapes(self, x: Shape, rows: int) -> Shapes:
        return (x.k,), *[(x.products,)] * (1 + self.weighted)

    def __call__(self, rows: Rows, mix: Array, params: Array, /) -> tuple[Array, ...]:
        rows = where_last_is_one(rows) if self.restricted else rows
        x, weight, indices = rows.x, rows.weight, rows.x.indices(params)
        # One expression for a level, a change, and a propensity's constant label.
        y = mix[0] * rows.now[0] + mix[2]
        if not self.family.in_levels:
            y += mix[1] * rows.base[0]
        if self.odds_of is not None:
            weight = weighted(rows, self.odds_of.odds(indices[1], self.trim))
        index = if_seen(rows, indices[0])
        score = weight * self.family.residual(y, index)
        weights = [weight * self.family.curvature(y, index)]
        if (parent := self.odds_of) is not None:
            slope = jax.grad(lambda at: parent.log_odds(at).sum())(if_seen(rows, indices[1]))
            weights.append(score * slope)
        assert rows.needs is not None
        none = [jnp.zeros(x.shape.products)] * len(weights)
        return x.sums(score)[0], *lax.cond(
            rows.needs[1], lambda: list(map(x.products, weights)), lambda: none
        )


@dataclass(frozen=True)
class Fitted:
    coefficients: Float[np.ndarray, "fits draws k"]
    basis: Float[np.ndarray, "fits k stored"]  # the inverse Hessian is basis hessian^-1 basis'
    hessian: Float[np.ndarray, "fits k stored"]
    score_by_odds: dict[int, Float[np.ndarray, "draws k stored"]]  # of the fits that odds weight
    converged: Bool[np.ndarray, "fits draws"]
    separated: Bool[np.ndarray, "fits draws"]  # a propensity that tends to 1 somewhere
    steps: Int[np.ndarray, " fits"]

    def solve(self, fits: Int[np.ndarray, " some"], columns: bordered.Columns) -> bordered.Columns:
        basis = self.basis[fits]
        return bordered.from_basis(
            basis, bordered.solve(self.hessian[fits], bordered.to_basis(basis, columns))
        )


def fit_glms(
    scheduler: Scheduler,
    plan: Plan,
    moments: Moments,
    needed: Bool[np.ndarray, " fits"],
    trim: float | None,
    warm: Fitted | None = None,
) -> Fitted:
    shape, k = (len(plan.fits), scheduler.draws), scheduler.shape.k
    fitted = Fitted(
        np.zeros((*shape, k)),
        np.zeros((shape[0], *moments.gram.shape[2:])),
        np.zeros((shape[0], *moments.gram.shape[2:])),
        {},
        np.ones(shape, bool),
        np.zeros(shape, bool),
        np.zeros(len(plan.fits), int),
    )
    batches: dict[NewtonStep, list[FitKey]] = {}
    families = {at: key.model for key, at in plan.fits.items() if isinstance(key.model, Family)}
    for key, at in plan.fits.items():
        if needed[at] and at in families:
            parent = None if key.weighted_by is None else families[key.weighted_by]
            restricted = key.rows.where >= 0
            kernel = NewtonStep(families[at], parent, None if parent is None else trim, restricted)
            batches.setdefault(kernel, []).append(key)
    for kernel in sorted(batches, key=lambda kernel: kernel.weighted):
        with np.errstate(all="ignore"):
            _Problems(scheduler, plan, moments, kernel, batches[kernel], fitted).solve(warm)
    return fitted


class _Problems:
    """Fits of one family, in whitened coordinates: coefficients = origin + basis @ point."""

    def __init__(
        self,
        scheduler: Scheduler,
        plan: Plan,
        moments: Moments,
        kernel: NewtonStep,
        keys: list[FitKey],
        fitted: Fitted,
    ) -> None:
        self.scheduler, self.kernel, self.keys, self.fitted = scheduler, kernel, keys, fitted
        self.fits = np.array([plan.fits[key] for key in keys])
        design, plus, minus = np.array(plan.fit_samples)[self.fits].T
        self.rows = float(np.median(moments.count[design]))
        self.propensity = np.array([key.propensity for key in keys])
        self.gram, self.basis = moments.gram_of(design), moments.whiten(design)[0]
        weight = np.where(moments.weight[design] > 0, moments.weight[design], np.nan)

        # A propensity's response is 1 in its `of` groups, whose Gram matrix so gives E[X y].
        share = moments.weight[plus] / weight
        self.labelled = moments.gram_of(plus) * share[..., None, None]
        cross = moments.cross[plus] * share[..., None] - np.where(
            minus[:, None, None] < 0, 0, moments.cross[minus]
        )
        cross = np.where(self.propensity[:, None, None], self.labelled[..., 0], cross)
        family, self.average = kernel.family, cross[..., 0]
        low, high = family.support
        self.constant = (self.average <= low) | (self.average >= high - 1e-13)
        self.origin = np.zeros(cross.shape)
        edge = np.where(self.average <= low, -SATURATED, SATURATED)
        self.origin[..., 0] = np.where(self.constant, edge, family.link(self.average))
        slope = np.where(self.constant, np.inf, family.slope(self.average))
        self.scale = weight * np.where(self.constant, np.inf, family.information(self.average))
        # The Newton step from the fit without covariates. For a linear fit it is the solution.
        covariance = cross - self.average[..., None] * self.gram[..., 0]
        self.first_step = np.nan_to_num(self._whitened(covariance) / slope[..., None])

    def solve(self, warm: Fitted | None) -> None:
        point = self.first_step
        hessian = np.broadcast_to(bordered.identity(self.gram), self.gram.shape).copy()
        done = np.isfinite(self.average)
        if self.kernel.family.in_levels:
            if warm is not None:
                offset = warm.coefficients[self.fits] - self.origin
                point = self._whitened(bordered.times(self.gram, offset[..., None])[..., 0])
            point = np.where(self.constant[..., None], 0.0, np.nan_to_num(point))
            done &= self._iterate(point, hessian, thin=warm is None)
            if self.kernel.family.private:  # its loss need not be convex
                done &= ~bordered.flat_directions(hessian, newton.SADDLE).any((-2, -1))
        elif self.kernel.weighted:
            for _ in range(2):  # one step solves it; the second pass takes derivatives there
                gradient, hessian = self._derivatives(point, np.arange(len(point)))
                point = point - bordered.solve(hessian, gradient[..., None])[..., 0]

        fitted, fits = self.fitted, self.fits
        fitted.coefficients[fits] = np.where(done[..., None], self._coefficients(point), 0.0)
        # Whether a `where` that picks no row matters is for the formula to say.
        fitted.converged[fits] = done | (self.kernel.restricted & np.isnan(self.average))
        if warm is None:
            fitted.basis[fits] = np.nan_to_num(self.basis / self.scale[..., None, None] ** 0.5)[
                :, 0
            ]
            fitted.hessian[fits] = hessian[:, 0]
        if self.propensity.any():
            at = np.flatnonzero(self.propensity)
            fitted.separated[fits[at]] = self._separated(hessian[at], at)

    def _iterate(self, point: np.ndarray, hessian: np.ndarray, *, thin: bool) -> np.ndarray:
        """Newton's method in place. A fit leaves the passes once it has converged."""
        done = self.constant | ~np.isfinite(self.average)
        active = np.flatnonzero(~done.all(1))
        thinned = thin and len(active) > 0 and self._worth_thinning()
        if thinned:
            point[active] = self._approach(point[active], active)
        state = newton.newton().init(np.zeros_like(point))
        for _ in range(newton.MAX_STEPS):
            if not len(active):
                break
            gradient, hessian[active] = self._derivatives(point[active], active)
            own = jax.tree.map(lambda leaf, active=active: leaf[active], state)
            point[active], own = newton.advance(
                point[active], own, gradient, partial(bordered.solve, hessian[active])
            )
            for leaf, part in zip(jax.tree.leaves(state), jax.tree.leaves(own), strict=True):
                leaf[active] = part
            if self.kernel.family.private:
                gradient /= newton.index_size(self.origin[active, :, 0], point[active])
            done[active] |= newton.converged(gradient / (_LOOSER if thinned else 1))
            self.fitted.steps[self.fits[active]] += 1
            active = np.flatnonzero(~done.all(1))
        return done

    def _worth_thinning(self) -> bool:
        tiles = self.scheduler.team.sum(np.array(len(self.scheduler.tiles.group)))
        canonical = self.kernel.family.canonical and not self.kernel.weighted
        plenty = self.rows >= 20 * _THINNING * self.scheduler.shape.k
        return canonical and plenty and int(tiles) >= 4 * len(self.scheduler.tiles.groups.by)

    def _approach(self, point: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Newton steps on a few tiles, which save a pass or two over all of them.

        The moments give the gradient's linear part exactly. The few tiles supply only the rest, and
        so bring none of the response's noise. A last step takes the gradient from all tiles.
        """
        gradient_error, hessian_error = self._derivatives(np.zeros_like(point), at, _THINNING)
        gradient_error += self.first_step[at]
        hessian_error -= bordered.identity(hessian_error)
        for step in range(_THIN_STEPS + 1):
            if step < _THIN_STEPS:
                gradient, hessian = self._derivatives(point, at, _THINNING)
                gradient -= gradient_error + bordered.times(hessian_error, point[..., None])[..., 0]
            else:
                gradient = self._derivatives(point, at, curvature=False)[0]
            state = newton.newton().init(point)
            moved = newton.advance(
                point, state, gradient, partial(bordered.solve, hessian - hessian_error)
            )[0]
            # A long step is a sign that the few tiles mislead.
            point = np.where(np.abs(moved - point).max(-1, keepdims=True) < 1, moved, point)
        return point

    def _whitened(self, vectors: np.ndarray, at: slice | np.ndarray = slice(None)) -> np.ndarray:
        return bordered.to_basis(self.basis[at], vectors[..., None])[..., 0]

    def _coefficients(self, point: np.ndarray, at: slice | np.ndarray = slice(None)) -> np.ndarray:
        return self.origin[at] + bordered.from_basis(self.basis[at], point[..., None])[..., 0]

    def _derivatives(
        self, point: np.ndarray, at: np.ndarray, thin: int = 1, *, curvature: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        params = self._coefficients(point, at)[:, :, None]
        if self.kernel.weighted:
            parents = self.fitted.coefficients[np.array([self.keys[i].weighted_by for i in at])]
            params = np.concatenate([params, parents[:, :, None]], axis=2)
        every = self._lanes
        chosen = np.isin(every.item, at)
        item = np.searchsorted(at, every.item[chosen])
        lanes = Lanes(
            item, every.group[chosen], every.window[chosen], every.flags[chosen], params[item]
        )
        lanes = lanes._replace(needs=np.broadcast_to([True, curvature], (len(item), 2)))
        score, *products = self.scheduler.sums(
            self.kernel, lanes, len(at), width=self.scheduler.width(every), thin=thin
        )
        hessian, *rest = map(self.scheduler.shape.matrix, products)
        if rest:
            self.fitted.score_by_odds.update(zip(self.fits[at].tolist(), rest[0], strict=True))
        scale = self.scale[at][..., None]
        return -self._whitened(score, at) / scale, bordered.in_basis(
            self.basis[at], hessian
        ) / scale[..., None]

    @cached_property
    def _lanes(self) -> Lanes:
        table = np.array(
            [
                (
                    item,
                    group,
                    *key.rows.window,
                    key.of is None,
                    -key.change,
                    group in (key.of or ()),
                )
                for item, key in enumerate(self.keys)
                for group in key.rows.groups
            ],
            int,
        ).reshape(-1, 8 + self.kernel.restricted)
        return Lanes(table[:, 0], table[:, 1], table[:, 2:-3], table[:, -3:].astype(float))

    def _separated(self, hessian: np.ndarray, at: np.ndarray) -> Bool[np.ndarray, "fits draws"]:
        """Whether the labelled group lies along directions in which the curvature has died out."""
        labelled = bordered.in_basis(self.basis[at], np.nan_to_num(self.labelled[at]))
        mass = bordered.diagonal(
            bordered.in_basis(bordered.flat_directions(hessian, 1e-6), labelled)
        ).sum(-1)
        return self.constant[at] | (mass > 1e-3 * self.average[at])
