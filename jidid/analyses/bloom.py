"""The Bloom result: LATT(e, t) as a mean of the ATTs of the treatment cohorts G.

If nobody is treated at the start or while unexposed, and treatment never stops, then

    LATT(e, t) = sum_g P(G = g | D_t = 1, E = e) ATT(g, t | E = e),

where G is a unit's first treated period (Raaschou-Pedersen 2026).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jidid.analyses.paths import TREATMENT, Paths, open_paths
from jidid.errors import InputError
from jidid.inference.state import State
from jidid.notes import Kind, Note, warn
from jidid.passes.solution import Solution
from jidid.report import display, wording
from jidid.report.sheet import Sheet
from jidid.report.tables import Tabular
from jidid.results.record import Record
from jidid.results.rows import open_rows
from jidid.sandwich import sandwich


@dataclass(frozen=True, eq=False, repr=False)
class Bloom(Tabular):
    """The result of `Fit.bloom`: whether each LATT is a mean of ATTs, and with which weights.

    Suppose that nobody is treated in the first period or while unexposed, and that treatment never
    stops. The compliers are then simply the treated. A cell's LATT is the mean effect on those who
    began treatment in each period g, weighted by their shares of the cell's treated units.

    Attributes:
        violations: how many units break each of the three conditions.
        weights: those shares, P(G = g | D_t = 1, E = e), with their standard errors. They weight
            the ATTs only if the result `holds`.
    """

    violations: pd.Series
    weights: pd.DataFrame
    _design: Sequence[str] = ()  # the fit's, in words

    @property
    def holds(self) -> bool:
        """Whether no unit breaks a condition."""
        return not self.violations.any()

    def to_frame(self) -> pd.DataFrame:
        """A copy of `weights`: `cohort`, `time`, `treatment_cohort`, `weight` and `se`."""
        return self.weights.copy()

    @property
    def _broken(self) -> str:
        counts = ", ".join(f"{n:,} ({name})" for name, n in self.violations.items() if n)
        return f"Units that break a condition: {counts}."

    def _sheet(self, digits: int | None = None) -> Sheet:
        keys = self.weights.columns.drop(["weight", "se"])
        body = {key.replace("_", " "): list(map(display.label, self.weights[key])) for key in keys}
        number = display.number_format(self.weights["se"], digits)
        body |= {name: list(map(number, self.weights[name])) for name in ("weight", "se")}
        verdict = "hold." if self.holds else f"fail. {self._broken}"
        title = "Shares of each cell's treated units, by the period in which they began treatment"
        return Sheet(title, self._design, pd.DataFrame(body), [f"The Bloom conditions {verdict}"])


_CONDITIONS = ["treated in the first period", "treatment switches off", "treated while unexposed"]


class _Takers(NamedTuple):
    """A cohort's units that are ever treated."""

    cluster: Int[np.ndarray, " n"]
    first_treated: Int[np.ndarray, " n"]
    weight: Float[np.ndarray, "n periods"]  # zero where a unit is not seen
    treated: Bool[np.ndarray, "n periods"]


def bloom(record: Record) -> Bloom:
    with open_rows(record, "bloom()") as rows:
        solution, cells, _ = rows.of_one_table("The Bloom result follows each unit's treatment")
        design = solution.design
        binary = design.names.treatment is not None and design.extents[1].not_binary is None
        if not design.names.panel or not binary:
            raise InputError("The Bloom result needs a panel (unit=) and a 0/1 treatment.")
        if design.by_moves or design.copies:
            raise InputError(
                "The Bloom result is about a cohort that is exposed once and for good, and here "
                "each cell has other exposed."
            )
        with open_paths(rows, solution, int(cells[0])) as paths:
            violations, takers = _read_paths(paths)
        weights = _weights(solution, cells[design.cells.post[cells]], takers)
        counts = pd.Series(solution.team.sum(violations), _CONDITIONS, name="units")
    found = Bloom(counts, weights, wording.header(record.facts))
    if not found.holds:
        text = f"The Bloom result does not apply. {found._broken}"
        warn([Note(Kind.BIAS, text)])
    return found


def _read_paths(every: Paths) -> tuple[Int[np.ndarray, " 3"], dict[int, _Takers]]:
    """The units that break each condition, and each cohort's takers."""
    violations = np.zeros(len(_CONDITIONS), int)
    pieces: dict[int, list[_Takers]] = {}
    for paths in every.units():
        cohort = paths.cohort
        treated = (paths.values[TREATMENT] == 1) & paths.seen
        stopped = np.maximum.accumulate(treated, axis=1) & paths.seen & ~treated
        unexposed = every.periods < every.cohorts[cohort]
        breaks = treated[:, 0], stopped.any(1), (treated & unexposed).any(1)
        violations += np.count_nonzero(breaks, axis=1)
        everyone = paths.cluster, treated.argmax(1), paths.weight * paths.seen, treated
        pieces.setdefault(cohort, []).append(_Takers(*(each[treated.any(1)] for each in everyone)))
    takers = {
        cohort: _Takers(*map(np.concatenate, zip(*some, strict=True)))
        for cohort, some in pieces.items()
    }
    return violations, takers


def _weights(
    solution: Solution, cells: Int[np.ndarray, " cells"], takers: dict[int, _Takers]
) -> pd.DataFrame:
    """Each treatment cohort's share of the weight of a cell's treated units."""
    design, team, periods = solution.design, solution.team, len(solution.design.periods)
    lines = []
    for cell in cells:
        cohort, time, base = (
            design.cells.cohort[cell],
            design.cells.time[cell],
            design.cells.base[cell],
        )
        by_cluster = np.zeros((periods, 0))
        if cohort in takers:
            cluster, first_treated, weight, treated = takers[cohort]
            clusters, position = np.unique(cluster, return_inverse=True)
            by_cluster = np.zeros((periods, len(clusters)))
            np.add.at(by_cluster, (first_treated, position), weight[:, base] * treated[:, time])
        totals = State(team.sum(by_cluster.sum(1)), sandwich([by_cluster], periods, team))
        shares = totals.infer(lambda x: x / x.sum())
        lines += [
            (cohort, time, g, shares.value[g], shares.se[g]) for g in np.flatnonzero(totals.value)
        ]
    table = pd.DataFrame(lines, columns=["cohort", "time", "treatment_cohort", "weight", "se"])
    ticks = {"cohort": design.cohorts, "time": design.periods, "treatment_cohort": design.periods}
    for name, among in ticks.items():
        table[name] = design.clock.labels(among[table[name].to_numpy(int)])
    return table
