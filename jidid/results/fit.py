"""The estimates of every cell."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.analyses import diagnostics, instrument
from jidid.analyses.bloom import Bloom, bloom
from jidid.analyses.bootstrap import bootstrapped
from jidid.analyses.functional import Functional, as_functional, check_cells
from jidid.analyses.heterogeneity import Heterogeneity, heterogeneity
from jidid.analyses.leave_one_out import LeaveOneOut, leave_one_out
from jidid.analyses.quantiles import DECILES, Quantiles, quantile_effects
from jidid.analyses.rebase import rebased, steady_drift
from jidid.analyses.report import report
from jidid.analyses.summary import Summary, summarise
from jidid.analyses.twfe import TWFE, twfe
from jidid.errors import InputError
from jidid.inference.aggregation import plan_aggregation
from jidid.inference.anderson_rubin import anderson_rubin
from jidid.inference.first_stage import averaging_notes
from jidid.inference.pretest import pretest
from jidid.inference.selection import Request
from jidid.inference.state import Estimates
from jidid.notes import warn
from jidid.report import diagnostic_plots, instrument_plots, plots
from jidid.report.files import write_atomically
from jidid.report.tables import PrintedFrame
from jidid.results import saving
from jidid.results.aggregate import Aggregate
from jidid.results.idle import idle_weighting
from jidid.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIDES = ("reduced_form", "first_stage")


@dataclass(frozen=True, eq=False, repr=False)
class CellResult(Result):
    """What one group's cells and several groups' cells have in common."""

    _found: dict[str, Estimates] = field(default_factory=dict, init=False)

    @property
    def failed_draws(self) -> int:
        """How many draws of `bootstrap` failed and were left out."""
        return 0 if self._record.bootstrap is None else self._record.bootstrap.failed_draws

    def to_frame(self) -> pd.DataFrame:
        """A new pandas frame with a row for each cell, sorted by cohort and then time.

        Its columns are:

        - `cohort` and `time`, which name the cell.
        - `estimate`, `se`, `ci_low`, `ci_high` and `p_value`. A placebo cell has none of these.
        - `first_stage`, `first_stage_se`, `reduced_form` and `reduced_form_se`.
        - `n_exposed` and `n_control`. They count units in a panel, and the rows of the cell's two
          periods in cross-sections.
        - `status`, which is "ok", "placebo", "zero first stage", or the reason why the cell failed.
        - `df`, the degrees of freedom of the interval, which are infinite for a normal one.
        - `mean_move`, `n_up` and `n_down`, if the instrument is a dose or moves again. They give
          the mean size of the move, and count those who moved each way.
        """
        cells, columns = self._record.cells, self._keys() | self._estimates().columns(self.level)
        for side in _SIDES[::-1]:
            if side == "reduced_form" and not self._record.specification.has_reduced_form:
                columns[side] = columns[f"{side}_se"] = np.full(len(cells), np.nan)
            else:
                found = self._estimates(side)
                columns[side], columns[f"{side}_se"] = found.value, found.se
        counts = {"n_exposed": cells.n_exposed, "n_control": cells.n_control}
        df = self._estimates().df
        if not cells.post.all():
            df = np.where(cells.post, df, self._estimates("reduced_form").df)
        return pd.DataFrame(
            columns | counts | {"status": cells.status, "df": df} | cells.move_columns()
        )

    def influence(self, of: str | None = None) -> pd.DataFrame:
        """The influence of each unit (each row, in cross-sections) on each cell.

        Summed within clusters, its outer products over n^2 give the asymptotic `vcov()`.
        Weights are included.
        """
        values, ids = diagnostics.unit_influence(self._record, self._estimates(of))
        return pd.DataFrame(values, ids, self._index())

    def check_influence(self) -> float:
        """The largest gap between the blocks' influence and the Jacobian of `functional()`.

        It covers every reduced form, first stage and cohort size, is relative to the largest
        influence on each, and is near 1e-10 when all is well. With `variance="eif"` or
        cross-fitting, both routes hold the nuisances fixed.
        """
        return check_cells(self._record)

    def functional(
        self, kind: str | None = None, *, of: str = "estimate", **options: Any
    ) -> Functional:
        """The estimator as a pure JAX function, from a multiplier for each unit to the estimates.

        It gives what `estimate` would with each unit's weight multiplied so, every GLM fitted anew.
        The units are in the order of `influence()`, and in cross-sections they are the rows. At
        ones it gives `to_frame()[of]`, and its Jacobian there is the influence function over n, as
        under `variance="full"`. `vmap` over random multipliers is a bootstrap.

        A row that has no estimate is NaN, with a zero derivative. So is one that needs a cell that
        the multipliers make fail. The function works in double precision, and returns JAX's
        current one. It holds each cell's rows in memory, and refuses to hold more than 1 GB.
        Learners and `absorb` are refused too.

        >>> pooled, ones = fit.functional("pooled"), jnp.ones(len(fit.influence()))
        >>> jax.jacrev(pooled)(ones), pooled(ones.at[7].set(0.0))

        Args:
            kind: as in `aggregate`, whose rows the function then gives. None: the cells.
            of: "estimate", "reduced_form" or "first_stage".
            options: the other arguments of `aggregate`.
        """
        if kind is not None or options:
            return self.aggregate(kind or "dynamic", of=of, **options).functional()  # type: ignore[attr-defined]
        cells, present = self._record.cells, ~np.isnan(self._estimates(of).value)
        rows = np.flatnonzero(present)
        return as_functional(self._record, lambda x: cells.read(x, of, rows), present)

    def anderson_rubin(self, level: float | None = None) -> pd.DataFrame:
        """Confidence sets that stay valid under a weak first stage, for cells after exposure.

        `shape` is "interval", "rays" (everything outside `low` and `high`) or "line".
        """
        top, bottom = map(self._estimates, _SIDES)
        sets = anderson_rubin(top, bottom, self._level(level))
        frame = pd.DataFrame(self._keys() | sets)[self._record.cells.post]
        return PrintedFrame(frame.reset_index(drop=True))

    def diagnostics(self) -> pd.DataFrame:
        """For each cell: overlap, the controls' weights, balance, trimming and convergence.

        A control's weight w is its sampling weight times its odds of being exposed. After `cohort`
        and `time`, the columns are:

        - `propensity_min` and `propensity_max`, over the cell's exposed and controls.
        - `effective_controls`, which is (sum of w)^2 / (sum of w^2).
        - `largest_weight`, the largest share of the sum of w that one control has.
        - `imbalance_before` and `imbalance_after`, the largest standardised difference in a
          covariate's mean, without the odds and with them. `balance` has each covariate's.
        - `trimmed`, the number of controls above `trim`.
        - `converged` and `newton_steps`, of the cell's models.
        """
        return diagnostics.by_cell(self._record, self._keys())

    def balance(self) -> pd.DataFrame:
        """For each cell and covariate: the standardised difference, before and after weighting."""
        return diagnostics.by_covariate(self._record, self._keys())

    def bootstrap(self, draws: int = 999, seed: int = 0) -> Self:
        """This result, with inference from a weighted bootstrap that refits every GLM.

        Each cluster gets a standard exponential weight. Standard errors come from the draws'
        interquartile range. It takes at most 1,000,000 draws, or fewer if they would fill 2 GB.
        """
        return type(self)(bootstrapped(self._record, draws, seed))

    def rebase(self, how: str, window: tuple[float | None, float | None] | None = None) -> Self:
        """This result, with each cell measured from all of the periods before exposure.

        Args:
            how: "mean" subtracts the mean of a cohort's placebo cells and its base period's zero,
                and "trend" their least-squares line. "efficient" subtracts what all placebo cells
                predict of a cell's error, and needs many clusters.
            window: the event times of the placebo cells to use.
        """
        return type(self)(rebased(self._record, how, window))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON without row-level data, atomically. `jidid.load` reads it."""
        saving.save(self._record, path)

    def summary(self) -> Summary:
        """One screen: the design, the pooled effect, the event study, the pretest and the notes."""
        return summarise(self)  # type: ignore[arg-type]

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: summary, raw means, event study, checks and cells."""
        write_atomically(path, report(self).encode())  # type: ignore[arg-type]

    def _keys(self) -> dict[str, Any]:
        return {"cohort": self._record.cells.cohort, "time": self._record.cells.time}

    def _estimates(self, of: str | None = None) -> Estimates:
        of = "estimate" if of is None else of
        if of == "reduced_form" and not self._record.specification.has_reduced_form:
            raise InputError(
                "A difference of two ratios has no reduced form. Use each group's fit."
            )
        if of not in self._found:
            self._found[of] = self._record.cells.estimates(self._record.state, of)
        return self._found[of]

    def _title(self) -> str:
        return f"{self._quantity()} by cohort and time"


@dataclass(frozen=True, eq=False, repr=False)
class Fit(CellResult):
    """The result of `jidid.estimate`: LATT(e, t) for each cohort e and period t.

    Each (cohort, period) pair is a cell. `to_frame` has their estimates, and `summary` is the place
    to start reading. `aggregate` averages the cells into a pooled effect or an event study.
    `pretest`, `rebase`, `leave_one_out`, `twfe` and `heterogeneity` answer a referee's questions,
    and `report` puts most of that on one page. `notes` has what a reader should know.

    >>> fit = jidid.estimate(data, outcome="earn", treatment="trained", time="year",
    ...                      cohort="first_exposed", unit="id", placebo=True)
    >>> fit.summary(), fit.aggregate("dynamic").plot()
    """

    def aggregate(
        self,
        kind: str = "dynamic",
        *,
        of: str = "estimate",
        complier_weighted: bool | None = None,
        balance: float | None = None,
        window: tuple[float | None, float | None] | None = None,
        bins: Sequence[tuple[float, float]] | Mapping[Any, tuple[float, float]] | None = None,
        cohorts: Sequence[Any] | Mapping[Any, Sequence[Any]] | None = None,
        weights: Any = None,
    ) -> Aggregate:
        """Average the cells, with the influence of the weights.

        Args:
            kind: "pooled" (one ratio), "dynamic" (an event study), "cohort" or "group",
                "calendar", "cumulative", "simple" or "custom".
            of: "estimate", "reduced_form" or "first_stage". Event studies of the last two include
                the placebo cells.
            complier_weighted: weight by cohort share times first stage, which makes a row a ratio
                of sums. True unless given, except with "custom".
            balance: keep the cohorts that have a cell at this event time or later, up to it.
            window: keep the event times from low to high, inclusive.
            bins: (low, high) ranges of event time, or names for them, as rows of "dynamic".
            cohorts: a list of cohorts to keep, or named sets of them as rows of "cohort".
            weights: for "custom", {(cohort, time): weight}, or one for each row of `to_frame()`.
        """
        request = Request(
            kind=kind,
            of=of,
            complier_weighted=complier_weighted,
            balance=balance,
            window=window,
            bins=bins,
            cohorts=cohorts,
            weights=weights,
        )
        if not self._record.specification.has_reduced_form:
            self._estimates(of)  # which refuses a reduced form
        aggregation = plan_aggregation(self._record.cells, request)
        notes = list(idle_weighting(request, ratio=self._record.specification.ratio))
        if (kind, of) == ("simple", "estimate") and len(aggregation.used) > 1:
            notes += averaging_notes(self._record.cells, self._record.state, aggregation.used)
        aggregation = replace(aggregation, notes=(*aggregation.notes, *notes))
        warn(aggregation.notes)
        return Aggregate(self._record, aggregation)

    def pretest(self, window: tuple[float | None, float | None] | None = None) -> pd.DataFrame:
        """Tests that the placebo cells are zero: reduced form, first stage, and both.

        Anticipation cells are left out. Where `test` is "Wald", `statistic` is chi-squared with
        `df` degrees of freedom. With few clusters it is "sup-t": `statistic` is then the square of
        the most significant t among the event study's `df` leads and a sum of them that is aimed
        at a steady drift. It is not chi-squared.

        `detectable_drift` tells a pass from a lack of power (Roth 2022). If the exposed and their
        controls moved apart by that much in each unit of event time, a test of size 1 - `level`
        would reject 80% of the time. It is in the treatment's units for the first stage. In the
        other rows it is in the outcome's, which alone drifts. After `rebase("trend")` it is
        infinite, as no steady drift is left to find. It is only as precise as the standard errors,
        so with few clusters read it as a rough guide.
        """
        specification = self._record.specification
        if specification.rebase == "efficient" or specification.difference:
            self._record.part.require_placebos("The pretest", universal=False)
        tests = pretest(
            self._record.cells,
            self._record.state,
            window,
            steady_drift(self._record.part),
            level=self.level,
            varying_base=specification.base_period == "varying",
            detrended=specification.rebase == "trend",
        )
        return PrintedFrame(tests)

    def leave_one_out(self, kind: str = "dynamic", **options: Any) -> LeaveOneOut:
        """`aggregate(kind, **options)` without each cluster in turn, every GLM fitted anew.

        It takes up to 1,000 clusters.
        """
        return leave_one_out(self.aggregate(kind, **options))

    def twfe(self) -> TWFE:
        """The two-way fixed effects IV estimate on this fit's rows, and its 2x2 comparisons."""
        return twfe(self._record)

    def heterogeneity(self, terms: str | Sequence[str]) -> Heterogeneity:
        """The best linear projection of the compliers' effect on a formula's terms.

        It takes up to 30 terms.

        >>> fit.heterogeneity("age + C(sex)").test_slopes()
        """
        return heterogeneity(self._record, terms)

    def quantiles(self, quantiles: Sequence[float] | float = DECILES) -> Quantiles:
        """How a 0/1 treatment moves the quantiles of the compliers' outcome, pooled over cells.

        Each row is a quantile of their outcome with treatment, less the same quantile without. It
        compares two distributions, and is not the effect on any one unit. It assumes more than the
        LATT does: without exposure, P(outcome <= y, treatment = d) given the covariates would have
        had parallel trends, for every y and d.

        >>> fit.quantiles([0.25, 0.5, 0.75]).plot()

        Args:
            quantiles: up to 99 numbers between 0 and 1. By default, the nine deciles.
        """
        return quantile_effects(self._record, quantiles)

    def bloom(self) -> Bloom:
        """Check the conditions of the Bloom result, and give P(G = g | D_t = 1, E = e)."""
        return bloom(self._record)

    def plot(self, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
        """The cells, cohort by cohort, with pointwise intervals and simultaneous bands."""
        return plots.overlay({"": self._picture(window, bands)}, ax)

    def plot_event_study(
        self, axes: Sequence[Axes] | None = None, *, bands: bool = True, window: Any = None
    ) -> Any:
        """Event studies of the first stage, the reduced form and the LATT; or plain DiD's one."""
        pictures = [study._picture(window, bands) for study in self._event_studies()]
        return plots.side_by_side(pictures, axes)

    def _event_studies(self) -> list[Aggregate]:
        if not self._record.specification.one_ratio:
            return [self.aggregate()]
        studies = [self.aggregate(of=side) for side in _SIDES[::-1]]
        if self._record.cells.has("estimate").any():
            studies.append(self.aggregate())
        return studies

    def _plotted(self) -> tuple[pd.DataFrame, Estimates, Float[np.ndarray, " rows"] | None]:
        return *super()._plotted()[:2], self._record.cells.event_time

    def plot_means(self, axes: Sequence[Axes] | None = None) -> Any:
        """Each cohort's mean treatment and outcome over time, with its date of exposure."""
        means, by_moves = (
            diagnostics.cohort_means(self._record),
            self._record.specification.by_moves,
        )
        return diagnostic_plots.cohort_means(means, axes, by_moves=by_moves)

    def plot_instrument(self, ax: Axes | None = None) -> Axes:
        """A map of units by periods, with the instrument's level and a mark at each move.

        It shows at most 400 units. In the paper's design it has a line for each cohort.
        """
        return instrument_plots.path_map(instrument.path_map(self._record), ax)

    def plot_dose(self, axes: Sequence[Axes] | None = None) -> Any:
        """Under `control="dose"`, the changes in treatment and outcome in 20 bins of the dose.

        Each is less what the cell's covariates predict, so the lines' slopes are the pooled first
        stage and reduced form.
        """
        return instrument_plots.dose_bins(instrument.dose_bins(self._record), axes)

    def plot_overlap(self, ax: Axes | None = None, *, cell: tuple[Any, Any] | None = None) -> Axes:
        """The propensities of the exposed and the controls, in one cell or in the worst."""
        return diagnostic_plots.overlap(*diagnostics.histogram(self._record, cell), ax)

    def plot_balance(self, ax: Axes | None = None) -> Axes:
        """Each covariate's standardised difference in every cell, before and after weighting."""
        return diagnostic_plots.balance(self.balance(), ax)
