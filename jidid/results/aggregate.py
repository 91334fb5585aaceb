"""Weighted averages of a fit's cells."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.analyses.functional import Functional, as_functional, influence_gap
from jidid.analyses.sensitivity import Sensitivity, sensitivity
from jidid.errors import InputError, listing, show
from jidid.inference.aggregation import Aggregation, plan_aggregation
from jidid.inference.anderson_rubin import anderson_rubin
from jidid.inference.selection import Request
from jidid.inference.state import Estimates
from jidid.influence.block import join
from jidid.notes import Kind, Note, warn
from jidid.report import display, plots, wording
from jidid.report.tables import PrintedFrame
from jidid.results.result import Result
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Numbers(NamedTuple):
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    p_value: float


class Overall(_Numbers):
    """`Aggregate.overall`: the rows after exposure in one number.

    It unpacks to `estimate`, `se`, `ci_low`, `ci_high` and `p_value`. It also has `df`, the degrees
    of freedom of its t distribution, which are infinite under asymptotic inference.
    """

    df: float = np.inf


class SensitivityInputs(NamedTuple):
    """An event study without its reference period, as HonestDiD's methods take it.

    `Aggregate.sensitivity_inputs` returns it. The first `pre_periods` of the `estimates` are before
    exposure, the other `post_periods` are after it, and `covariance` is that of them all.
    """

    estimates: Float[np.ndarray, " rows"]
    covariance: Float[np.ndarray, "rows rows"]
    pre_periods: int
    post_periods: int


@dataclass(frozen=True, eq=False, repr=False)
class Aggregate(Result):
    """The result of `Fit.aggregate`: weighted averages of the cells, such as an event study.

    `to_frame` has a row for each event time, cohort or period, and `overall` sums them up. `bands`
    and `test` cover the rows jointly, `anderson_rubin` allows for a weak first stage, and
    `sensitivity` for trends that are not parallel.

    >>> study = fit.aggregate("dynamic")
    >>> study.overall.estimate, study.bands(), study.plot()
    """

    _aggregation: Aggregation

    @property
    def kind(self) -> str:
        """What the rows are: "dynamic", "cohort", "pooled" and so on."""
        return self._aggregation.request.kind

    @property
    def of(self) -> str:
        """What is averaged: the "estimate", the "reduced_form" or the "first_stage"."""
        return self._aggregation.request.of

    @property
    def _of(self) -> str:
        return self.of

    @property
    def _facts(self) -> Facts:
        facts = self._record.facts
        return replace(facts, notes=(*facts.notes, *self._aggregation.notes))

    @cached_property
    def overall(self) -> Overall:
        """The rows after exposure in one number."""
        found = self._overall()
        overall = Overall(*(float(column[0]) for column in found.columns(self.level).values()))
        overall.df = float(found.df[0])
        return overall

    def _overall(self) -> Estimates:
        found = self._record.state.infer(self._aggregation.overall)
        return found.placed(np.array([len(found.value) > 0]))

    def anderson_rubin(self, level: float | None = None) -> pd.DataFrame:
        """Sets that stay valid under a weak first stage, for the rows that are one ratio.

        `shape` is "interval", "rays" (everything outside `low` and `high`) or "line".
        """
        plan = self._aggregation
        ratio = plan.one_ratio
        if not self._record.specification.has_reduced_form or not ratio.any():
            raise InputError(
                "No row here is one reduced form over one first stage. Use a complier-weighted "
                "'pooled', 'dynamic', 'cohort' or 'calendar' aggregate of one group's estimates."
            )
        if not ratio.all():
            text = f"{(~ratio).sum()} rows average several ratios, and have no Anderson-Rubin set."
            warn([Note(Kind.LEFT_OUT, text)])
        top, bottom = (each[ratio] for each in self._ratios)
        sets = anderson_rubin(top, bottom, self._level(level))
        return PrintedFrame({plan.labels.name: plan.labels[ratio], **sets})

    def functional(self) -> Functional:
        """These rows as a pure JAX function of a multiplier for each unit. See `Fit.functional`."""
        return as_functional(self._record, self._aggregation.rows)

    def check_influence(self) -> float:
        """As `Fit.check_influence`, for these rows, with the influence of their weights."""
        return influence_gap(self._record, self._aggregation.rows)

    def sensitivity(
        self,
        restriction: str = "relative",
        bounds: Sequence[float] | float | None = None,
        event_time: float | str = 0,
    ) -> Sensitivity:
        """Sets for one row of an event study that allow trends to depart from parallel.

        The bound restricts the bias in reduced form - LATT x first stage: the trend of the
        untreated outcome. See Rambachan and Roth (2023).

        Args:
            restriction: under "relative", no later change in the bias exceeds the bound times the
                largest one before the base period. Under "smoothness", its slope changes by at
                most the bound from step to step, in the outcome's units.
            bounds: at most 1,000. By default five, from 0 to about twice what the leads show.
            event_time: a row after exposure, or "overall" for the mean of them.
        """
        return sensitivity(self._record, self._aggregation, restriction, bounds, event_time)

    def sensitivity_inputs(self) -> SensitivityInputs:
        """What HonestDiD needs, from an event study of the reduced form or the first stage."""
        specification, request = self._record.specification, self._aggregation.request
        post, labels = self._aggregation.post_rows, self._aggregation.labels
        if post.all() or not post.any() or request.kind != "dynamic" or request.bins is not None:
            raise InputError(
                "Sensitivity analysis needs an event study with rows before and after exposure. "
                "Estimate with placebo=True, and aggregate('dynamic', of='reduced_form')."
            )
        self._record.part.require_placebos("HonestDiD", universal=False)
        if specification.base_period != "universal" or specification.anticipation:
            raise InputError(
                "HonestDiD needs every event time measured from the last period before exposure. "
                "Estimate with base_period='universal' and anticipation=0."
            )
        gaps, reference = np.diff(labels).astype(float), int(post.argmax()) - 1
        gaps[reference] /= 2  # the base period lies in this one
        if not (even := np.isclose(gaps, gaps[reference])).all():
            uneven = np.flatnonzero(~even)
            low = uneven[uneven < reference].max(initial=-1) + 1
            high = uneven[uneven > reference].min(initial=len(gaps))
            raise InputError(
                f"HonestDiD needs evenly spaced event times, and these have gaps: "
                f"{listing(map(show, labels), 20)}. Aggregate with "
                f"window=({show(labels[low])}, {show(labels[high])})."
            )
        rows = self._rows
        return SensitivityInputs(
            rows.value.copy(), rows.covariance.copy(), reference + 1, int(post.sum())
        )

    def plot(self, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
        """The rows, with pointwise intervals and simultaneous bands, within a `window`.

        An event study shows its leads too. A LATT has none, so there they are reduced forms over
        the pooled first stage.
        """
        return plots.overlay({"": self._picture(window, bands)}, ax)

    @cached_property
    def _ratios(self) -> tuple[Estimates, Estimates]:
        ratio = self._aggregation.one_ratio
        top, bottom = self._aggregation.parts(self._record.state)
        return top[ratio].placed(ratio), bottom[ratio].placed(ratio)

    def _sides(self) -> tuple[Estimates, Estimates] | None:
        if self._record.specification.one_ratio and self._aggregation.one_ratio.any():
            return self._ratios
        return None

    def _first_stage(self) -> Estimates | None:
        plan = self._aggregation
        post = plan.used[plan.cells.post[plan.used]]
        if not self._record.specification.one_ratio or not len(post):
            return None
        pooled = replace(
            plan, request=Request(kind="pooled"), used=post, members=np.ones((1, len(post)))
        )
        return self._record.state.infer(partial(pooled.average, quantity="first_stage"))

    @property
    def _in_event_time(self) -> bool:
        return self.kind == "dynamic" and self._aggregation.request.bins is None

    def _base(self) -> float | None:
        """The event time of the base period, if every cell has the same."""
        bases = np.unique(self._record.cells.base_event_time[self._aggregation.used])
        specification = self._record.specification
        universal = specification.base_period == "universal" and not specification.rebase
        if universal and len(bases) == 1 and np.isfinite(bases[0]):
            return float(bases[0])
        return None

    def _leads(self) -> Aggregation | None:
        """The rows before exposure that an event study of the estimate leaves out."""
        cells = self._record.cells
        if self.of != "estimate" or not self._in_event_time or cells.post.all():
            return None
        plan = plan_aggregation(cells, replace(self._aggregation.request, of="reduced_form"))
        early = ~plan.post_rows
        if not early.any():
            return None
        return replace(plan, labels=plan.labels[early], members=plan.members[early])

    def _plotted(self) -> tuple[pd.DataFrame, Estimates, Float[np.ndarray, " rows"] | None]:
        if not self._in_event_time:
            return super()._plotted()
        plan, leads, stage = self._aggregation, self._leads(), self._first_stage()
        labels, rows, scale = plan.labels, self._rows, 1.0 if stage is None else stage.value[0]
        if leads is not None and scale:
            labels = leads.labels.append(labels)
            rows = self._record.state.infer(lambda x: join([leads.rows(x) / scale, plan.rows(x)]))
        scaled = ~labels.isin(plan.labels) & (stage is not None)
        return pd.DataFrame({"event_time": labels, "scaled": scaled}), rows, labels.to_numpy(float)

    @cached_property
    def _rows(self) -> Estimates:
        return self._record.state.infer(self._aggregation.rows)

    def _keys(self) -> dict[str, Any]:
        return {self._aggregation.labels.name: self._aggregation.labels}

    def _estimates(self, of: str | None = None) -> Estimates:
        if of not in (None, self.of):
            raise InputError(f"This is an aggregate of {self.of!r}. Use fit.aggregate(of={of!r}).")
        return self._rows

    def _title(self) -> str:
        request = self._aggregation.request
        words = [f"{self._quantity()} {wording.AGGREGATES[self.kind]}"]
        if request.pools and self._record.specification.ratio and self.kind != "pooled":
            words.append("complier-weighted")
        if request.balance is not None:
            words.append(f"cohorts balanced to {request.balance}")
        return ", ".join(words)

    def _footer(self) -> list[str]:
        absent = self.kind == "pooled" or np.isnan(self.overall.estimate)
        return [] if absent else [display.overall_line(self.overall, self.level)]
