"""A row's response: how far a cell's estimate moves when the row's outcome rises.

In a linear estimator sum_i a_i y_i it is the weight a_i. The small-sample correction needs it, and
the influence kernel finds it by evaluating a row's influence at a low and at a high outcome.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.design.design import Design
from jidid.estimands.program import Program

# Given to a row that a formula ignores, so that shares of the response are shares of the weight.
NO_RESPONSE = 1e-200


class Slope(NamedTuple):
    """A formula in which other variables, such as a dose, set the weight of a row's outcome.

    Those are its regressors. They keep their values while the outcome rises, and give rows unequal
    leverage. A formula without any is taken for a contrast of weighted means.
    """

    outcome: str  # the variable that plays that part
    terms: tuple[int, ...]  # of the first output
    outcome_terms: tuple[int, ...]  # those of them that read the outcome
    shows_all_leverage: bool


def as_slope(program: Program) -> Slope | None:
    """None for a formula without regressors."""
    first, *others = (
        {name for term in terms for name in program.term_variables[term]}
        for terms in program.output_terms
    )
    by_form: dict[int, set[str]] = {}
    for term, variables in zip(program.own_terms, program.term_variables, strict=False):
        by_form.setdefault(term.form, set()).update(variables & first)
    if max(map(len, by_form.values())) < 2:
        return None
    # A formula that reads no "outcome" has another variable in its place, most likely one it made.
    made = [name for name in program.variables if name not in program.estimand.columns]
    outcome = next(n for n in ("outcome", "treatment", *made, *program.variables) if n in first)
    if others:
        # One leverage serves both parts of a ratio, so a regressor must be in both. A variable in
        # the numerator alone, such as a complier's characteristic, is part of the noise.
        regressors = first - {outcome, "treatment"}
        if not regressors or not regressors <= others[0]:
            return None
    terms = program.output_terms[0]
    outcome_terms = tuple(t for t in terms if outcome in program.term_variables[t])
    return Slope(outcome, terms, outcome_terms, program.estimand._shows_all_leverage)


def low_and_high(design: Design, program: Program) -> Float[np.ndarray, "cells 2 variables"]:
    """The two values of each variable between which a response is measured: its range.

    In a contrast with regressions, a variable that has none is a multiplier of the outcome. It
    stays at its far end, where it is not zero.
    """
    extents = [
        [design.extents[at][:2] for at in own] for own in program.positions(design.positions)
    ]
    low, high = np.moveaxis(np.array(extents, float), -1, 0)
    modelled = {nuisance.variable for nuisance in program.nuisances} - {None}
    if modelled and as_slope(program) is None:
        multiplier = np.array([name not in modelled for name in program.variables])
        far_end = np.where(np.abs(low) > np.abs(high), low, high)
        low, high = np.where(multiplier, far_end, low), np.where(multiplier, far_end, high)
    return np.stack([low, high], axis=1)[design.cells.component]
