"""Regressions on some of a group's rows, which may leave coefficients undetermined.

That need not matter. If no control is treated, there is no model of the treated controls, and none
is needed unless the formula applies it to some row. So a cell fails only if its totals move when
the undetermined coefficients do.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator

import numpy as np
from jaxtyping import Bool, Float

from jidid.design.design import Design
from jidid.estimands.nuisances import Nuisance
from jidid.estimands.program import Program
from jidid.nuisance import bordered
from jidid.passes.collinear import LEAK
from jidid.passes.failures import Cause, Failure
from jidid.passes.moments import Moments
from jidid.passes.plan import Plan

Shift = Float[np.ndarray, "fits draws k"]
Totals = Float[np.ndarray, "cells draws terms"]

# A total that moves by less than this share of its move with the intercept has only been rounded.
_ROUNDING = 1e-8


def resting_on_unfitted(
    program: Program,
    design: Design,
    plan: Plan,
    moments: Moments,
    totals: Totals,
    shifted_totals: Callable[[Shift, Collection[int]], Totals],
    skipped: Collection[int],
) -> Iterator[tuple[int, Bool[np.ndarray, " draws"], Failure]]:
    """The cells that fail, in which draws, and why. `shifted_totals` leaves out some cells."""
    every = np.array(plan.restricted, int).reshape(-1, 4)
    every = every[~np.isin(every[:, 0], list(skipped))]
    sample_of_fit = np.array([each.design for each in plan.fit_samples], int)
    for j in np.unique(every[:, 1]).tolist():
        cell, _, fit, applied_to = every[every[:, 1] == j].T
        unspanned = moments.whiten(sample_of_fit[fit])[1]
        outside = bordered.in_basis(unspanned, moments.gram_of(applied_to))
        leaks = bordered.diagonal(outside).sum(-1) > LEAK
        suspect = np.zeros(totals.shape[:2], bool)
        np.logical_or.at(suspect, cell, leaks)
        if not suspect.any():
            continue
        others, k = np.flatnonzero(~suspect.any(1)).tolist(), moments.cross.shape[-1]
        size = _size_of_index(program, design, j)
        # One direction in general position stands for all that are undetermined.
        mix = np.random.default_rng(0).uniform(0.5, 1.5, (*leaks.shape, k, 1))
        free, level = np.zeros((2, len(plan.fits), leaks.shape[1], k))
        free[fit], level[fit, :, 0] = size * bordered.from_basis(unspanned, mix)[..., 0], size
        with np.errstate(invalid="ignore"):
            moved = np.abs(shifted_totals(free, others) - totals)
            if not moved[suspect].any():
                continue
            rounding = _ROUNDING * np.abs(shifted_totals(level, others) - totals)
        fails = suspect & ~(moved <= rounding).all(-1)
        for at in np.flatnonzero(fails.any(1)).tolist():
            empty = (moments.count[sample_of_fit[fit[cell == at]], 0] == 0).all()
            yield at, fails[at], _why(program.nuisances[j], empty=bool(empty))


def _size_of_index(program: Program, design: Design, j: int) -> float:
    """A change in a model's index that its predictions would show."""
    nuisance = program.nuisances[j]
    if nuisance.family.in_levels:
        return 1.0
    positions = program.positions(design.positions)[
        :, program.variables.index(str(nuisance.variable))
    ]
    return max(max(-design.extents[at].low, design.extents[at].high) for at in positions) or 1.0


def _why(nuisance: Nuisance, *, empty: bool) -> Failure:
    if empty:
        reason = f"no rows for the model of {nuisance}, which the formula needs"
        return Failure.of(Cause.EMPTY_GROUP, reason)
    reason = f"no overlap: the model of {nuisance} is needed at covariates that its rows lack"
    return Failure.of(Cause.UNSEEN_VALUE, reason, "Take fewer covariates.")
