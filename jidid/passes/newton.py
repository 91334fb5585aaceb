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
from jidid.passes.iteration import (
    Coordinates,
    Derivatives,
    Points,
    Search,
    Stopping,
    advance,
    fits_one_call,
    in_one_call,
    of_fits,
    pass_by_pass,
)
from jidid.passes.lane import Shapes, if_seen, weighted, where_last_is_one
from jidid.passes.loop import Rows
from jidid.passes.moments import Moments
from jidid.passes.plan import FitKey, Plan
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.tiles.encoding import Shape

_THIN_STEPS = 2
_CLUSTERS_FOR_ONE_STEP = 2**15  # with fewer, a draw's own moments give it a better start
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
        if x.draws > 1:  # which always need the Hessian, and a branch would copy their weights
            return x.sums(score)[0], *map(x.products, weights)
        assert rows.needs is not None
        none = [jnp.zeros(x.shape.products)] * len(weights)
        return x.sums(score)[0], *lax.cond(
            rows.needs[1], lambda: list(map(x.products, weights)), lambda: none
        )


@dataclass(frozen=True)
class Fitted:
    coefficients: Float[np.ndarray, "fits draws k"]
    guesses: Float[np.ndarray, "fits k"]  # of the coefficients, from the moments alone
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
    foreseen: float = 0.0,
) -> Fitted:
    """Draws start from the `warm` fit, and may stop once they foresee so small a gradient."""
    shape, k = (len(plan.fits), scheduler.draws), scheduler.shape.k
    fitted = Fitted(
        np.zeros((*shape, k)),
        np.zeros((shape[0], k)),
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
            problems = _Problems(scheduler, plan, moments, kernel, batches[kernel], fitted)
            problems.solve(warm, foreseen)
    return fitted


class _Problems:
    """Fits of one family."""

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
        self.gram = moments.gram_of(design)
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
        origin = np.zeros(cross.shape)
        edge = np.where(self.average <= low, -SATURATED, SATURATED)
        origin[..., 0] = np.where(self.constant, edge, family.link(self.average))
        slope = np.where(self.constant, np.inf, family.slope(self.average))
        scale = weight * np.where(self.constant, np.inf, family.information(self.average))
        parents = None
        if kernel.weighted:
            parents = fitted.coefficients[np.array([key.weighted_by for key in keys])]
        self.at = Coordinates(origin, moments.whiten(design)[0], scale, parents)
        # The Newton step from the fit without covariates. For a linear fit it is the solution.
        covariance = cross - self.average[..., None] * self.gram[..., 0]
        self.first_step = np.nan_to_num(self.at.whitened(covariance) / slope[..., None])

    def solve(self, warm: Fitted | None, foreseen: float) -> None:
        fitted, fits, point = self.fitted, self.fits, self.first_step
        identity = np.broadcast_to(bordered.identity(self.gram), self.gram.shape)
        by_odds = np.zeros(self.gram.shape) if self.kernel.weighted else None
        last, done = (
            Derivatives(np.zeros(point.shape), identity, by_odds),
            np.isfinite(self.average),
        )
        if self.kernel.family.in_levels:
            stopping = Stopping(newton.TOLERANCE, self.kernel.family.private, foreseen)
            search = self._iterate(stopping, Search.begin(point, last, self.constant | ~done), warm)
            point, last, done = search.point, search.last, done & search.done
            fitted.steps[fits] = search.steps.max(1)
            if self.kernel.family.private:  # its loss need not be convex
                done &= ~bordered.flat_directions(last.hessian, newton.SADDLE).any((-2, -1))
        elif self.kernel.weighted:
            # One step solves it. The fit's own second pass takes derivatives at the solution.
            for _ in range(2 if warm is None else 1):
                last = self._derivatives(point, np.arange(len(point)))
                point = point - bordered.solve(last.hessian, last.gradient[..., None])[..., 0]

        fitted.coefficients[fits] = np.where(done[..., None], self.at.coefficients(point), 0.0)
        # Whether a `where` that picks no row matters is for the formula to say.
        fitted.converged[fits] = done | (self.kernel.restricted & np.isnan(self.average))
        if warm is None:
            basis = self.at.basis / self.at.scale[..., None, None] ** 0.5
            fitted.basis[fits] = np.nan_to_num(basis)[:, 0]
            fitted.guesses[fits] = self.at.coefficients(self.first_step)[:, 0]
            fitted.hessian[fits] = last.hessian[:, 0]
        if last.score_by_odds is not None:
            fitted.score_by_odds.update(zip(fits.tolist(), last.score_by_odds, strict=True))
        if self.propensity.any():
            some = np.flatnonzero(self.propensity)
            fitted.separated[fits[some]] = self._separated(last.hessian[some], some)

    def _iterate(self, stopping: Stopping, search: Search, warm: Fitted | None) -> Search:
        point, active = search.point, np.flatnonzero(search.goes_on.any(1))
        in_one = fits_one_call(self.scheduler)
        close = warm is not None and not in_one and self._draws_stay_close()
        if warm is not None and close:
            point = self._whitened(warm.coefficients[self.fits] - self.at.origin)
        elif warm is not None:
            # A draw's guess from its moments is off by nearly as much as the fit's own was.
            point = point + self._whitened(
                warm.coefficients[self.fits] - warm.guesses[self.fits, None]
            )
        search = search._replace(
            point=np.where(self.constant[..., None], 0.0, np.nan_to_num(point))
        )
        if not len(active):
            return search
        if in_one:
            return in_one_call(stopping, self.at, search, self.scheduler, self.kernel, self._lanes)
        if warm is not None and close:
            search = self._first_step_of_draws(stopping, search, warm)
        elif warm is None and self._worth_thinning():
            search.point[active] = self._approach(search.point[active], active)
            stopping = stopping._replace(tolerance=_LOOSER * newton.TOLERANCE)
        return pass_by_pass(stopping, self.at, search, self._derivatives)

    def _whitened(self, change: Points) -> Points:
        """A change in the coefficients, as a change in the point."""
        return self.at.whitened(bordered.times(self.gram, change[..., None])[..., 0])

    def _draws_stay_close(self) -> bool:
        """Whether one step from the fit's coefficients takes a draw nearly all the way."""
        assert self.scheduler.weights is not None
        clusters = sum(self.scheduler.team.gather(self.scheduler.weights.shape[1]))
        # The draws of a weighted fit have odds of their own, and share no prediction.
        return clusters >= _CLUSTERS_FOR_ONE_STEP and not self.kernel.weighted

    def _first_step_of_draws(self, stopping: Stopping, search: Search, warm: Fitted) -> Search:
        """Every draw starts at the fit's coefficients, so one prediction serves them all."""
        params = warm.coefficients[self.fits][:, :, None]
        sums = self._sums(params, np.arange(len(params)))
        found = self.at.derivatives(self.scheduler.shape, sums)
        # A cluster that is left out may overflow here, so its draw takes this step by itself.
        usable = np.isfinite(found.gradient).all(-1) & np.isfinite(found.hessian).all((-2, -1))
        stepped = advance(stopping, self.at, search._replace(done=search.done | ~usable), found)
        return stepped._replace(done=np.where(usable, stepped.done, search.done))

    def _worth_thinning(self) -> bool:
        tiles, thinning = self.scheduler.tiles, self.scheduler.hardware.thinning
        count = int(self.scheduler.team.sum(np.array(len(tiles.group))))
        canonical = self.kernel.family.canonical and not self.kernel.weighted
        plenty = self.rows >= 20 * thinning * self.scheduler.shape.k
        return thinning > 1 and canonical and plenty and count >= 4 * len(tiles.groups.by)

    def _approach(self, point: Points, some: np.ndarray) -> Points:
        """Newton steps on a few tiles, which save a pass or two over all of them.

        The moments give the gradient's linear part exactly. The few tiles supply only the rest, and
        so bring none of the response's noise. A last step takes the gradient from all tiles.
        """
        thinning = self.scheduler.hardware.thinning
        gradient_error, hessian_error, _ = self._derivatives(np.zeros_like(point), some, thinning)
        gradient_error += self.first_step[some]
        hessian_error -= bordered.identity(hessian_error)
        for step in range(_THIN_STEPS + 1):
            if step < _THIN_STEPS:
                gradient, hessian, _ = self._derivatives(point, some, thinning)
                gradient -= gradient_error + bordered.times(hessian_error, point[..., None])[..., 0]
            else:
                gradient = self._derivatives(point, some, curvature=False).gradient
            state = newton.newton().init(point)
            moved = newton.advance(
                point, state, gradient, partial(bordered.solve, hessian - hessian_error)
            )[0]
            # A long step is a sign that the few tiles mislead.
            point = np.where(np.abs(moved - point).max(-1, keepdims=True) < 1, moved, point)
        return point

    def _derivatives(
        self, point: Points, some: np.ndarray, thin: int = 1, *, curvature: bool = True
    ) -> Derivatives:
        at = of_fits(self.at, some)
        sums = self._sums(at.params(point), some, thin, curvature=curvature)
        return at.derivatives(self.scheduler.shape, sums)

    def _sums(
        self, params: np.ndarray, some: np.ndarray, thin: int = 1, *, curvature: bool = True
    ) -> list[np.ndarray]:
        every = self._lanes
        chosen = np.isin(every.item, some)
        item = np.searchsorted(some, every.item[chosen])
        lanes = Lanes(
            item, every.group[chosen], every.window[chosen], every.flags[chosen], params[item]
        )
        lanes = lanes._replace(needs=np.broadcast_to([True, curvature], (len(item), 2)))
        width = self.scheduler.width(every._replace(params=params))
        return self.scheduler.sums(self.kernel, lanes, len(some), width=width, thin=thin)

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
        lanes = Lanes(table[:, 0], table[:, 1], table[:, 2:-3], table[:, -3:].astype(float))
        return lanes._replace(needs=np.ones((len(table), 2), bool))

    def _separated(self, hessian: np.ndarray, at: np.ndarray) -> Bool[np.ndarray, "fits draws"]:
        """Whether the labelled group lies along directions in which the curvature has died out."""
        labelled = bordered.in_basis(self.at.basis[at], np.nan_to_num(self.labelled[at]))
        mass = bordered.diagonal(
            bordered.in_basis(bordered.flat_directions(hessian, 1e-6), labelled)
        ).sum(-1)
        return self.constant[at] | (mass > 1e-3 * self.average[at])
