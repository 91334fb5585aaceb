"""The account of every row supplied."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jidid.errors import counted
from jidid.reading.columns import union

USED = "used"
IN_NO_CELL = "in no cell"


@dataclass(frozen=True)
class Tally:
    """Some rows of one batch, with the units, clusters and cohort codes that they belong to."""

    reason: str
    rows: int
    units: int
    clusters: pd.Index | None
    cohorts: pd.Index


def account(tallies: Iterable[Tally], cohort_of_code: pd.Series) -> pd.DataFrame:
    """A line for the rows used, and for each reason to drop some. Each row is in one line."""
    lines: dict[str, list[Tally]] = {USED: []}
    for tally in tallies:
        if tally.rows:
            lines.setdefault(tally.reason, []).append(tally)

    def line(parts: list[Tally]) -> tuple[int, int, int, int]:
        units = sum(part.units for part in parts)
        clustered = [part.clusters for part in parts if part.clusters is not None]
        codes = union(part.cohorts for part in parts)
        cohorts = {cohort_of_code.get(code, code) for code in codes}
        clusters = len(union(clustered)) if clustered else units
        return sum(part.rows for part in parts), units, clusters, len(cohorts)

    return pd.DataFrame(
        np.array([line(parts) for parts in lines.values()]),
        index=pd.Index(list(lines), name="status"),
        columns=["rows", "units", "clusters", "cohorts"],
    )


def sample_notes(sample: pd.DataFrame, panel: bool) -> list[str]:
    dropped = sample["rows"].drop([USED, IN_NO_CELL], errors="ignore")
    notes = []
    if len(dropped):
        reasons = ", ".join(f"{rows:,} ({reason})" for reason, rows in dropped.items())
        notes.append(
            f"Dropped {dropped.sum():,} of {counted(sample['rows'].sum(), 'row')}: {reasons}. "
            "See fit.sample."
        )
    if panel and IN_NO_CELL in sample.index:
        notes.append(
            f"In no cell: {counted(sample.loc[IN_NO_CELL, 'units'], 'unit')} not seen in both "
            "periods of any. Such units count in the cohort shares only."
        )
    return notes
