"""Monte Carlo on the engine that `estimate` uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jidid.api import fit_record
from jidid.errors import InputError, check_integer, counted, suggestion
from jidid.inference.state import StateParts
from jidid.notes import warn
from jidid.options import Options
from jidid.reading.columns import Labels
from jidid.results.fits import result_of
from jidid.results.record import Record
from jidid.runtime.progress import progress
from jidid.runtime.threads import in_threads
from jidid.tiles.tiling import MANY_CLUSTERS

_REPLICATION = "replication"
_DEFAULTS = {"outcome": "outcome", "treatment": "treatment", "time": "time", "cohort": "cohort"}
_BATCH_ROWS, _BATCH_CELLS, _BATCH_DRAWS = 1_200_000, 320, 120


def monte_carlo(
    simulator: Callable[..., pd.DataFrame],
    estimators: Mapping[str, Mapping[str, Any]],
    *,
    replications: int = 999,
    seed: int = 0,
    summary: Callable[[Any], pd.DataFrame] | None = None,
) -> pd.DataFrame:
    """Run every estimator on each of many simulated tables.

    Replication r is `simulator(seed=seed + r)`. Replications are tiled together as subgroups, and
    their tiles go through `estimate`'s own kernels.

    >>> results = monte_carlo(partial(staggered, 2_000), {"dr": dict(unit="unit")})
    >>> (results["p_value"] < 0.05).groupby([results["cohort"], results["time"]]).mean()   # power

    Args:
        simulator: takes `seed=`, and returns a pandas frame with the same periods each time.
        estimators: names for keyword arguments of `estimate`. Outcome, treatment, time and cohort
            default to the columns of those names.
        replications: how many tables to draw.
        seed: of the first replication.
        summary: makes a frame from one replication's fit. By default, `to_frame()`. The fit's
            `sample` covers all the replications that were tiled with it.

    Returns:
        The frames, stacked, after the columns `estimator` and `replication`.
    """
    check_integer("replications", replications, 1)
    check_integer("seed", seed, 0)
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must map names to options, as in {'dr': dict(unit='unit')}.")
    calls = {name: _checked(call) for name, call in estimators.items()}
    first = simulator(seed=seed)
    if not isinstance(first, pd.DataFrame) or _REPLICATION in first:
        raise InputError("The simulator must return a pandas frame without a column 'replication'.")
    cells = max(_cell_bound(first, options) for options in calls.values())
    size = min(_BATCH_ROWS // max(len(first), 1), _BATCH_CELLS // cells, _BATCH_DRAWS) or 1

    def run(start: int) -> list[tuple[pd.DataFrame, tuple[str, ...]]]:
        numbers = range(start, min(start + size, replications))
        draws = {r: simulator(seed=seed + r) if r else first for r in numbers}
        stack = _Stack(draws)
        return [stack.estimate(name, options, summary) for name, options in calls.items()]

    starts = range(0, replications, size)
    batches = progress(in_threads(run, starts), "Monte Carlo", len(starts))
    frames, notes = zip(*(each for batch in batches for each in batch), strict=True)
    results = pd.concat(frames, ignore_index=True)
    order = np.argsort(pd.Index(list(calls)).get_indexer(results["estimator"]), kind="stable")
    notes = tuple(dict.fromkeys(note for some in notes for note in some))
    if "status" in results and (failed := int((~results["status"].isin(["ok", "placebo"])).sum())):
        notes += (f"{counted(failed, 'cell')} in all have no estimate. See the status column.",)
    warn(notes)
    return results.iloc[order].reset_index(drop=True)


def _checked(call: Mapping[str, Any]) -> dict[str, Any]:
    known = [field.name for field in fields(Options)]
    for name in call:
        if name not in known:
            raise InputError(f"{name!r} is not an option of estimate.{suggestion(name, known)}")
    options = {
        **_DEFAULTS,
        **({"cohort": None} if {"instrument", "exposed"} & set(call) else {}),
        **call,
    }
    Options(**options)
    for name in ("outcome", "unit"):
        if isinstance(options.get(name), list):
            raise InputError(
                f"In a Monte Carlo, {name} is one column. Add an estimator for each outcome, and "
                "have the simulator make one id."
            )
    return options


def _cell_bound(data: pd.DataFrame, options: dict[str, Any]) -> int:
    periods, groups = (
        data[c].nunique() if c in data else 1 for c in (options["time"], options.get("by"))
    )
    return max(1, groups * periods * (periods - 1) // 2)


class _Stack:
    """Several replications in one table."""

    def __init__(self, draws: dict[int, pd.DataFrame]) -> None:
        self.draws, self.numbers = draws, np.array(list(draws))
        self.table = pd.concat(draws.values(), ignore_index=True)
        self.position = np.repeat(np.arange(len(draws)), [len(draw) for draw in draws.values()])

    def estimate(
        self, name: str, call: dict[str, Any], summary: Callable[[Any], pd.DataFrame] | None
    ) -> tuple[pd.DataFrame, tuple[str, ...]]:
        table, stacked, groups = self.table.copy(deep=False), dict(call), [None]
        table[_REPLICATION], stacked["by"] = self.position, _REPLICATION
        for option in ("unit", "instrument_by", "by"):
            if call.get(option) is not None:
                stacked[option] = f"{option} in {_REPLICATION}"
                table[stacked[option]], levels = self._kept_apart(call[option])
                groups = levels if option == "by" else groups
        record = fit_record(table, Options(**stacked), repeated=True)

        position, group = np.divmod([int(part.key["group"]) for part in record.parts], len(groups))
        if len(np.unique(position)) < len(self.numbers):
            raise InputError("A replication has no usable row. Check the simulator's columns.")
        if (plenty := self._misjudged(record, position)).any():
            kinds = (self.numbers[plenty], self.numbers[~plenty])
            stacks = (_Stack({r: self.draws[r] for r in kind}) for kind in kinds)
            frames, notes = zip(*(s.estimate(name, call, summary) for s in stacks), strict=True)
            return pd.concat(frames).sort_values(_REPLICATION, kind="stable"), sum(notes, ())
        parts = []
        for part, own in zip(record.parts, group, strict=True):
            key = part.key | {"group": groups[own]}
            parts.append(replace(part, key={n: v for n, v in key.items() if v is not None}))
        record = replace(record, parts=tuple(parts), options=Options(**call).describe())
        if summary is None:
            frame = result_of(record).to_frame()
            number = self.numbers[position[record.cells.part]]
        else:
            several = bool(parts[0].key)
            each = (np.flatnonzero(position == at) for at in range(len(self.numbers)))
            summaries = [summary(result_of(record.restricted(own, several))) for own in each]
            if not all(isinstance(frame, pd.DataFrame) for frame in summaries):
                raise InputError("summary must return a pandas frame, as fit.to_frame() does.")
            frame = pd.concat(summaries, ignore_index=True)
            number = self.numbers.repeat([len(own) for own in summaries])
        frame.insert(0, _REPLICATION, number)
        frame.insert(0, "estimator", name)
        return frame, record.notes

    def _misjudged(self, record: Record, position: np.ndarray) -> np.ndarray:
        """The replications that "auto" corrects only because of the others in the stack."""
        state, fewest = record.state, np.full(len(self.numbers), np.inf)
        if record.options["inference"] != "auto" or not state.working or state.effective is None:
            return np.zeros(len(fewest), bool)
        effective = StateParts.of(state.effective, len(record.cells)).reduced_form
        np.minimum.at(fewest, position[record.cells.part], effective)
        return fewest >= MANY_CLUSTERS

    def _kept_apart(self, column: Any) -> tuple[np.ndarray, list[Any]]:
        """Labels that differ between replications and keep their order within each."""
        if column not in self.table:
            raise InputError(f"The simulated table has no column {column!r}.")
        labels = Labels.of(self.table[column])
        apart = self.position * len(labels.levels) + labels.codes
        if labels.codes.min() < 0:
            apart = np.where(labels.codes < 0, np.nan, apart)
        return apart, labels.levels.tolist()
