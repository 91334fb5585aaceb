"""C(...), and the coding that it asks for.

No coding of a category changes its span, so covariates need none. A projection reports its
coefficients, and does.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import InputError, listing, show
from jidid.reading.columns import union


class Category(NamedTuple):
    """What C(...) gives."""

    values: pd.Series
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    value_labels: Mapping[Any, str] | None = None


def category(data: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
    if isinstance(contrasts, np.ndarray | dict | list):
        from formulaic.transforms import encode_contrasts

        return encode_contrasts(data, contrasts, levels=levels, reduced_rank=False)
    values = pd.Series(data)
    if levels is None:
        return Category(values, contrasts)
    listed = values.isin(levels := list(levels)) | values.isna()
    return Category(values.astype(object).where(listed, "other"), contrasts, levels)


def level_name(factor: str, level: Any) -> str:
    return f"{factor}[{level if isinstance(level, str) else show(level)}]"


class Coding(NamedTuple):
    """What one batch knows of a category's levels. It holds no rows."""

    factor: str
    present: pd.Index
    order: pd.Index  # a categorical type's levels, and otherwise the present ones
    listed: Sequence[Any] | None
    contrasts: Any
    value_labels: Mapping[Any, str] | None

    @classmethod
    def of(cls, factor: str, given: Category, present: pd.Index) -> Coding:
        order = getattr(given.values.dtype, "categories", present)
        return cls(factor, present, order, given.levels, given.contrasts, given.value_labels)


def levels_and_reference(codings: Sequence[Coding]) -> tuple[list[str], str]:
    """From every batch's coding of one category: its columns in order, and the one to leave out."""
    from formulaic.transforms.contrasts import SASContrasts, TreatmentContrasts

    coding = codings[0]
    contrasts = coding.contrasts or TreatmentContrasts
    contrasts = contrasts() if contrasts in (TreatmentContrasts, SASContrasts) else contrasts
    if not isinstance(contrasts, TreatmentContrasts):
        raise InputError(
            f"A projection compares each level with a reference level, and {coding.factor} asks "
            "for another coding. Write C(x) or C(x, contr.treatment(base=...)), and take other "
            "contrasts from the result's test()."
        )
    present = {level for each in codings for level in each.present}
    order = coding.listed or [v for v in union(each.order for each in codings) if v in present]
    if contrasts.base is not TreatmentContrasts().base:
        codes = {label: code for code, label in (coding.value_labels or {}).items()}
        reference = codes.get(contrasts.base, contrasts.base)
    else:
        reference = order[-1 if isinstance(contrasts, SASContrasts) else 0]
    if reference not in present:
        raise InputError(
            f"The reference level of {coding.factor} is {show(reference)}, which no usable row "
            f"has. Choose from {listing(sorted(map(show, present)), 12)}."
        )
    # As the rows spell them: 1 and True are the same level.
    spelled = {level: level_name(coding.factor, level) for level in present}
    levels = [level for level in dict.fromkeys([*order, *present]) if level in present]
    return [spelled[level] for level in levels], spelled[reference]
