"""Two-way fixed effects IV, and its 2x2 Wald-DiDs (Goodman-Bacon 2021; Miyaji 2024)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.design.design import Design
from jidid.design.estimator import DEFAULT_MODELS
from jidid.design.rows.sample import dropped_rows
from jidid.errors import InputError, check_choice
from jidid.inference.aggregation import plan_aggregation
from jidid.inference.cells import QUANTITIES
from jidid.inference.first_stage import WEAK_F
from jidid.inference.selection import Request
from jidid.inference.state import Estimates
from jidid.notes import warn
from jidid.passes.two_way import TwoWaySums, two_way_sums
from jidid.report import display, robustness_plots
from jidid.report.sheet import Sheet
from jidid.results.cautions import BORROWING
from jidid.results.record import Record
from jidid.results.result import Result
from jidid.variance.two_way import two_way_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEVER, NOT_YET, ALREADY = "never exposed", "not yet exposed", "already exposed"


@dataclass(frozen=True, eq=False, repr=False)
class TwoWay(Result):
    """The result of `Fit.twfe`."""

    _comparisons: pd.DataFrame | None
    _pooled: Estimates  # the fit's own
    _shown: int = 40

    @property
    def estimate(self) -> float:
        return float(self._estimates().value[0])

    @property
    def se(self) -> float:
        return float(self._estimates().se[0])

    @property
    def decomposition(self) -> pd.DataFrame | None:
        """The comparisons whose weighted mean is the estimate; None without balance."""
        return None if self._comparisons is None else self._comparisons.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each comparison against its weight or, without them, the estimate beside the fit's."""
        both = {"two-way fixed effects": self._estimates(), "pooled": self._pooled}
        frame = pd.concat({n: pd.DataFrame(e.columns(self.level)) for n, e in both.items()})
        return robustness_plots.two_way(frame.droplevel(1), self._comparisons, self._axis(), ax)

    def _keys(self) -> dict[str, Any]:
        return {"estimator": pd.Index(["TWFE"])}

    def _estimates(self, of: str | None = None) -> Estimates:
        check_choice("of", of or "estimate", QUANTITIES)
        parts = {"reduced_form": lambda x: x[:1], "first_stage": lambda x: x[1:]}
        return self._record.state.infer(parts.get(str(of), lambda x: x[:1] / x[1:]))

    def _parts(self) -> tuple[Estimates, Estimates] | None:
        if self._record.form != "ratio":
            return None
        return self._estimates("reduced_form"), self._estimates("first_stage")

    def _first_stage(self) -> Estimates | None:
        return self._estimates("first_stage") if self._record.form == "ratio" else None

    def _title(self) -> str:
        return "Two-way fixed effects" + " IV" * (self._record.form == "ratio")

    def _sheet(self, digits: int | None = None, frame: pd.DataFrame | None = None) -> Sheet:
        sheet, table = super()._sheet(digits, frame), self._comparisons
        number = display.number_format([self.se], digits)
        footer = [f"The fit's pooled estimate is {number(self._pooled.value[0])}."]
        if table is None:
            return sheet._replace(footer=footer)
        negative = table["weight"][table["weight"] < 0]
        footer += [
            "Weight on already-exposed controls: "
            f"{table['weight'][table['kind'] == ALREADY].sum():z.1%}.",
            f"Negative weights: {len(negative)} of {len(table)}"
            + f", summing to {negative.sum():.3f}" * bool(len(negative))
            + ".",
        ]
        shown = table.loc[table["weight"].abs().nlargest(self._shown).index]
        footer += [f"The {self._shown} heaviest comparisons are shown."] * (
            len(table) > self._shown
        )
        body = display.plain(shown[["exposed", "control", "kind"]])
        body["weight"] = [f"{weight:z.3f}" for weight in shown["weight"]]
        body["estimate"] = list(map(number, shown["estimate"]))
        return sheet._replace(footer=footer, further=[body])


def two_way(record: Record) -> TwoWay:
    record.require_preset("twfe()")
    pooled = record.state.infer(plan_aggregation(record.cells, Request(kind="pooled")).rows)
    with record.rows("twfe()", own_cells=True) as (solution, link):
        cell, design = int(np.asarray(link.cells)[0]), solution.design
        sums = two_way_sums(solution.tiling, cell, solution.team)
        if abs(sums.totals[1]) <= 1e-12 * sums.totals[2] * np.abs(sums.means[1]).max():
            raise InputError(
                "The first stage of two-way fixed effects is zero, so it has no estimate. See "
                "the cells' own."
            )
        state = two_way_state(solution, cell, sums)
        inherited = list(map(str, dropped_rows(solution.tiling.account.sample())))

    effects = "unit" if design.names.panel else "cohort"
    notes = [
        f"This regression has {effects} and period effects, on the fit's rows, and uses no "
        "covariates."
    ]
    comparisons = _comparisons(sums, design) if sums.balanced else None
    if comparisons is None:
        notes.append(
            "There is no decomposition, since it needs balance, and here "
            + (
                "some units lack periods or change their weight. unbalanced='complete' keeps the "
                "whole ones."
                if design.names.panel
                else "the cohorts' shares of the sample change over time."
            )
        )
    elif comparisons["estimate"].isna().any():
        notes.append(
            "Some comparisons have a zero first stage, and so no weight. Their reduced forms "
            "still count, so the others do not add up to the estimate."
        )
    if state.value[1] ** 2 < WEAK_F * state.covariance[1, 1]:
        notes.append(f"Its first stage is weak (F < {WEAK_F}), so its interval can mislead.")
    if state.working is not None:
        inherited += [note for note in record.all_notes if BORROWING in note]
    warn(notes[1:])
    options = record.options | {
        "method": "twfe",
        "covariates": None,
        "rebase": None,
        "composition": "stable",
        **DEFAULT_MODELS,
    }
    own = replace(record, state=state, options=options, notes=(*notes, *inherited), link=None)
    return TwoWay(replace(own, parts=(replace(record.parts[0], notes=()),)), comparisons, pooled)


def _comparisons(sums: TwoWaySums, design: Design) -> pd.DataFrame:
    """A cohort's exposure, against each other cohort while that stays as it is."""
    size, length, exposure = sums.weight.sum(1), sums.weight.sum(0), sums.means[2] > 0
    names = [*design.clock.labels(design.cohorts[np.isfinite(design.cohorts)]), "never"]
    lines = []
    for exposed, control in permutations(np.flatnonzero(size), 2):
        earlier = control < exposed
        window = exposure[control] == earlier
        after, before = (length * window * (exposure[exposed] == on) for on in (True, False))
        if after.any() and before.any():
            gap = sums.means[:2, exposed] - sums.means[:2, control]
            parts = gap @ (after / after.sum() - before / before.sum())
            kind = ALREADY if earlier else NOT_YET if exposure[control].any() else NEVER
            mass = size[exposed] * size[control] * after.sum() * before.sum()
            lines.append((names[exposed], names[control], kind, mass, *parts))
    table = pd.DataFrame(
        lines, columns=["exposed", "control", "kind", "weight", "reduced_form", "first_stage"]
    )
    stage = table["first_stage"].where(
        table["first_stage"].abs() > 1e-12 * np.abs(sums.means[1]).max()
    )
    table["weight"] = (table["weight"] * stage).fillna(0.0) / (table["weight"] * stage).sum()
    table.insert(4, "estimate", table["reduced_form"] / stage)
    return table
