"""How far trends may be from parallel before an event study's result goes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import InputError, check_choice, check_flag, check_window, listing, show
from jidid.inference.aggregation import Aggregation, plan_aggregation
from jidid.inference.path import event_path
from jidid.inference.sensitivity import RESTRICTIONS, Inversion
from jidid.notes import Kind, Note, as_strings, warn
from jidid.report import display, robustness_plots, tables, wording
from jidid.report.sheet import Sheet
from jidid.results.record import Record
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BOUNDS = 1_000  # each is a search of its own
_BOUNDS = {
    "relative": "later change in the bias, over the largest earlier one",
    "smoothness": "change in the bias's slope, from step to step",
}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(tables.Tabular):
    """The result of `Aggregate.sensitivity`: a confidence set for each bound on the trends.

    `to_frame` has the sets, and `plot` draws them.

    Attributes:
        restriction: "relative" or "smoothness".
        estimate: the target's estimate under parallel trends.
        breakdown: the smallest bound whose set holds zero; infinite if none does.
    """

    restriction: str
    estimate: float
    breakdown: float
    _facts: Facts
    _target: str
    _frame: pd.DataFrame

    @property
    def notes(self) -> tuple[str, ...]:
        """Those of the fit, and any on this analysis."""
        return as_strings(self._facts.notes)

    def to_frame(self) -> pd.DataFrame:
        """`bound`, and its set's `shape`, `low` and `high`, as in `anderson_rubin`."""
        return self._frame.copy()

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """Each bound's set. An arrow marks one that goes on without end.

        `bands` is there as in every plot. The picture is of one estimate, whose simultaneous band
        is its set, so it looks the same either way.
        """
        check_flag("bands", bands)
        labels = f"bound on the {_BOUNDS[self.restriction]}", self._target
        return robustness_plots.sets(self._frame, self.estimate, self.breakdown, labels, ax)

    def _sheet(self, digits: int | None = None) -> Sheet:
        frame, facts = self._frame, self._facts
        body = {"bound": [f"{bound:g}" for bound in frame["bound"]]}
        body[f"{100 * facts.specification.level:g}% set"] = display.sets(frame, digits)
        footer = [f"Bound: the {_BOUNDS[self.restriction]}.", self._verdict()]
        title = wording.titled(f"{self._target}, if trends are not parallel", facts)
        return Sheet(title, wording.header(facts), pd.DataFrame(body), footer, facts.notes)

    def _verdict(self) -> str:
        if self.breakdown == 0:
            return "Breakdown: 0. The set holds zero under every bound."
        if np.isinf(self.breakdown):
            return "Breakdown: none. No bound brings zero into the set."
        return f"Breakdown: {self.breakdown:.3g}. From that bound on, the set holds zero."


def sensitivity(
    record: Record, study: Aggregation, restriction: str, bounds: Any, event_time: Any
) -> Sensitivity:
    check_choice("restriction", restriction, RESTRICTIONS)
    whole, base = _with_leads(record, study)
    labels, of = whole.labels.to_numpy(float), study.request.of
    shown = np.isin(labels, study.labels[study.post_rows])
    specification = record.specification
    overall = isinstance(event_time, str) and event_time == "overall"
    if overall:
        target = shown
    else:
        target = shown & (isinstance(event_time, int | float | np.number) and labels == event_time)
    if not target.any():
        choices = listing(map(show, labels[shown]), 12) or "none"
        raise InputError(
            f"event_time={event_time!r} is not a row after exposure. Choose 'overall', or from "
            f"{choices}."
        )
    ratio = of == "estimate" and specification.one_ratio
    if ratio and not study.one_ratio[np.isin(study.labels, labels[target])].all():
        raise InputError(
            "Sensitivity analysis needs rows that are one ratio. Leave out complier_weighted=False."
        )

    def rows(x: Any) -> list[Any]:
        top = whole.average(x, "reduced_form" if of == "estimate" else of)
        if ratio:
            return [top, whole.average(x, "first_stage")]
        # Without a denominator, the first stage is known: 1 after exposure, and 0 before.
        after = whole.post_rows.astype(float)
        return [top, 0 * top + (after[:, None] if isinstance(top, np.ndarray) else after)]

    weights, clusters = target / target.sum(), record.cells.clusters[whole.used].min()
    path = event_path(record.state, rows, labels, base, weights, specification.level, clusters)
    inversion = Inversion(path, restriction, specification.level)
    bounds = inversion.usual_bounds() if bounds is None else _checked(bounds)
    frame = pd.DataFrame(inversion.regions(bounds))
    frame.insert(0, "bound", bounds)

    notes = list(whole.notes)
    if ratio and target.sum() > 1:
        text = (
            "The overall target is the mean reduced form divided by the mean first stage. It "
            "differs from the overall effect of the event study, which is a mean of ratios."
        )
        notes.append(Note(Kind.METHOD, text))
    warn(note for note in notes if note not in study.notes)
    where = (
        "over the event times after exposure" if overall else f"at event time {show(event_time)}"
    )
    return Sensitivity(
        restriction,
        float(np.divide(*path.mean[:, 0])) if path.mean[1, 0] else np.nan,
        inversion.breakdown(),
        replace(record.facts, notes=(*record.notes, *notes)),
        f"{wording.quantity(specification, of)} {where}",
        frame,
    )


def _checked(bounds: Any) -> Float[np.ndarray, " bounds"]:
    values = np.atleast_1d(bounds)
    if values.size > MOST_BOUNDS:
        raise InputError(
            f"There are {values.size:,} bounds, and the limit is {MOST_BOUNDS:,}. Give fewer: the "
            "breakdown value is found exactly, whichever you give."
        )
    usable = values.ndim == 1 and len(values) and values.dtype.kind in "fiu"
    if not (usable and np.isfinite(values).all() and values.min() >= 0):
        raise InputError(
            f"bounds={bounds!r} must be finite numbers, 0 or more, such as [0.5, 1, 2]."
        )
    return values.astype(float)


def _with_leads(record: Record, study: Aggregation) -> tuple[Aggregation, float]:
    """The event study from its first lead on, and the event time of its base period."""
    request, cells = study.request, record.cells
    if request.kind != "dynamic" or request.bins is not None:
        raise InputError(
            "Sensitivity analysis needs an event study with a row for each event time. Call it "
            "on aggregate('dynamic'), without bins."
        )
    record.part.require_placebos("Sensitivity analysis", universal=True)
    low, high = check_window("window", request.window or (None, None))
    has_leads = low < min(cells.event_time[cells.post].min(), 0)
    window = (low if has_leads else None), high
    whole = plan_aggregation(cells, replace(request, of="reduced_form", window=window))
    bases = np.unique(cells.base_event_time[whole.used])
    if len(bases) > 1:
        leads = [(cells.base_event_time == base) & (cells.event_time < base) for base in bases]
        own = cells.cohort[max(leads, key=np.sum)].unique()
        spelled = [
            show(each if isinstance(each, int | float) else display.label(each))
            for each in own.tolist()
        ]
        raise InputError(
            "The waves are uneven, and the cohorts' base periods lie at different event times "
            f"({listing(map(show, bases))}), so their event study is not one path.",
            advice=f"Take those that agree: cohorts=[{', '.join(spelled)}].",
        )
    if not (whole.labels < bases[0]).any():
        raise InputError(
            "This event study has no lead before its base period. Widen its window, or take "
            "cohorts with two periods before exposure."
        )
    return whole, float(bases[0])
