"""Cells measured from all of the periods before exposure, in place of one base period.

Each way is a linear map of a part's reduced forms and first stages, so it needs no rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jidid.errors import InputError, check_choice, check_window, naming
from jidid.inference.cells import CellTable
from jidid.inference.first_stage import first_stage_notes
from jidid.inference.selection import within
from jidid.inference.state import State, StateParts
from jidid.notes import Kind, Note, warn, without
from jidid.results.lineage import Mapped
from jidid.results.part import Part
from jidid.results.record import Derivation, Record, side_by_side

HOWS = ("mean", "trend", "efficient")
TOO_FEW_PERIODS = "too few periods before exposure for a trend"
# The most placebo estimates to an effective cluster under which "efficient" keeps its coverage.
MOST_LOAD = 0.1
# A side whose count varies by less than this share keeps most of its units along a trend.
_TURNOVER = 0.2
# Weights on cells are of the order of 1, and eigenvalues of a correlation matrix at most n.
_ROUNDING = 1e-10

ByCell = Bool[np.ndarray, " cells"]
Matrix = Float[np.ndarray, "2*cells 2*cells"]  # on the reduced forms and the first stages


def rebased(record: Record, how: str, window: Any) -> Record:
    check_choice("how", how, HOWS)
    members = [record.member(at) for at in range(len(record.parts))]
    _check_placebos(record, how, window)
    ends = None
    if window is not None:
        ends = [None if np.isinf(end) else end for end in check_window("window", window)]

    derivations, widenings = [], []
    for at, member in enumerate(members):
        part, rebasing = member.part, _Rebasing(how, window, member.state)
        with naming(f"Where {part.name}" if record.whole else ""):
            _check_controls(part, rebasing)
            widenings.append(_widening(part.cells, rebasing))
        specification = replace(part.specification, rebase=how, rebase_window=ends)
        derivations.append(Derivation(rebasing, (at,), replace(part, specification=specification)))
    whole = record.whole
    if whole is not None:
        specification = replace(whole.specification, rebase=how, rebase_window=ends)
        whole = replace(whole, specification=specification)
    new = record.derived(derivations, whole)
    widening = side_by_side(widenings, new.parts)
    covariance = new.state.covariance * np.outer(widening, widening)
    new = replace(new, state=replace(new.state, covariance=covariance))

    added = [
        [
            *_notes(old.cells, how, window),
            *_on_turnover(old, how),
            *first_stage_notes(part.cells, new.member(at).state),
        ]
        for at, (old, part) in enumerate(zip(record.parts, new.parts, strict=True))
    ]
    if new.cells.failed[new.cells.post].all():
        reasons = " ".join(map(str, record.by_part(added)))
        raise InputError(f"No cohort is left. {reasons}", advice="Use rebase('mean').")
    warn(record.by_part(added))
    kept = (without(part.notes, Kind.FIRST_STAGE) for part in record.parts)
    return new.with_notes([(*old, *more) for old, more in zip(kept, added, strict=True)])


def steady_drift(part: Part) -> Float[np.ndarray, " cells"]:
    """What each cell gains if its exposed and controls move apart by 1 a unit of event time.

    That is t - base, taken through any rebasing. A fitted trend takes all of it away.
    """
    cells, specification = part.cells, part.specification
    if specification.rebase == "trend":
        return np.zeros(len(cells))
    since = cells.event_time - cells.base_event_time
    if specification.rebase != "mean" or np.isnan(since).any():
        return since
    matrix = _by_line(cells, _placebos(cells, specification.rebase_window), trend=False)
    gains = matrix[: len(cells), : len(cells)] @ since
    return np.where(np.abs(gains) < _ROUNDING * np.abs(since).max(), 0.0, gains)


@dataclass(frozen=True, eq=False)
class _Rebasing:
    """The map on one part's cells."""

    how: str
    window: Any
    state: State  # the part's own, whose covariance gives "efficient" its weights

    def __call__(self, cells: CellTable) -> Mapped:
        used, status = _placebos(cells, self.window), cells.status.copy()
        if self.how == "efficient":
            matrix = _by_projection(self.state, used)
        else:
            matrix = _by_line(cells, used, trend=self.how == "trend")
        if self.how == "trend":
            status[_without_placebos(cells, used) & ~cells.failed] = TOO_FEW_PERIODS
        kept = self.kept(cells)
        matrix = matrix[np.tile(kept, 2)]
        count = 2 * len(cells)

        def function(state: Any) -> Any:
            both = matrix @ state[:count]
            return StateParts(both[: kept.sum()], both[kept.sum() :], state[count:]).joined()

        return Mapped(replace(cells, status=status).take(kept), function)

    def kept(self, cells: CellTable) -> ByCell:
        """Once they are projected out, the placebos are zero by construction, and are not shown."""
        return ~cells.placebo if self.how == "efficient" else np.ones(len(cells), bool)


def _placebos(cells: CellTable, window: Any) -> ByCell:
    return cells.placebo & within(cells, window, "window") & ~cells.failed


def _cohorts(cells: CellTable) -> list[ByCell]:
    return [np.asarray(cells.cohort == cohort) for cohort in cells.cohort.unique()]


def _without_placebos(cells: CellTable, used: ByCell) -> ByCell:
    return ~cells.cohort.isin(cells.cohort[used])


def _by_line(cells: CellTable, used: ByCell, *, trend: bool) -> Matrix:
    """beta_t - x_t' (X'X)^-1 X' beta_pre, cohort by cohort.

    x_t is 1 for the mean, and (1, t - base) for the trend. X and beta_pre have the placebo cells,
    and the base period's zero.
    """
    matrix = np.eye(len(cells))
    since = cells.event_time - cells.base_event_time
    for cohort in _cohorts(cells):
        if (cohort & used).any():
            x = np.vander(since / np.abs(since[cohort]).max(), 1 + trend, increasing=True)
            at_base = np.eye(1 + trend)[0]
            least_squares = np.linalg.pinv(np.vstack([x[cohort & used], at_base]))[:, :-1]
            matrix[np.ix_(cohort, cohort & used)] -= x[cohort] @ least_squares
    # A line passes through a cohort's only placebo, which is then zero and not rounding error.
    matrix[np.abs(matrix) < _ROUNDING] = 0.0
    matrix[cells.failed] = 0.0
    return np.kron(np.eye(2), matrix)


def _by_projection(state: State, used: ByCell) -> Matrix:
    """beta - V_{.,pre} V_{pre,pre}^-1 beta_pre, jointly over reduced forms and first stages.

    If the placebos' true values are zero, this is generalised least squares: of all unbiased
    linear combinations of the cells, it has the least variance.
    """
    count = 2 * len(used)
    covariance, matrix = state.covariance[:count, :count], np.eye(count)
    before = np.tile(used, 2) & (np.diag(covariance) > 0)
    se = np.sqrt(np.diag(covariance)[before])
    correlation = covariance[np.ix_(before, before)] / np.outer(se, se)
    inverse = np.linalg.pinv(correlation, _ROUNDING, hermitian=True) / np.outer(se, se)
    matrix[:, before] -= covariance[:, before] @ inverse
    return matrix


def _widening(cells: CellTable, rebasing: _Rebasing) -> Float[np.ndarray, " entries"]:
    """The factor on each new entry's standard error, for the cost of estimating the weights.

    Let L be the placebo estimates to an effective cluster. Fitting the weights raises the true
    variance by about 1 / (1 - L), and lowers the estimated one by 1 - L, as in any regression with
    so many regressors. Under small-sample inference the error is therefore divided by 1 - L.
    """
    factor = np.ones(len(cells))
    if rebasing.how == "efficient":
        load = _load(cells, rebasing.state, _placebos(cells, rebasing.window))
        if (over := load > MOST_LOAD).any():
            raise InputError(
                "There are too few clusters to estimate the covariance that 'efficient' inverts, "
                f"and it would overfit. It needs {1 / MOST_LOAD:.0f} effective clusters to each "
                f"placebo estimate, and has as few as {1 / load.max():.2g}, in "
                f"{cells.names(over)}.",
                advice="Use rebase('mean'), or fewer placebos with window=.",
            )
        if rebasing.state.working is not None:
            factor = 1 / (1 - load)
    factor = factor[rebasing.kept(cells)]
    return StateParts(factor, factor, np.ones(cells.sizes)).joined()


def _load(cells: CellTable, state: State, used: ByCell) -> Float[np.ndarray, " cells"]:
    """Placebo estimates to an effective cluster: a cohort's own in it, or all in its controls."""
    variance = StateParts.of(np.diag(state.covariance), len(cells))
    estimates = used * (variance.of_cells(slice(None)) > 0).sum(0)
    cohort = cells.cohort.factorize()[0]
    in_cohort = np.bincount(cohort, estimates)[cohort]
    with np.errstate(divide="ignore", invalid="ignore"):
        load = np.maximum(in_cohort / cells.clusters[:, 0], estimates.sum() / cells.clusters[:, 1])
    return np.where(cells.failed, 0.0, load)


def _check_placebos(record: Record, how: str, window: Any) -> None:
    """A part without placebos keeps its base period, so long as another part has some."""
    part = max(record.parts, key=lambda each: _placebos(each.cells, None).any())
    if not part.specification.contrast:
        raise InputError(
            f"Rebasing subtracts placebo cells from the others, and {part.specification.method} "
            "does not behave as a contrast over time: its parts do not change sign when the two "
            "periods change places.",
            advice="If it is one after all, set `is_contrast = True` on its class.",
        )
    part.require_placebos("Rebasing", universal=how != "efficient")
    if not _placebos(record.cells, window).any():
        raise InputError(f"No placebo cell lies within window={window}. Widen it.")


def _check_controls(part: Part, rebasing: _Rebasing) -> None:
    """A line is the gap in trends between a cohort and its controls, and fits no other controls."""
    if rebasing.how != "trend":
        return
    cells = part.cells
    detrended = ~cells.failed & ~_without_placebos(cells, _placebos(cells, rebasing.window))
    changing = np.zeros(len(cells), bool)
    for cohort in _cohorts(cells):
        along = cohort & detrended
        if len(np.unique(cells.control_set[along])) > 1 or _movers_change(part, along):
            changing |= cohort
    if changing.any() and part.specification.by_moves:
        raise InputError(
            "A trend is the gap between some units that move and their controls, and in "
            f"{cells.names(changing)} those units change over time. The earlier gap says nothing "
            "of the later ones.",
            advice="Use rebase('mean'). Or estimate with moves='first' and control='never', on "
            "units that are seen throughout and never cross back over their first level.",
        )
    if changing.any():
        raise InputError(
            "A trend is the gap between a cohort and its controls, and the not-yet-exposed "
            f"controls of {cells.names(changing)} change over time. The earlier gap says nothing "
            "of the later controls.",
            advice="Estimate with control='never'. If every cohort is exposed in the end, also "
            "leave out the periods from the last cohort's exposure on, so that it counts as never "
            "exposed.",
        )


def _movers_change(part: Part, cells: ByCell) -> bool:
    """Whether those who moved differ between cells, as when some cross back and leave."""
    if not part.specification.by_moves or not cells.any():
        return False
    # A cross-section's counts vary anyway, but each of its groups has one weight in all periods.
    size = part.cells.moves[:, 0] if part.specification.unit is None else part.cells.n_exposed
    return bool(np.ptp(size[cells]) > _ROUNDING * size[cells].max())


def _on_turnover(part: Part, how: str) -> list[Note]:
    """A line fits the units in the placebo cells, and others may have had other trends."""
    cells, specification = part.cells, part.specification
    same_units = specification.unit is not None or specification.absorb is not None
    changing = np.zeros(len(cells), bool)
    for cohort in _cohorts(cells) if how == "trend" else ():
        if not (live := cohort & ~cells.failed).any():
            continue
        counts = np.array([cells.n_exposed[live], cells.n_control[live]])
        turnover = same_units and (np.ptp(counts, axis=1) > _TURNOVER * counts.max(1)).any()
        if turnover or np.ptp(cells.share[live]):  # under overlap="drop", each set has its size
            changing |= cohort
    if not changing.any():
        return []
    text = (
        f"In {cells.names(changing)} the cells have rather different units. The trend is fitted "
        "to those seen before exposure, and biases the later cells unless it is theirs too."
    )
    return [Note(Kind.BIAS, text, "Keep the units or groups that are in every cell.")]


def _notes(cells: CellTable, how: str, window: Any) -> list[Note]:
    notes = []
    if (failed := cells.placebo & within(cells, window, "window") & cells.failed).any():
        text = f"Rebasing leaves out the failed placebos of {cells.names(failed)}."
        notes.append(Note(Kind.LEFT_OUT, text))
    lacking = _without_placebos(cells, _placebos(cells, window))
    if how == "trend" and lacking.any():
        text = (
            f"There is no estimate in {cells.names(lacking)}, because there are {TOO_FEW_PERIODS}."
        )
        notes.append(Note(Kind.FAILED_CELLS, text))
    if how == "mean" and lacking.any():
        text = (
            f"There is no placebo cell to average for {cells.names(lacking)}, so changes there "
            "are still measured from the one base period."
        )
        notes.append(Note(Kind.METHOD, text))
    return notes
