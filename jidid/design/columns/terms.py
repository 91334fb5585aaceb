"""A formula's terms as columns of full rank, for a regression whose coefficients are reported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.design.columns.coding import Coding, levels_and_reference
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
        known, columns, *_ = _columns(self.covariates, table, whole)
        values = np.zeros((len(self.names), len(known)))
        values[:, known] = (
            self.whitening.T @ columns.reindex(columns=self.names, fill_value=0.0).to_numpy().T
        )
        return values


def learn_terms(covariates: Covariates, supply: Supply, inputs: list[Any], team: Team) -> Terms:
    """A category's reference is its first level, unless C(...) names another.

    `inputs` has a column to count the rows by.
    """
    for change in covariates.changes:
        raise InputError(
            f"{change} differs from cell to cell, so it cannot be a term of the projection. Keep "
            "it among the fit's covariates, and project on columns of the table."
        )
    roots, codings, term_of = [], list[Coding](), dict[str, str]()
    with (
        team.together(),
        supply.read([*dict.fromkeys([*covariates.columns, *inputs])], None) as source,
    ):
        for table in source.tables("Terms"):
            known, columns, own_codings, own_terms = _columns(
                covariates, table, not source.streamed and team.size == 1
            )
            if known.any():
                roots.append(pd.DataFrame(_triangle(columns), columns=columns.columns))
                codings += own_codings
                term_of |= own_terms
        roots, codings = team.concatenate(roots), team.concatenate(codings)
        term_of = dict(team.concatenate(list(term_of.items())))
    if not roots:
        raise InputError(
            f"No row has all of {listing(map(show, covariates.columns))}. Leave some out."
        )
    root = pd.concat(roots).fillna(0.0)
    ordered, spare = _arranged(term_of, codings)
    root = root[[INTERCEPT, *ordered]]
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


def _arranged(term_of: dict[str, str], codings: list[Coding]) -> tuple[list[str], list[str]]:
    """The columns in an order that no batch decides, and those that hold a reference level."""
    levels, references = [], []
    for factor in dict.fromkeys(coding.factor for coding in codings):
        own, reference = levels_and_reference([c for c in codings if c.factor == factor])
        levels += own
        references.append(reference)
    terms = list(dict.fromkeys(term_of.values()))

    def holds(name: str, level: str) -> bool:
        return f":{level}:" in f":{name}:"

    def place(name: str) -> tuple[int, list[int]]:
        # In an interaction, the first category's levels change fastest.
        ranks = [(-name.index(level), at) for at, level in enumerate(levels) if holds(name, level)]
        return terms.index(term_of[name]), [at for _, at in sorted(ranks)]

    ordered = sorted(term_of, key=place)
    return ordered, [name for name in ordered if any(holds(name, each) for each in references)]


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
) -> tuple[Bool[np.ndarray, " rows"], pd.DataFrame, list[Coding], dict[str, str]]:
    """The complete rows, a column for each number and level, the codings and each column's term."""
    known, rows = complete_rows(table, covariates.columns)
    for name in covariates.bare_columns:
        if (category := by_value_labels(table[name])) is not None:
            rows = {**rows, name: category[known]}
    expanded = covariates.expand(rows, whole=whole) if known.any() else []
    _check_count(sum(len(each.names) for each in expanded), 4 * MOST_TERMS)
    columns, term_of = {INTERCEPT: np.ones(known.sum())}, {}
    for each in expanded:
        for at, name in enumerate(each.names):
            columns[name] = (each.values == at if each.categorical else each.values).astype(float)
            term_of[name] = each.term
    codings = [coding for each in expanded for coding in each.codings]
    return known, pd.DataFrame(columns, copy=False), codings, term_of
