"""A formula's terms as columns of full rank, for a regression whose coefficients are reported."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.design.columns.coding import Coding, levels_and_reference
from jidid.design.columns.covariates import Covariates
from jidid.design.columns.dependence import Dependence, find_dependence, rounding_of
from jidid.design.columns.derived import complete_rows
from jidid.errors import InputError, listing, show
from jidid.reading.columns import Table, by_value_labels
from jidid.reading.source import Supply
from jidid.runtime.team import Team

INTERCEPT = "Intercept"
MOST_TERMS = 30
_ROWS_FOR_ROUNDING = 1_000


@dataclass(frozen=True)
class Terms:
    covariates: Covariates
    names: list[str]
    # b @ whitening is orthonormal over the table, and begins with the intercept too.
    whitening: Float[np.ndarray, "terms terms"]
    redundant: list[str]
    nearly_dependent: bool  # as raw powers are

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
    roundings, rows = list[pd.Series](), 0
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
                some = columns.iloc[:: 1 + len(columns) // _ROWS_FOR_ROUNDING]
                roundings.append(some.apply(rounding_of, raw=True))
                rows += len(columns)
                codings += own_codings
                term_of |= own_terms
        roots, codings = team.concatenate(roots), team.concatenate(codings)
        roundings, rows = team.concatenate(roundings), sum(team.gather(rows))
        term_of = dict(team.concatenate(list(term_of.items())))
    if not roots:
        raise InputError(
            f"No row has all of {listing(map(show, covariates.columns))}. Leave some out."
        )
    root = pd.concat(roots).fillna(0.0)
    ordered, spare = _arranged(term_of, codings)
    root = root[[INTERCEPT, *ordered]]
    rounding = pd.DataFrame(roundings).max()

    def dependence(names: list[str]) -> Dependence:
        errors = rounding[names].to_numpy() * np.linalg.norm(root[names], axis=0)
        return find_dependence(_triangle(root[names]), errors, rows)

    tried = [*root.columns.difference(spare, sort=False), *spare]
    kept = list(compress(tried, ~dependence(tried).redundant))
    names = [name for name in root if name in kept]
    _check_count(len(names))
    triangle = _triangle(root[names])
    whitening = np.linalg.inv(triangle / triangle[0, 0])
    redundant = [name for name in root if name not in kept and name not in spare]
    on_other_terms = dependence(names).slopes[1:]
    return Terms(covariates, names, whitening, redundant, bool(on_other_terms.any()))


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
