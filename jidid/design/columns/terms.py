"""A formula's terms as columns of full rank, for a regression whose coefficients are reported."""

from __future__ import annotations

import operator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import complete_rows
from jidid.errors import InputError, listing, show
from jidid.reading.columns import Table, by_value_labels
from jidid.reading.source import Supply
from jidid.runtime.team import Team

INTERCEPT = "Intercept"
MOST_TERMS = 30


@dataclass(frozen=True)
class Terms:
    covariates: Covariates
    names: list[str]
    # b @ whitening is orthonormal over the table, and begins with the intercept too.
    whitening: Float[np.ndarray, "terms terms"]
    redundant: list[str]

    def whitened(self, table: Table, whole: bool) -> Float[np.ndarray, "terms rows"]:
        """Zero in the rows that lack a value, which a fit drops."""
        known, columns, _ = _columns(self.covariates, table, whole)
        values = np.zeros((len(self.names), len(known)))
        values[:, known] = (
            self.whitening.T @ columns.reindex(columns=self.names, fill_value=0.0).to_numpy().T
        )
        return values


def learn_terms(covariates: Covariates, supply: Supply, inputs: list[Any], team: Team) -> Terms:
    """A category's first level is its reference. `inputs` has a column to count the rows by."""
    roots, references = [], dict[str, str]()
    with (
        team.together(),
        supply.read([*dict.fromkeys([*covariates.columns, *inputs])], None) as source,
    ):
        for table in source.tables("Terms"):
            known, columns, first = _columns(
                covariates, table, not source.streamed and team.size == 1
            )
            if known.any():
                roots.append(pd.DataFrame(_triangle(columns), columns=columns.columns))
                references = first | references
        roots, everyone = team.concatenate(roots), team.gather(references)
    if not roots:
        raise InputError(
            f"No row has all of {listing(map(show, covariates.columns))}. Leave some out."
        )
    root, last = pd.concat(roots).fillna(0.0), set(reduce(operator.or_, everyone[::-1]).values())
    spare = [name for name in root if last & {name, *name.split(":")}]
    kept: list[str] = []
    for name in [*root.columns.difference(spare, sort=False), *spare]:
        triangle = _triangle(root[[*kept, name]])
        if len(triangle) > len(kept) and abs(triangle[-1, -1]) > 1e-9 * np.linalg.norm(root[name]):
            kept.append(name)
    names = [name for name in root if name in kept]
    _check_count(len(names))
    triangle = _triangle(root[names])
    whitening = np.linalg.inv(triangle / triangle[0, 0])
    return Terms(
        covariates, names, whitening, [n for n in root if n not in kept and n not in spare]
    )


def _triangle(columns: pd.DataFrame) -> Float[np.ndarray, "k k"]:
    """R, of QR: it has the columns' inner products, and does not square their condition."""
    return np.asarray(np.linalg.qr(columns.to_numpy(), "r"))


def _check_count(count: int, most: int = MOST_TERMS) -> None:
    if count > most:
        raise InputError(
            f"The formula makes {count:,} columns, and a projection takes {MOST_TERMS}. Group the "
            "levels of large categories, or compare them with by=."
        )


def _columns(
    covariates: Covariates, table: Table, whole: bool
) -> tuple[Bool[np.ndarray, " rows"], pd.DataFrame, dict[str, str]]:
    """The complete rows, a column for each number and level, and each category's first level."""
    known, rows = complete_rows(table, covariates.columns)
    for name in covariates.bare_columns:
        if (category := by_value_labels(table[name])) is not None:
            rows = {**rows, name: category[known]}
    expanded = covariates.expand(rows, whole=whole) if known.any() else []
    _check_count(sum(len(each.names) for each in expanded), 4 * MOST_TERMS)
    columns, first = {INTERCEPT: np.ones(known.sum())}, {}
    for each in expanded:
        for at, name in enumerate(each.names):
            columns[name] = (each.values == at if each.categorical else each.values).astype(float)
        if each.categorical and len(each.levels[0]) == 1:
            first[each.term] = each.names[0]
    return known, pd.DataFrame(columns, copy=False), first
