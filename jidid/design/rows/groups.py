"""The groups of a cross-section, such as districts, with their totals in each period."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.design.choices import Names
from jidid.design.rows.batch import Batch
from jidid.errors import show
from jidid.notes import Kind, Note
from jidid.reading.columns import Labels

# Groups of fewer rows, such as households, are too small for their shares to mean anything.
_FEWEST_ROWS_TO_A_GROUP = 10
# The note should be rare where shares do not shift.
_LEVEL_OF_THE_TEST = 0.001
_WITHIN = ["by", "strata", "cohort"]  # a group's share is of these


def group_role(names: Names) -> str | None:
    """The column whose groups are absorbed or, failing that, whose shares are watched."""
    if names.absorb is not None:
        return "absorb"
    if names.unit is not None:
        return None
    if names.cluster is not None:
        return "cluster"
    return None if names.instrument_by is None else "instrument_by"


def group_totals(batch: Batch, role: str) -> pd.DataFrame | None:
    """A line for each subgroup, stratum, cohort, group and period that has rows.

    It has their count, and their sums of w and w^2. Absorbed groups have the sums of w times each
    variable too, by position, and the labels of what they must lie within.
    """
    labels, absorbed = batch.labels, role == "absorb"
    rows, group = batch.layout.units, labels[role]
    if not absorbed and rows < _FEWEST_ROWS_TO_A_GROUP * len(group.levels):
        return None
    keys = {name: labels[name] for name in (*_WITHIN, "period") if name in labels} | {
        "group": group
    }
    for name in ("cluster", "instrument_by") if absorbed else ():
        if name in labels and labels[name] is not group:
            keys[name] = labels[name]

    line, size = np.zeros(rows, np.int64), 1
    for each in keys.values():
        if size * len(each.levels) > 4 * rows:  # so that the codes stay dense
            compact = Labels.of(line)
            line, size = compact.codes, len(compact.levels)
        line, size = line * len(each.levels) + each.codes, size * len(each.levels)
    if size > 4 * rows:
        line = Labels.of(line).codes
    count = np.bincount(line)
    example = np.zeros(len(count), np.intp)
    example[line] = np.arange(rows)

    weight = None if batch.weight is None else batch.weight.values.astype(float, copy=False)
    sums: dict[Any, np.ndarray] = dict.fromkeys(("rows", "weight", "squares"), count.astype(float))
    if weight is not None:
        sums |= {"weight": np.bincount(line, weight), "squares": np.bincount(line, weight**2)}
    for at, values in enumerate(batch.variables.arrays if absorbed else ()):
        sums[at] = np.bincount(line, values if weight is None else weight * values)
    found = count > 0
    columns = {name: each.levels[each.codes[example[found]]] for name, each in keys.items()}
    return pd.DataFrame({"by": 0, "strata": 0} | columns | {n: s[found] for n, s in sums.items()})


def shifting_shares(totals: pd.DataFrame, column: Any, subgroups: pd.Index) -> list[list[Note]]:
    """For each subgroup, a note if its groups' shares of their cohorts differ between periods.

    This is Pearson's test of homogeneity, with each group's variance scaled by its weights' design
    effect (Rao and Scott 1981). Groups that are seen in one period only say nothing.
    """
    table = totals.groupby([*_WITHIN, "group", "period"], observed=True, sort=False).sum()
    codes = dict(zip(table.index.names, table.index.codes, strict=True))
    rows, weight, squares = (table[name].to_numpy() for name in ("rows", "weight", "squares"))

    def numbered(*more: str) -> Int[np.ndarray, " lines"]:
        number = np.zeros(len(table), np.int64)
        for name in (*_WITHIN, *more):
            number = Labels.of(number * (int(codes[name].max()) + 1) + codes[name]).codes
        return number

    def total(values: Any, within: Int[np.ndarray, " lines"]) -> Float[np.ndarray, " lines"]:
        return np.bincount(within, values)[within]

    sets = np.array([numbered(), numbered("group"), numbered("period")])
    kept = total(None, sets[1]) > 1
    (cohort, group, period), by = sets[:, kept], codes["by"][kept]
    in_period = total(rows[kept], period)
    mean_weight = total(weight[kept], period) / in_period
    observed = weight[kept] / mean_weight
    in_group, in_cohort = total(observed, group), total(observed, cohort)
    expected = in_group * in_period / in_cohort
    design_effect = total(squares[kept] / mean_weight**2, group) / in_group
    # The periods in which a group has no rows add their expected counts.
    absent = (in_group - total(expected, group)) / total(None, group)
    statistics = np.bincount(by, ((observed - expected) ** 2 / expected + absent) / design_effect)

    groups, periods = (total(1 / total(None, each), cohort) for each in (group, period))
    df = np.bincount(by, (groups - 1) * (periods - 1) / total(None, cohort)).round()
    shifting = table.index.levels[0][
        [at for at in np.flatnonzero(df) if statistics[at] > _critical_value(int(df[at]))]
    ]
    note = Note(
        Kind.BIAS,
        f"The shares of the groups in {show(column)} shift between periods by more than chance "
        "explains. In cross-sections a group's own level then does not cancel, and can pass for "
        "an effect.",
        f"Use absorb={column!r}, or the finer groups at which exposure is assigned.",
    )
    return [[note] if shifts else [] for shifts in subgroups.isin(shifting)]


def _critical_value(df: int) -> float:
    """Of a chi-squared, by the cube root approximation of Wilson and Hilferty (1931)."""
    variance = 2 / (9 * df)
    normal = NormalDist().inv_cdf(1 - _LEVEL_OF_THE_TEST)
    return df * (1 - variance + normal * math.sqrt(variance)) ** 3
