"""What a cell's sums say of why it has no estimate, although its models were fitted."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float

from jidid.estimands.program import Program
from jidid.passes.failures import Cause, Failure


def why_no_estimate(
    program: Program,
    totals: Float[np.ndarray, " terms"],
    overlap: Float[np.ndarray, "propensities 3"],
    derivatives: Float[np.ndarray, "depends k"],
    unfitted_model: str | None,
    missing_root: str,
) -> str:
    """The first that applies, since each may be the cause of those after it."""
    if reason := _why_no_overlap(overlap):
        return reason
    if unfitted_model:
        return unfitted_model
    if reason := _why_no_derivative(program, totals, derivatives) or missing_root:
        return reason
    if any(nuisance.variable and nuisance.of for nuisance in program.nuisances):  # a dose's model
        return "the dose does not vary, given the covariates"
    return "the formula is not finite"


def _why_no_overlap(overlap: Float[np.ndarray, "propensities 3"]) -> str:
    if not np.isfinite(overlap).all():
        return "no overlap: a control's propensity is 1"
    if (overlap[:, 0] == 0).any():
        return "no overlap: every control is trimmed, or has propensity 0"
    return ""


def _why_no_derivative(
    program: Program,
    totals: Float[np.ndarray, " terms"],
    derivatives: Float[np.ndarray, "depends k"],
) -> str:
    """If the formula's totals are finite, the first of their derivatives that is not."""
    count = len(program.own_terms)
    if not np.isfinite(totals[:count]).all():
        return ""
    by_name = [
        (term, "a root, or in a block that its rows use", slope)
        for (term, _), slope in zip(program.slopes, totals[count:], strict=False)
    ]
    by_name += [
        (term, f"the model of {program.nuisances[j]}", slopes)
        for (term, j), slopes in zip(program.depends, derivatives, strict=False)
    ]
    for term, name, slope in by_name:
        if not np.isfinite(slope).all():
            among, mean, _ = program.own_terms[term]
            return Failure.of(
                Cause.NO_DERIVATIVE,
                f"mean {mean} of the formula, among {among}, has no finite derivative in {name}",
                "Keep a square root or a logarithm away from zero in every row: write "
                "jnp.where(m > 0, jnp.sqrt(jnp.abs(m)), 0), and not jnp.sqrt(jnp.maximum(m, 0)).",
            )
    return ""
