"""What the moments say of a cell: empty groups, extrapolation and redundant covariates."""

import numpy as np

from jidid.design.design import Design
from jidid.errors import listing
from jidid.estimands.groups import CONTROL, EXPOSED
from jidid.estimands.program import Program
from jidid.nuisance import newton
from jidid.nuisance.families import Family
from jidid.passes.moments import Moments
from jidid.passes.plan import Plan

# A sample's mean square along directions that a fit has not seen. One row in 1e9 exceeds it.
_LEAK = 1e-9


_ONE_FOLD = (
    "a whole group is in one fold, which leaves none of it to train on. Use folds that cut across "
    "each cohort or, if a cohort is one cluster, method='dr'"
)


def unidentified(moments: Moments, plan: Plan, program: Program, design: Design) -> dict[int, str]:
    """The cells that lack a group, or would extrapolate a model beyond its covariates, and why."""
    reasons: dict[int, str] = {}
    noun = "units seen in both periods" if program.setting.panel else "rows"
    for group, samples in plan.sample_of.items():
        for cell in np.flatnonzero(moments.count[samples, 0] == 0).tolist():
            reasons.setdefault(cell, f"no {noun} among {group}")
    design_sample, labelled, _ = np.array(plan.fit_samples, int).reshape(-1, 3).T
    rows, ones = moments.count[design_sample, 0], moments.count[labelled, 0]
    propensity = np.array([key.of is not None for key in plan.fits], bool)
    for cell in plan.cell[
        ((rows == 0) | (propensity & ((ones == 0) | (ones == rows))))[plan.fit].any(1)
    ].tolist():
        reasons.setdefault(cell, _ONE_FOLD)
    if not plan.extrapolations:
        return reasons
    uses = np.array(plan.extrapolations)
    distinct, inverse = np.unique(uses[:, 2:], axis=0, return_inverse=True)
    unspanned = moments.whiten(distinct[:, 0])[1][:, 0]
    leaks = (moments.gram[distinct[:, 1], 0] @ unspanned * unspanned).sum((1, 2)) > _LEAK
    for cell, j, fitted_on, applied_to in uses[leaks[inverse.ravel()]].tolist():
        if cell in reasons:
            continue
        nuisance = program.nuisances[j]
        absent = _constant_only_in(moments.gram[fitted_on, 0], moments.gram[applied_to, 0], design)
        exposed, controls = (moments.gram[plan.sample_of[g][cell], 0] for g in (EXPOSED, CONTROL))
        if term := _fixed_effect(exposed, controls, design):
            reasons[cell] = (
                f"no overlap: {term} tells the exposed from the controls, as a group's fixed "
                "effect does. Those are differenced out already: leave it out of the covariates"
            )
        elif absent:
            reasons[cell] = f"no overlap: {absent} among {nuisance.among}"
        elif isinstance(nuisance.model, Family):
            few = moments.count[fitted_on, 0] <= len(design.columns)
            cause = "too few observations for the covariates" if few else "collinear covariates"
            reasons[cell] = f"{cause} among {nuisance.among}"
    return reasons


def _fixed_effect(exposed: np.ndarray, controls: np.ndarray, design: Design) -> str:
    """A term with no level, or no value, that both sides have."""
    means = np.array([exposed[0, 1:], controls[0, 1:]])
    squares = np.array([np.diag(exposed)[1:], np.diag(controls)[1:]])
    constant = squares - means**2 <= newton.RANK_TOLERANCE * squares
    absent, terms = constant & (np.abs(means + design.centres) < 1e-9), np.array(design.terms)
    for term in dict.fromkeys(design.terms):
        own = terms == term
        if own.sum() > 1 and absent[:, own].any(0).all():
            return term
        if own.sum() == 1 and constant[:, own].all() and not np.isclose(*means[:, own]):
            return term
    return ""


def _constant_only_in(sample: np.ndarray, other: np.ndarray, design: Design) -> str:
    """Words for the columns that are constant in one sample, and take other values in another."""
    mean, square = sample[0, 1:], np.diag(sample)[1:]
    constant = square - mean**2 <= newton.RANK_TOLERANCE * square
    departure = np.diag(other)[1:] - 2 * mean * other[0, 1:] + mean**2
    differs = constant & (departure > _LEAK * (square + np.diag(other)[1:]))
    names = np.array(design.columns)
    if (unseen := differs & (np.abs(mean + design.centres) < 1e-9)).any():
        return f"{listing(names[unseen], 3)} does not occur"
    return f"{listing(names[differs], 3)} does not vary" if differs.any() else ""


def redundant_columns(moments: Moments, plan: Plan, design: Design) -> list[str]:
    """The covariates that add nothing to those before them, in some subgroup's cells."""
    samples = np.array([plan.sample_of[EXPOSED], plan.sample_of[CONTROL]])
    terms, names = np.array(design.terms), np.array(design.columns)
    found: list[str] = []
    for by in np.unique(design.cells.by):
        gram = moments.gram[np.unique(samples[:, design.cells.by == by]), 0].sum(0)
        size, spare = np.diag(gram).copy(), np.zeros(len(gram), bool)
        for at in range(len(gram)):
            spare[at] = gram[at, at] <= 10 * newton.RANK_TOLERANCE * size[at]
            if not spare[at]:
                gram[at:, at:] -= np.outer(gram[at:, at], gram[at, at:] / gram[at, at])
        # One level of every category is spare by construction, so only whole terms are named.
        for term in dict.fromkeys(terms[spare[1:]]):
            own = terms == term
            found += [str(term if own.sum() > 1 else names[own][0])] * bool(spare[1:][own].all())
    return list(dict.fromkeys(found))
