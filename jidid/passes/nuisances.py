"""The fit stage: every model that the cells need, each fitted once."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool

from jidid.design.design import Design
from jidid.design.estimator import Estimator
from jidid.estimands.program import Program
from jidid.passes.failures import Cause, Failure
from jidid.passes.learners import Predictions, train_learners
from jidid.passes.moments import Moments, take_moments
from jidid.passes.newton import Fitted, fit_glms
from jidid.passes.plan import Plan, Roles, make_plan
from jidid.passes.rank import unidentified
from jidid.passes.schedule import Lanes
from jidid.passes.scheduler import Scheduler
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team
from jidid.tiles.tiling import Tiling

Rehearsal = Callable[[Scheduler, Plan], None]


@dataclass(frozen=True)
class Nuisances:
    """The fits of one split into folds."""

    scheduler: Scheduler
    plan: Plan
    moments: Moments
    fitted: Fitted
    predictions: Predictions | None
    failures: dict[int, str]

    def lanes(self, skipped: Collection[int], common: Sequence[int] = ()) -> Lanes:
        return cell_lanes(self.plan, self.fitted.coefficients, self.predictions, skipped, common)


def fit_nuisances(
    tiling: Tiling, estimator: Estimator, hardware: Hardware, team: Team, rehearse: Rehearsal
) -> list[Nuisances]:
    schedulers = (
        Scheduler.start(tiles, hardware, team, resident=not tiling.on_disk)
        for tiles in tiling.splits
    )
    return [_fit_split(scheduler, tiling.design, estimator, rehearse) for scheduler in schedulers]


def _fit_split(
    scheduler: Scheduler, design: Design, estimator: Estimator, rehearse: Rehearsal
) -> Nuisances:
    program, method = estimator.program, estimator.method
    plan = make_plan(design, scheduler.tiles, program)
    rehearse(scheduler, plan)
    moments = take_moments(scheduler, plan)
    failures = unidentified(moments, plan, program, design, scheduler.tiles.encoding)
    needed = needed_fits(plan, failures)
    fitted = fit_glms(scheduler, plan, moments, needed, method.trim)
    predictions = train_learners(scheduler, plan, program, design, method.seed, needed)
    fitted.converged[[] if predictions is None else predictions.untrained] = False
    failures = _failed_fits(plan, program, fitted, cross_fitted=method.cross_fitted) | failures
    return Nuisances(scheduler, plan, moments, fitted, predictions, failures)


def needed_fits(plan: Plan, failures: dict[int, str]) -> Bool[np.ndarray, " fits"]:
    return np.isin(np.arange(len(plan.fits)), plan.fit[~np.isin(plan.cell, list(failures))])


def _failed_fits(
    plan: Plan, program: Program, fitted: Fitted, *, cross_fitted: bool
) -> dict[int, str]:
    failures: dict[int, str] = {}
    advice = ""
    if cross_fitted:
        advice = (
            "A category with few clusters may have all of its controls in one fold. Try "
            "method='dr', which fits on all rows."
        )
    for pair, j in np.argwhere(fitted.separated[plan.fit, 0]).tolist():
        nuisance = program.nuisances[j]
        reason = f"no overlap: the covariates separate {nuisance.of} from {nuisance.among}"
        failures.setdefault(int(plan.cell[pair]), Failure.of(Cause.SEPARATION, reason, advice))
    for pair, j in np.argwhere(~fitted.converged[plan.fit, 0]).tolist():
        reason = f"no fit for the model of {program.nuisances[j]}"
        failures.setdefault(int(plan.cell[pair]), Failure.of(Cause.NO_FIT, reason))
    return failures


def cell_lanes(
    plan: Plan,
    coefficients: np.ndarray,
    predictions: Predictions | None,
    skipped: Collection[int],
    common: Sequence[int] = (),
) -> Lanes:
    """Lanes are kin if they have the same fit of each nuisance in `common`."""
    pairs, kin = np.flatnonzero(~np.isin(plan.cell, list(skipped))), None
    if common:
        fits = np.column_stack([plan.group, plan.fit[:, common]])[pairs]
        kin = np.unique(fits, axis=0, return_inverse=True)[1].ravel()
    return Lanes(
        plan.cell[pairs],
        plan.group[pairs],
        plan.window[pairs],
        Roles(*(flags[pairs] for flags in plan.roles)),
        coefficients[plan.fit[pairs]].swapaxes(1, 2),
        None if predictions is None else lambda tile, lanes: predictions.lookup(tile, pairs[lanes]),
        kin=kin,
    )
