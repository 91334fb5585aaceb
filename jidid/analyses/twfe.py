"""Two-way fixed effects IV, and its 2x2 comparisons (Goodman-Bacon 2021; Miyaji 2024).

Write ~ for the residual on unit and period effects, and z for the instrument. Then

    reduced form = sum w z~ y~ / sum w z~ z~,      first stage = sum w z~ d~ / sum w z~ z~,

and the estimate is their ratio. In cross-sections, absorbed groups or else cohorts stand for units.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from itertools import pairwise, permutations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.analyses.paths import (
    INSTRUMENT,
    TREATMENT,
    Paths,
    UnitPaths,
    means_of,
    open_paths,
)
from jidid.design.choices import Method
from jidid.design.design import Design
from jidid.design.estimator import DEFAULT_MODELS, bind
from jidid.design.rows.admission import NO_BASE, NO_CONTROL
from jidid.design.rows.sample import dropped_rows, missing
from jidid.design.timing.cells import Cells, check_cell_count
from jidid.engine import Problem
from jidid.errors import InputError, check_choice, check_flag
from jidid.estimands.contrasts import plain_contrast
from jidid.estimands.dose import ThroughOrigin
from jidid.estimands.wald import Wald
from jidid.inference.aggregation import plan_aggregation
from jidid.inference.cells import QUANTITIES
from jidid.inference.first_stage import WEAK_F
from jidid.inference.selection import Request
from jidid.inference.state import Estimates, State
from jidid.notes import Kind, Note, warn
from jidid.options import Options
from jidid.passes.nuisances import fit_nuisances
from jidid.passes.solution import Solution
from jidid.passes.totals import total_cells
from jidid.reading.frame import Frame
from jidid.report import display, robustness_plots, wording
from jidid.report.sheet import Sheet
from jidid.results.assembly import fit_record
from jidid.results.record import Record, inference_of
from jidid.results.result import Result
from jidid.results.rows import open_rows, run_of
from jidid.runtime.arrays import shares_of
from jidid.sandwich import sandwich
from jidid.specification import IN_NO_CELL, TWFE_METHOD, USED, Facts, Sample, Specification
from jidid.variance.covariance import estimate_state

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NEVER, NOT_YET, ALREADY = "never exposed", "not yet exposed", "already exposed"
_ROUNDING = 1e-12  # relative: of a first stage that is zero, and of a singular value that is

Values = Float[np.ndarray, "3 n periods"]  # the outcome, the treatment and the instrument
Weights = Float[np.ndarray, "n periods"]


@dataclass(frozen=True, eq=False, repr=False)
class TWFE(Result):
    """The result of `Fit.twfe`: the usual regression with unit and period effects.

    It has one row, and goes into `jidid.table` like any other result. `decomposition` has the 2x2
    comparisons of which it is a weighted mean, and `plot` shows each against its weight.
    """

    _own_facts: Facts
    _state: State  # the reduced form and the first stage
    _comparisons: pd.DataFrame | None
    _shown: int = 40

    @property
    def estimate(self) -> float:
        """The coefficient on the treatment or, without one, on exposure."""
        return float(self._estimates().value[0])

    @property
    def se(self) -> float:
        """Its standard error, clustered as the fit's are."""
        return float(self._estimates().se[0])

    @property
    def decomposition(self) -> pd.DataFrame | None:
        """The comparisons whose weighted mean is the estimate; None without balance.

        A row compares an `exposed` cohort with a `control` one, which by its `kind` is never, not
        yet or already exposed. It has a `weight`, and an `estimate` with its two parts.
        """
        return None if self._comparisons is None else self._comparisons.copy()

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """Each comparison against its weight or, without them, the estimate beside the fit's.

        `bands` is there as in every plot. The picture is of one estimate, whose simultaneous band
        is its interval, so it looks the same either way.
        """
        check_flag("bands", bands)
        both = {"two-way fixed effects": self._estimates(), "pooled": _pooled(self._record)}
        frame = pd.concat({n: pd.DataFrame(e.columns(self.level)) for n, e in both.items()})
        return robustness_plots.two_way(frame.droplevel(1), self._comparisons, self._axis(), ax)

    @property
    def _facts(self) -> Facts:
        return self._own_facts

    def _keys(self) -> dict[str, Any]:
        return {"estimator": pd.Index(["TWFE"])}

    def _estimates(self, of: str | None = None) -> Estimates:
        check_choice("of", of or "estimate", QUANTITIES)
        sides = {"reduced_form": lambda x: x[:1], "first_stage": lambda x: x[1:]}
        return self._state.infer(sides.get(str(of), lambda x: x[:1] / x[1:]))

    def _sides(self) -> tuple[Estimates, Estimates] | None:
        if not self._facts.specification.ratio:
            return None
        return self._estimates("reduced_form"), self._estimates("first_stage")

    def _first_stage(self) -> Estimates | None:
        return self._estimates("first_stage") if self._facts.specification.ratio else None

    def _title(self) -> str:
        instrumented = self._facts.specification.ratio
        return "Two-way fixed effects IV" if instrumented else "Two-way fixed effects"

    def _sheet(self, digits: int | None = None, frame: pd.DataFrame | None = None) -> Sheet:
        sheet, table = super()._sheet(digits, frame), self._comparisons
        number = display.number_format([self.se], digits)
        footer = [f"The fit's pooled estimate is {number(_pooled(self._record).value[0])}."]
        if table is None:
            return sheet._replace(footer=footer)
        weight = table["weight"]
        already, negative = weight[table["kind"] == ALREADY].sum(), weight[weight < 0]
        footer.append(f"Weight on already-exposed controls: {already:z.1%}.")
        total = f", summing to {negative.sum():.3f}" if len(negative) else ""
        footer.append(f"Negative weights: {len(negative)} of {len(table)}{total}.")
        if len(table) > self._shown:
            footer.append(f"The {self._shown} heaviest comparisons are shown.")
        shown = table.loc[weight.abs().nlargest(self._shown).index]
        body = display.plain(shown[["exposed", "control", "kind"]])
        body["weight"] = [f"{each:z.3f}" for each in shown["weight"]]
        body["estimate"] = list(map(number, shown["estimate"]))
        return sheet._replace(footer=footer, further=[body])


def twfe(record: Record) -> TWFE:
    part = record.part
    part.require_preset("twfe()")
    _pooled(record)  # it is shown beside the regression, so a fit without one is refused here
    with open_rows(record, "twfe()") as rows:
        solution, cells, _ = rows.of_one_table(
            "The regression needs each row's outcome and treatment"
        )
        cell, design = int(cells[0]), solution.design
        with open_paths(rows, solution, cell) as paths:
            regression = _regress(paths, len(solution.tiling.clusters))
        state = regression.state
        if abs(state.value[1]) <= _ROUNDING * np.abs(regression.means[TREATMENT]).max():
            raise InputError(
                "The first stage of two-way fixed effects is zero, so it has no estimate. See "
                "the first stages of the cells in to_frame()."
            )
        borrowing = [note for note in part.notes if note.kind is Kind.BORROWING]
        if part.small and design.by_moves:
            state, borrowing = _with_leverage(regression, run_of(record, "twfe()").problem)
        elif part.small:
            state = _with_few_clusters(solution, cell, regression)

    comparisons = (
        _comparisons(regression, design) if regression.balanced and not design.by_moves else None
    )
    notes = _notes(state, comparisons, part.specification)
    warn(notes)
    sample = _sample(solution, cell)
    plain: dict[str, Any] = {"covariates": None, "rebase": None, "composition": "stable"}
    plain |= DEFAULT_MODELS | {"overlap": "fail"}
    specification = replace(part.specification, method=TWFE_METHOD, **plain)
    every = (*notes, *sample.notes, *borrowing)
    facts = Facts(specification, (sample,), inference_of(state), every, part.name)
    return TWFE(record, facts, state, comparisons)


def _pooled(record: Record) -> Estimates:
    return record.state.infer(plan_aggregation(record.cells, Request(kind="pooled")).rows)


def _sample(solution: Solution, cell: int) -> Sample:
    """The regression takes the rows that are in no cell too."""
    design, names = solution.design, solution.design.names
    outcome = names.outcomes[names.outcome_of(design.cells.component[cell], len(design.positions))]
    renamed = {IN_NO_CELL: USED, missing(names.outcome): missing(outcome)}
    if design.by_moves:
        renamed[NO_BASE] = USED
    if design.by_moves or names.absorb is not None:
        renamed[NO_CONTROL] = USED
    subgroup = design.subgroups[design.cells.by[cell]]
    sample = solution.tiling.account.sample(subgroup, renamed=renamed)
    return Sample(sample.lines, tuple(dropped_rows(sample.lines)))


class _Regression(NamedTuple):
    state: State  # the reduced form and the first stage, with their sandwich
    weight: Float[np.ndarray, "cohorts periods"]
    means: Float[np.ndarray, "3 cohorts periods"]
    loadings: Float[np.ndarray, "cohorts periods"]  # of a coefficient on those means
    balanced: bool
    by_cluster: Float[np.ndarray, "3 clusters"]  # the sums of w z~ y~, w z~ d~ and w z~ z~


def _regress(paths: Paths, clusters: int) -> _Regression:
    """One pass for the period effects, and one for the sums."""
    team, panel, periods = paths.team, paths.panel, len(paths.periods)
    totals = paths.cohort_totals()
    weight, means = totals[0], np.nan_to_num(means_of(totals))

    def weighted() -> Iterator[tuple[UnitPaths, Weights]]:
        return ((units, units.weight * units.seen) for units in paths.units())

    # The normal equations of the period effects, once the units' own are partialled out.
    gram, cross, uneven = np.zeros((periods, periods)), np.zeros((3, periods)), 0
    for values, w in ((units.values, w) for units, w in weighted()) if panel else [(means, weight)]:
        gram += np.diag(w.sum(0)) - w.T @ shares_of(w)
        cross += (w * _within(values, w)).sum(1)
        common_shares = 1 / periods if panel else w.sum(0) / w.sum()
        uneven += not np.allclose(shares_of(w[w.any(1)]), common_shares, 1e-9, 0)
    if panel:
        gram, cross, uneven = team.sum((gram, cross, uneven))
    period_effects = (cross @ np.linalg.pinv(gram, _ROUNDING, hermitian=True))[:, None]
    fitted = means - _within(means - period_effects, weight)

    by_cluster, loadings = np.zeros((3, clusters)), np.zeros(weight.shape)
    for units, w in weighted():
        at, values = (units.cohort, units.periods), units.values
        residual = _within(values - period_effects, w) if panel else values - fitted[:, None, *at]
        loadings[at] += (w * residual[INSTRUMENT]).sum(0)
        for sums, terms in zip(
            by_cluster, (w * residual[INSTRUMENT] * residual).sum(2), strict=True
        ):
            np.add.at(sums, units.cluster, terms)
    totals, loadings = team.sum((by_cluster.sum(1), loadings))
    # A ratio of totals does not move when all are scaled, so the clusters' sums need no centring.
    state = State(totals, sandwich([by_cluster], 3, team)).transformed(lambda x: x[:2] / x[2:])
    return _Regression(state, weight, means, loadings / totals[INSTRUMENT], not uneven, by_cluster)


def _within(values: Values, weight: Weights) -> Values:
    """Less each unit's mean over the periods."""
    return values - np.vecdot(values, shares_of(weight))[..., None]


def _with_leverage(regression: _Regression, problem: Problem) -> tuple[State, list[Note]]:
    """The same coefficients, with the engine's correction for each cluster's leverage.

    Give each cluster one dose, the root of its sum of w z~ z~, and changes that return its other
    two sums. The slopes of those changes on the doses, and their sandwich, are the regression's.
    """
    sums = regression.by_cluster[:, regression.by_cluster[INSTRUMENT] > 0]
    after = sums / np.sqrt(sums[INSTRUMENT])
    table = pd.DataFrame(np.hstack([0 * after, after]).T, columns=["y", "d", "z"])
    cluster = np.arange(sums.shape[1]) * problem.team.size + problem.team.rank
    table = table.assign(unit=np.tile(cluster, 2), time=np.repeat([0, 1], len(cluster)))
    columns: dict[str, Any] = {
        "outcome": "y",
        "treatment": "d",
        "instrument": "z",
        "time": "time",
        "unit": "unit",
    }
    options = Options(**columns, control="dose", method=ThroughOrigin(), inference="small")
    slopes = fit_record(Problem(Frame(table), options, problem.hardware, problem.team))
    notes = []
    if any(note.kind is Kind.BORROWING for note in slopes.part.notes):
        text = (
            "A few clusters hold so much of the instrument's variation, and so have so much "
            "leverage in this regression, that their residuals cannot show their noise. The "
            "interval borrows from the other clusters, and assumes that these few are about as "
            "noisy as those."
        )
        notes.append(Note(Kind.BORROWING, text))
    return slopes.state.take(np.arange(2)), notes


def _with_few_clusters(solution: Solution, cell: int, regression: _Regression) -> State:
    """The sandwich, plus what the small-sample correction adds to the same sum of cells.

    A coefficient is a fixed sum of cohorts' changes between neighbouring periods, each against one
    reference cohort. Those are cells, so they get the engine's own correction. With gaps in a panel
    the sum is only near the estimate, and lends it just the correction.
    """
    changes, weights = _changes(solution, cell, regression)
    weights[list(changes.failures)] = 0.0
    gradient = np.zeros((2, changes.size))
    for output, entries in enumerate(changes.output_entries(np.arange(len(weights)))):
        gradient[output, entries] = weights
    uncorrected = replace(changes, tiling=changes.tiling.asymptotic())
    small, plain = (
        estimate_state(each).transformed(lambda x: gradient @ x) for each in (changes, uncorrected)
    )
    state, added = regression.state, small.covariance - plain.covariance
    if np.linalg.eigvalsh(state.covariance + added)[0] < -1e-9 * np.trace(state.covariance):
        added = np.diag(np.diag(added).clip(0))  # so that the sum is a covariance
    return replace(small, value=state.value, covariance=state.covariance + added)


def _changes(
    solution: Solution, cell: int, regression: _Regression
) -> tuple[Solution, Float[np.ndarray, " cells"]]:
    """Each cohort's change from one period to the next as a cell, and its weight in the sum."""
    design, seen = solution.design, regression.weight > 0
    *others, reference = np.flatnonzero(seen.any(1))
    listed = [
        (cohort, now, base)
        for cohort in others
        for base, now in pairwise(np.flatnonzero(seen[cohort] & seen[reference]))
    ]
    check_cell_count(len(listed))
    cohort, time, base = np.array(listed).T
    like = {f.name: getattr(design.cells, f.name)[[cell] * len(time)] for f in fields(Cells)}
    controls = np.tile(np.arange(len(design.cohorts)) == reference, (len(time), 1))
    cells = Cells(**like | {"cohort": cohort, "time": time, "base": base, "controls": controls})

    tiling = solution.tiling.with_cells(cells, solution.team)
    tiling = replace(tiling, splits=tiling.splits[:1])
    method = Method(Wald(plain_contrast), TWFE_METHOD, DEFAULT_MODELS, None, False, True, 0)
    estimator = bind(method, replace(design, columns=()), solution.team.size)
    hardware = solution.splits[0].scheduler.hardware
    (nuisances,) = fit_nuisances(tiling, estimator, hardware, solution.team, lambda *_: None)
    split = total_cells(nuisances, tiling.design, estimator)
    from_then_on = regression.loadings[:, ::-1].cumsum(1)[:, ::-1]
    return Solution(tiling, estimator, [split], solution.team), from_then_on[cohort, time]


def _comparisons(regression: _Regression, design: Design) -> pd.DataFrame:
    """Each cohort's exposure, against each other cohort while that one stays as it is.

    A comparison's weight is in proportion to the two cohorts' sizes, the lengths of its periods
    before and after, and its own first stage.
    """
    means, size, length = regression.means, regression.weight.sum(1), regression.weight.sum(0)
    on, names = means[INSTRUMENT] > 0, design.cohort_labels()
    lines = []
    for exposed, control in permutations(np.flatnonzero(size), 2):
        already = control < exposed
        window = length * (on[control] == already)
        after, before = window * on[exposed], window * ~on[exposed]
        if after.any() and before.any():
            gap = means[:2, exposed] - means[:2, control]
            sides = gap @ (after / after.sum() - before / before.sum())
            kind = ALREADY if already else NOT_YET if on[control].any() else NEVER
            mass = size[exposed] * size[control] * after.sum() * before.sum()
            lines.append((names[exposed], names[control], kind, mass, *sides))
    columns = ["exposed", "control", "kind", "weight", "reduced_form", "first_stage"]
    table = pd.DataFrame(lines, columns=columns)
    moves = table["first_stage"].abs() > _ROUNDING * np.abs(means[TREATMENT]).max()
    first_stage = table["first_stage"].where(moves)
    weight = table["weight"] * first_stage
    table["weight"] = weight.fillna(0.0) / weight.sum()
    table.insert(4, "estimate", table["reduced_form"] / first_stage)
    return table


def _notes(
    state: State, comparisons: pd.DataFrame | None, specification: Specification
) -> list[Note]:
    panel, absorb = specification.panel, specification.absorb
    effects = "unit" if panel else "cohort" if absorb is None else wording.name_of(absorb)
    text = (
        f"This regression has {effects} and period effects, on the fit's rows, and no covariates."
    )
    notes = [Note(Kind.MEANING, text)]
    unbalanced = "There is no decomposition, since it needs balance, and here"
    if specification.by_moves:
        text = (
            "It takes the instrument as it is. It has no decomposition into pairs of cohorts, "
            "which needs an instrument that switches on once."
        )
        notes.append(Note(Kind.MEANING, text))
    elif comparisons is None and absorb is not None:
        notes.append(Note(Kind.LEFT_OUT, f"{unbalanced} the groups' sizes change over time."))
    elif comparisons is None and panel:
        text = f"{unbalanced} some units lack periods or change their weight."
        notes.append(
            Note(
                Kind.LEFT_OUT,
                text,
                "Use unbalanced='complete' to keep only the units seen in every period.",
            )
        )
    elif comparisons is None:
        text = f"{unbalanced} the cohorts' shares of the sample change over time."
        notes.append(Note(Kind.LEFT_OUT, text))
    elif comparisons["estimate"].isna().any():
        text = (
            "Some comparisons have a zero first stage, and so no weight. Their reduced forms "
            "still count, so the others do not add up to the estimate."
        )
        notes.append(Note(Kind.METHOD, text))
    if state.value[1] ** 2 < WEAK_F * state.covariance[1, 1]:
        text = f"Its first stage is weak (F < {WEAK_F}), so its interval can mislead."
        notes.append(Note(Kind.FIRST_STAGE, text))
    return notes
