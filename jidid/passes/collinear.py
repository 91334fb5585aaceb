"""Which covariates are collinear where a model is fitted, and not where it is used."""

from __future__ import annotations

import numpy as np
from jaxtyping import Bool

from jidid.design.design import Design
from jidid.nuisance import bordered
from jidid.tiles.encoding import Encoding

# A sample's mean square along directions that a fit has not seen. One row in 1e9 exceeds it.
LEAK = 1e-9
_NO_PART = 1e-6  # a column's loading on a direction, in standard units, that is only rounding


def collinear_columns(
    fitted_on: bordered.Matrix,
    applied_to: bordered.Matrix,
    design: Design,
    encoding: Encoding,
    subgroup: int,
) -> list[str]:
    """Numbers and categories that have such a relation, which none of them can be left out of."""
    k, spread = encoding.shape.k, bordered.diagonal(fitted_on + applied_to)
    floor = np.where(spread > 0, spread, 1.0)

    def outside(kept: Bool[np.ndarray, " k"]) -> tuple[bordered.Matrix, np.ndarray]:
        """The directions that the first sample lacks, and the second's mean square along each."""
        unspanned = bordered.whiten(bordered.masked(fitted_on, kept), floor)[1]
        gram = bordered.in_basis(unspanned, bordered.masked(applied_to, kept))
        return unspanned, bordered.diagonal(gram)

    positions: dict[str, list[int]] = {}
    for name, term, level in zip(design.columns, design.terms, design.indicates, strict=True):
        if name in encoding.position:
            positions.setdefault(name if level is None else term, []).append(
                encoding.position[name]
            )
    unspanned, leaks = outside(np.ones(k, bool))
    direction = bordered.from_basis(unspanned, np.eye(k, 1, -int(leaks.argmax())))[:, 0]
    loading = np.abs(direction) * floor**0.5
    suspects = [own for own in positions.values() if loading[own].max() > _NO_PART * loading.max()]

    kept = np.isin(np.arange(k), [0, *(at for own in suspects for at in own)])
    for own in reversed(suspects):
        kept[own] = False
        kept[own] = outside(kept)[1].sum() <= LEAK
    if (preconditioner := encoding.preconditioners.get(subgroup)) is not None:
        # A residual stands for its column and for those that it was regressed on.
        for at in reversed(preconditioner.replaced):
            kept |= kept[at] & (preconditioner.slopes[:, at] != 0)
    return [name for name, own in positions.items() if kept[own].any()]
