"""The compliers' quantile effects, pooled over the cells after exposure.

Exposure moves compliers from the untreated to the treated. So with DiD for the doubly robust
contrast, pooled over the cells, their distribution functions are

    F1(y) = DiD[D 1{Y <= y}] / DiD[D],    F0(y) = DiD[(D - 1) 1{Y <= y}] / DiD[D].

The effect at tau is Q1(tau) - Q0(tau), for their quantile functions Q. A quantile moves by -Q'(tau)
times its distribution function, and so has that function's influence. The slope Q' is taken across
the function's own confidence interval, as in Woodruff (1952), and needs no bandwidth.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.analyses.complier_curves import ComplierCurves
from jidid.errors import InputError, listing, show
from jidid.inference.distribution import Distribution, Levels
from jidid.inference.state import Estimates, critical_value, t_quantile
from jidid.notes import Kind, Note, warn
from jidid.report import plots
from jidid.report.plots import Picture
from jidid.results.record import Record
from jidid.results.result import Result
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ARMS = ("treated", "untreated")
DECILES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MOST_QUANTILES = 99
_STEPS = 16  # of each distribution function, between the grid's points and the quantiles' own
_ROUNDS = 4  # of dividing the grid; one is enough unless the compliers are unlike the other rows
_WINDOW = 0.95  # the confidence level of the interval across which a slope is taken
_WITHOUT_ERROR = 0.05  # half of that interval, where the data cannot tell the function's error


class _Rows(NamedTuple):
    """Quantiles, or differences of them."""

    value: Levels
    linear: Estimates  # to first order in the state, which holds where a row is `regular`
    regular: Bool[np.ndarray, " levels"]
    bounds: Float[np.ndarray, "2 levels"]  # an interval that holds in the other rows too


def quantile_effects(record: Record, given: Any) -> Quantiles:
    levels, curves = _checked(given), ComplierCurves(record)

    # Values alone, on a grid, say about where the quantiles are.
    arms, steps = curves.references(), max(_STEPS - len(levels), _STEPS // 2)
    for _ in range(_ROUNDS):
        points = [arm.wanted(steps) for arm in arms]
        if not any(map(len, points)):
            break
        arms = list(map(Distribution.knowing, arms, points, curves.heights(points)))

    # There the functions are estimated with their errors, which also puts the quantiles right.
    near = [arm.quantiles(levels) for arm in arms]
    points = [np.append(own, arm.feet(own)) for arm, own in zip(arms, near, strict=True)]
    solved = curves.estimates(points)
    treated, untreated = (
        _inverted(arm.knowing(own, heights.value), heights, levels, record.specification.level)
        for arm, own, heights in zip(arms, points, solved.heights, strict=True)
    )

    rows = {"estimate": _difference(treated, untreated), "treated": treated, "untreated": untreated}
    notes = [*solved.notes, *_on_irregular(levels[~rows["estimate"].regular])]
    warn(note for note in notes if note not in record.notes)
    facts = replace(solved.facts, notes=(*record.notes, *notes))
    return Quantiles(solved.record, facts, levels, rows)


def _checked(given: Any) -> Levels:
    try:
        levels = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        levels = np.zeros(0)
    if not 0 < len(levels) <= MOST_QUANTILES or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"Give from 1 to {MOST_QUANTILES} quantiles that lie strictly between 0 and 1, as in "
            f"[0.25, 0.5, 0.75], and not {given!r}."
        )
    return levels


def _inverted(arm: Distribution, heights: Estimates, levels: Levels, confidence: float) -> _Rows:
    """`heights` are the distribution function's near each quantile, and then at any jump's foot."""
    at, foot = heights[: len(levels)], heights[len(levels) :]

    def margin(confidence: float) -> Levels:
        normal = critical_value(confidence)
        return np.maximum(*(t_quantile(normal, each.df) * each.se for each in (at, foot)))

    half = np.where(margin(_WINDOW) > 0, margin(_WINDOW), _WITHOUT_ERROR)
    value, low, high = (arm.quantiles(levels + step) for step in (0.0, -half, half))
    regular = ~arm.jumps_within(low, high) & (half < np.minimum(levels, 1 - levels))
    slope = ((high - low) / (2 * half))[:, None]
    draws = None if at.draws is None else value[:, None] - slope * (at.draws - at.value[:, None])
    # Each arm takes half of the chance of a miss, so that their difference's bounds hold.
    wide = margin((1 + confidence) / 2)
    bounds = np.where(
        np.isnan(wide), np.nan, [arm.quantiles(levels + end) for end in (-wide, wide)]
    )
    return _Rows(value, Estimates(at.state, value, -slope * at.gradient, draws), regular, bounds)


def _difference(treated: _Rows, untreated: _Rows) -> _Rows:
    one, zero, value = treated.linear, untreated.linear, treated.value - untreated.value
    draws = None if one.draws is None or zero.draws is None else one.draws - zero.draws
    linear = Estimates(one.state, value, one.gradient - zero.gradient, draws)
    bounds = treated.bounds - untreated.bounds[::-1]
    return _Rows(value, linear, treated.regular & untreated.regular, bounds)


def _on_irregular(levels: Levels) -> list[Note]:
    if not len(levels):
        return []
    text = (
        f"At the quantile{'s' * (len(levels) > 1)} {listing(map(show, levels))}, the outcome has a "
        "mass point, or a distribution's interval reaches 0 or 1. A standard error would mislead "
        "there, so the interval comes from those of the two distributions, and is conservative. "
        "Bands and tests leave such rows out."
    )
    return [Note(Kind.METHOD, text)]


@dataclass(frozen=True, eq=False, repr=False)
class Quantiles(Result):
    """The result of `Fit.quantiles`: how treatment moves each quantile of the compliers' outcome.

    A row's `estimate` is `treated` less `untreated`, which are that quantile of the compliers'
    outcome with and without treatment. `vcov`, `bands`, `test` and `apply` take either as `of`.

    Where many outcomes share one value, a quantile has no standard error. Its row then has a
    conservative interval, and no p-value or band.

    >>> effects = fit.quantiles([0.25, 0.5, 0.75])
    >>> effects.plot(), effects.test("equal")
    """

    _own_facts: Facts
    _levels: Levels
    _rows: dict[str, _Rows]

    def to_frame(self) -> pd.DataFrame:
        """A row for each `quantile`: the effect with its inference, `treated` and `untreated`."""
        return self._frame(None).assign(**{arm: self._rows[arm].value for arm in ARMS})

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The effects, with pointwise intervals and simultaneous bands."""
        return plots.overlay({"": self._picture(None, bands)}, ax)

    def plot_outcomes(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The quantiles of the compliers' outcome, with and without treatment."""
        axis = f"Compliers' {self._facts.specification.outcome}"
        return plots.overlay({arm: self._picture_of(arm, bands, axis) for arm in ARMS}, ax)

    @property
    def _facts(self) -> Facts:
        return self._own_facts

    def _keys(self) -> dict[str, Any]:
        return {"quantile": pd.Index(self._levels)}

    def _rows_of(self, of: str | None) -> _Rows:
        if (of or "estimate") not in self._rows:
            raise InputError(f"Quantiles have no {of!r}. Choose 'treated' or 'untreated'.")
        return self._rows[of or "estimate"]

    def _estimates(self, of: str | None = None) -> Estimates:
        rows = self._rows_of(of)
        return rows.linear[rows.regular].placed(rows.regular)

    def _frame(self, of: str | None) -> pd.DataFrame:
        frame, rows = super()._frame(of), self._rows_of(of)
        frame.loc[~rows.regular, ["ci_low", "ci_high"]] = rows.bounds.T[~rows.regular]
        return frame.assign(estimate=rows.value)

    def _quantity(self) -> str:
        return "Quantile effect"

    def _title(self) -> str:
        return "Quantile effects on the compliers, pooled"

    def _picture(self, window: Any, bands: bool) -> Picture:
        if window is not None:
            raise InputError("window has no effect here: these rows are not event times.")
        names = self._facts.specification
        return self._picture_of(None, bands, f"Effect of {names.treatment} on {names.outcome}")

    def _picture_of(self, of: str | None, bands: bool, axis: str) -> Picture:
        banded = bands and self._rows_of(of).regular.any()
        frame = (self.bands(of=of) if banded else self._frame(of)).assign(scaled=False)
        return Picture(frame, ["quantile"], None, self._facts.specification, "estimate", axis)
