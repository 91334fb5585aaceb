"""The Bloom result: LATT(e, t) as a mean of the ATTs of the treatment cohorts G."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.errors import InputError
from jidid.inference.state import State
from jidid.notes import warn
from jidid.passes.solution import Solution
from jidid.tiles.paths import unit_paths


@dataclass(frozen=True, eq=False)
class Bloom:
    """`violations` counts the units that break each condition.

    `weights` has P(G = g | D_t = 1, E = e), where g is the first treated period. They weight the
    ATTs only if the result `holds`.
    """

    violations: pd.Series
    weights: pd.DataFrame

    @property
    def holds(self) -> bool:
        return not self.violations.any()

    def to_frame(self) -> pd.DataFrame:
        return self.weights.copy()

    def __repr__(self) -> str:
        verdict = (
            "hold." if self.holds else f"fail, in so many units:\n{self.violations.to_string()}"
        )
        return f"The Bloom conditions {verdict}\n\n{self.weights.to_string(index=False)}"


def bloom(solution: Solution, cells: Int[np.ndarray, " cells"]) -> Bloom:
    design, names = solution.design, solution.design.names
    if not names.panel or names.treatment is None or design.extents[1].not_binary is not None:
        raise InputError("The Bloom result needs a panel (unit=) and a 0/1 treatment.")
    table, periods = design.cells, len(design.periods)
    cells = cells[table.post[cells]]
    violations = np.zeros(3, int)
    takers: dict[int, list[tuple[np.ndarray, ...]]] = {}
    for paths in unit_paths(solution.tiling, cells[0]) if len(cells) else ():
        cohort = solution.tiling.splits[0].groups.cohort[paths.group]
        treated = (paths.values[1] == 1) & paths.seen
        stopped = np.maximum.accumulate(treated, axis=1) & paths.seen & ~treated
        unexposed = design.periods < design.cohorts[cohort]
        violations += [
            treated[:, 0].sum(),
            stopped.any(1).sum(),
            (treated & unexposed).any(1).sum(),
        ]
        own = paths.cluster, treated.argmax(1), paths.weight * paths.seen, treated
        takers.setdefault(cohort, []).append(tuple(part[treated.any(1)] for part in own))

    lines = []
    for cell in cells:
        time, base = table.time[cell], table.base[cell]
        sums = np.zeros((0, periods))
        if table.cohort[cell] in takers:
            cluster, first, weight, treated = map(
                np.concatenate, zip(*takers[table.cohort[cell]], strict=True)
            )
            sums = _by_cluster(cluster, first, weight[:, base] * treated[:, time], periods)
        state = State(*solution.team.sum((sums.sum(0), sums.T @ sums)))
        taken = np.flatnonzero(state.value)
        shares = state.infer(lambda x: x / x.sum())[taken]
        lines += [
            (table.cohort[cell], time, *line)
            for line in zip(taken, shares.value, shares.se, strict=True)
        ]

    weights = pd.DataFrame(lines, columns=["cohort", "time", "treatment_cohort", "weight", "se"])
    for name, ticks in (
        ("cohort", design.cohorts),
        ("time", design.periods),
        ("treatment_cohort", design.periods),
    ):
        weights[name] = design.clock.labels(ticks[weights[name].to_numpy(int)])
    conditions = [
        "treated in the first period",
        "treatment switches off",
        "treated while unexposed",
    ]
    found = Bloom(pd.Series(solution.team.sum(violations), conditions, name="units"), weights)
    if not found.holds:
        counts = ", ".join(f"{n:,} ({name})" for name, n in found.violations.items() if n)
        warn([f"The Bloom result does not apply. Units that break its conditions: {counts}."])
    return found


def _by_cluster(
    cluster: np.ndarray, first: np.ndarray, weight: np.ndarray, periods: int
) -> Float[np.ndarray, "clusters periods"]:
    levels, codes = np.unique(cluster, return_inverse=True)
    return np.bincount(codes * periods + first, weight, len(levels) * periods).reshape(-1, periods)
