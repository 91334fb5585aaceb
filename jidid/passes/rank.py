"""What the moments say of a cell: empty groups, extrapolation and redundant covariates."""

from functools import cache, partial

import numpy as np
from jaxtyping import Float, Int

from jidid.design.design import Design
from jidid.design.moves.cutting import level_term
from jidid.errors import listing
from jidid.estimands.groups import CONTROL, EXPOSED, Group
from jidid.estimands.program import Program
from jidid.nuisance import bordered, newton
from jidid.nuisance.families import Family
from jidid.passes.collinear import LEAK, collinear_columns
from jidid.passes.failures import Cause, Failure
from jidid.passes.moments import Moments
from jidid.passes.plan import Plan
from jidid.tiles.encoding import Encoding

Powers = Float[np.ndarray, "2 columns"]  # a sample's means and mean squares
_ONE_FOLD = Failure.of(
    Cause.ONE_FOLD,
    "a whole group is in one fold, which leaves none of it to train on",
    "Use folds that cut across each cohort or, if a cohort is one cluster, method='dr'.",
)


def unidentified(
    moments: Moments, plan: Plan, program: Program, design: Design, encoding: Encoding
) -> dict[int, str]:
    """The cells that lack a group, or would extrapolate a model beyond its covariates, and why."""
    reasons: dict[int, str] = {}
    noun = "units seen in both periods" if program.setting.panel else "rows"
    # A slope can do without controls, and the cells that only weigh others have none.
    needs_controls = design.rules.control != "dose" and design.cells.controls.any()
    for group, samples in plan.sample_of.items():
        if group.role == "control" and not needs_controls:
            continue
        for cell in np.flatnonzero(moments.count[samples, 0] == 0).tolist():
            reasons.setdefault(cell, Failure.of(Cause.EMPTY_GROUP, f"no {noun} among {group}"))
    design_sample, labelled, _ = np.array(plan.fit_samples, int).reshape(-1, 3).T
    rows, ones = moments.count[design_sample, 0], moments.count[labelled, 0]
    propensity = np.array([key.propensity for key in plan.fits], bool)
    whole_groups = np.array([key.rows.where < 0 for key in plan.fits], bool)
    untrained = (whole_groups & (rows == 0)) | (propensity & ((ones == 0) | (ones == rows)))
    for cell in plan.cell[untrained[plan.fit].any(1)].tolist():
        reasons.setdefault(cell, _ONE_FOLD)
    if not plan.extrapolations:
        return reasons
    uses = np.array(plan.extrapolations)
    _, first, inverse = np.unique(
        moments.alike[uses[:, 2:]], axis=0, return_index=True, return_inverse=True
    )
    unspanned = moments.whiten(uses[first, 2])[1][:, 0]
    outside = bordered.in_basis(unspanned, moments.gram_of(uses[first, 3])[:, 0])
    leaks = bordered.diagonal(outside).sum(1) > LEAK

    def powers_in(subgroup: int, sample: int) -> Powers:
        return encoding.powers(moments.gram_of(sample)[0], subgroup)

    @cache
    def collinear(subgroup: int, fitted_on: int, applied_to: int) -> str:
        grams = moments.gram[fitted_on, 0], moments.gram[applied_to, 0]
        return listing(collinear_columns(*grams, design, encoding, subgroup), 8)

    for cell, j, fitted_on, applied_to in uses[leaks[inverse.ravel()]].tolist():
        if cell in reasons:
            continue
        nuisance, subgroup = program.nuisances[j], int(design.cells.by[cell])
        powers = partial(powers_in, subgroup)
        absent = _constant_only_in(powers(fitted_on), powers(applied_to), design)
        exposed, controls = (powers(plan.sample_of[g][cell]) for g in (EXPOSED, CONTROL))
        if term := _fixed_effect(exposed, controls, design):
            reasons[cell] = Failure.of(
                Cause.FIXED_EFFECT,
                f"no overlap: {term} tells the exposed from the controls, as a group's fixed "
                "effect does",
                _fixed_effect_advice(design),
            )
        elif absent:
            reasons[cell] = _unseen(*absent, nuisance.among, design)
        elif isinstance(nuisance.model, Family):
            if moments.count[fitted_on, 0] <= len(design.columns):
                reason = f"too few observations for the covariates among {nuisance.among}"
            else:
                names = collinear(subgroup, moments.alike[fitted_on], moments.alike[applied_to])
                reason = f"collinear covariates among {nuisance.among}: {names}"
            reasons[cell] = Failure.of(Cause.COLLINEAR, reason, "Take fewer covariates.")
    return reasons


def _fixed_effect_advice(design: Design) -> str:
    if design.names.panel:
        return (
            "In a panel such effects are differenced out already: leave it out of the covariates."
        )
    if design.names.absorb is not None:
        return "Leave it out of the covariates, as absorb= takes the place of such effects."
    return "Leave it out of the covariates, and name its groups as absorb=."


def _unseen(columns: list[str], what: str, among: Group, design: Design) -> Failure:
    reason = f"no overlap: {listing(columns, 3)} {what} among {among}"
    are_levels = all(design.indicates[design.columns.index(name)] is not None for name in columns)
    if among.role == "exposed" or (are_levels and design.rules.overlap == "drop"):
        return Failure.of(Cause.UNSEEN_VALUE, reason)
    if are_levels:
        advice = "With overlap='drop', the exposed whose category has no control leave the cell."
        return Failure.of(Cause.UNSEEN_LEVEL, reason, advice)
    advice = "If it is a category, write it as C(...), and see overlap='drop'."
    if columns == [level_term(design.names.instrument)]:
        advice = "Nobody who stays put began at the same level as those who move."
    return Failure.of(Cause.UNSEEN_VALUE, reason, advice)


def _fixed_effect(exposed: Powers, controls: Powers, design: Design) -> str:
    """A term with no level, or no value, that both sides have."""
    means, squares = np.stack([exposed, controls], axis=1)
    constant = squares - means**2 <= newton.RANK_TOLERANCE * squares
    absent, terms = constant & (np.abs(means + design.centres) < 1e-9), np.array(design.terms)
    for term in dict.fromkeys(design.terms):
        if term == level_term(design.names.instrument):
            continue
        own = terms == term
        if own.sum() > 1 and absent[:, own].any(0).all():
            return term
        if own.sum() == 1 and constant[:, own].all() and not np.isclose(*means[:, own]):
            return term
    return ""


def _constant_only_in(
    sample: Powers, other: Powers, design: Design
) -> tuple[list[str], str] | None:
    """The columns that are constant in one sample and not so in another, with words for that."""
    mean, square = sample
    constant = square - mean**2 <= newton.RANK_TOLERANCE * square
    departure = other[1] - 2 * mean * other[0] + mean**2
    differs = constant & (departure > LEAK * (square + other[1]))
    names = np.array(design.columns)
    if (unseen := differs & (np.abs(mean + design.centres) < 1e-9)).any():
        return names[unseen].tolist(), "does not occur"
    return (names[differs].tolist(), "does not vary") if differs.any() else None


def redundant_columns(
    moments: Moments, plan: Plan, design: Design, encoding: Encoding
) -> list[list[str]]:
    """For each subgroup, the covariates that add nothing to those before them in its cells."""
    grams, subgroup_of = _grams_to_judge(moments, plan, design)
    positions: dict[str, list[str]] = {}
    for name, term in zip(design.columns, design.terms, strict=True):
        if name in encoding.position:
            positions.setdefault(term, []).append(name)
    kept, floor = np.arange(encoding.shape.k) == 0, np.ones(encoding.shape.k)

    def ranks(grams: np.ndarray) -> Int[np.ndarray, " grams"]:
        basis = bordered.whiten(grams, floor)[0]
        return bordered.diagonal(bordered.in_basis(basis, grams)).sum(-1).round()

    def in_no_gram(holds: np.ndarray) -> Int[np.ndarray, " subgroups"]:
        return np.setdiff1d(subgroup_of, subgroup_of[holds])

    # One level of every category is spare by construction, so only whole terms are named.
    full = 1 + len(encoding.position) - len(encoding.categories)
    varied = all(len(positions[term]) > 1 for term in encoding.categories)
    found: list[list[str]] = [[] for _ in design.subgroups]
    if varied and not len(in_no_gram(ranks(grams) == full)):
        return found
    before = np.ones(len(grams))
    for term, names in positions.items():
        kept[[encoding.position[name] for name in names]] = True
        after = ranks(bordered.masked(grams, kept))
        for subgroup in in_no_gram(after > before):
            found[subgroup].append(term if names[1:] else names[0])
        before = after
    return found


def _grams_to_judge(
    moments: Moments, plan: Plan, design: Design
) -> tuple[bordered.Matrix, Int[np.ndarray, " grams"]]:
    """One Gram matrix for each subgroup or, if there are changes, each cell; and their subgroups.

    The change in age is constant in every cell, and would vary among cells that were pooled.
    """
    samples = moments.alike[[plan.sample_of[EXPOSED], plan.sample_of[CONTROL]]]
    by = design.cells.by
    if design.changes:
        samples, first = np.unique(samples, axis=1, return_index=True)
        return moments.gram[samples, 0].sum(0), by[first]
    grams = [moments.gram[np.unique(samples[:, by == at]), 0].sum(0) for at in np.unique(by)]
    return np.stack(grams), np.unique(by)
