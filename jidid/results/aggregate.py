"""Weighted averages of a fit's cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import InputError, listing, show, warn
from jidid.inference.aggregation import Aggregation
from jidid.inference.anderson_rubin import anderson_rubin
from jidid.inference.state import Estimates
from jidid.report import plots, tables, wording
from jidid.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Numbers(NamedTuple):
    estimate: float
    se: float
    ci_low: float
    ci_high: float
    p_value: float


class Overall(_Numbers):
    """It unpacks to five numbers, and has `df` besides."""

    df: float = np.inf


class SensitivityInputs(NamedTuple):
    """An event study without its reference period, as HonestDiD's methods take it."""

    estimates: Float[np.ndarray, " rows"]
    covariance: Float[np.ndarray, "rows rows"]
    pre_periods: int
    post_periods: int


@dataclass(frozen=True, eq=False, repr=False)
class Aggregate(Result):
    """The result of `Fit.aggregate`."""

    _aggregation: Aggregation

    @property
    def kind(self) -> str:
        return self._aggregation.request.kind

    @property
    def of(self) -> str:
        return self._aggregation.request.of

    @property
    def notes(self) -> tuple[str, ...]:
        return (*self._record.all_notes, *self._aggregation.notes)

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
        plan, state = self._aggregation, self._record.state
        ratio = plan.one_ratio
        if self._record.form == "difference" or not ratio.any():
            raise InputError(
                "No row here is one reduced form over one first stage. Use a complier-weighted "
                "'dynamic', 'cohort' or 'calendar' aggregate of one group's estimates."
            )
        if not ratio.all():
            warn([f"{(~ratio).sum()} rows average several ratios, and have no Anderson-Rubin set."])
        top = state.infer(lambda x: plan.average(x, "reduced_form"))[ratio]
        bottom = state.infer(lambda x: plan.average(x, "first_stage"))[ratio]
        sets = anderson_rubin(top, bottom, self._level(level))
        return pd.DataFrame({plan.labels.name: plan.labels[ratio], **sets})

    def sensitivity_inputs(self) -> SensitivityInputs:
        """What HonestDiD needs, from an event study of the reduced form or the first stage."""
        options, request = self._record.options, self._aggregation.request
        post, labels = self._aggregation.post_rows, self._aggregation.labels
        if post.all() or not post.any() or request.kind != "dynamic" or request.bins is not None:
            raise InputError(
                "Sensitivity analysis needs an event study with rows before and after exposure. "
                "Estimate with placebo=True, and aggregate('dynamic', of='reduced_form')."
            )
        if options["base_period"] != "universal" or options["anticipation"]:
            raise InputError(
                "HonestDiD needs every event time measured from the last period before exposure. "
                "Estimate with base_period='universal' and anticipation=0."
            )
        gaps, reference = np.diff(labels), int(post.argmax()) - 1
        gaps = gaps / np.where(np.arange(len(gaps)) == reference, 2, 1)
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

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The rows, with pointwise intervals and simultaneous bands."""
        return plots.plot({"": self}, ax, bands=bands)

    @cached_property
    def _rows(self) -> Estimates:
        return self._record.state.infer(self._aggregation.rows)

    def _keys(self) -> dict[str, Any]:
        return {self._aggregation.labels.name: self._aggregation.labels}

    def _estimates(self, of: str | None = None) -> Estimates:
        if of not in (None, self.of):
            raise InputError(f"This is an aggregate of {self.of!r}. Use fit.aggregate(of={of!r}).")
        return self._rows

    def _quantity(self) -> str:
        return wording.quantity(self._record.options, self._record.form, self.of)

    def _title(self) -> str:
        request = self._aggregation.request
        weighted = ", complier-weighted" if request.pools and self._record.form != "level" else ""
        balanced = "" if request.balance is None else f", cohorts balanced to {request.balance}"
        part = f" ({self._record.parts[0]})" if self._record.parts[0].key else ""
        return f"{self._quantity()} {wording.AGGREGATES[self.kind]}{weighted}{balanced}{part}"

    def _footer(self) -> list[str]:
        absent = np.isnan(self.overall.estimate)
        return [] if absent else [tables.overall_line(self.overall, self.level)]
