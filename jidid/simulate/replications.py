"""Monte Carlo on the engine that `estimate` uses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from jidid.engine import Problem
from jidid.errors import InputError, check_integer, counted, suggestion
from jidid.notes import Kind, Note, distinct, warn, without
from jidid.options import Options
from jidid.reading.columns import Labels
from jidid.results.assembly import fit_record
from jidid.results.fits import result_of
from jidid.runtime.progress import progress
from jidid.runtime.threads import in_threads

_REPLICATION = "replication"
_DEFAULTS = {"outcome": "outcome", "treatment": "treatment", "time": "time", "cohort": "cohort"}
MOST_REPLICATIONS = 1_000_000
# These depend on the draw, and a frame's statuses tell of them.
_BY_CHANCE = (Kind.FAILED_CELLS, Kind.FIRST_STAGE, Kind.OVERLAP, Kind.NO_INTERVAL)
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
        replications: how many tables to draw, up to 1,000,000.
        seed: of the first replication.
        summary: makes a frame from one replication's fit. By default, `to_frame()`. With `by`, the
            mapping's own `sample` covers all the replications that were tiled with it.

    Returns:
        The frames, stacked, after the columns `estimator` and `replication`.
    """
    check_integer("replications", replications, 1, MOST_REPLICATIONS)
    check_integer("seed", seed, 0)
    if not isinstance(estimators, Mapping) or not estimators:
        raise InputError("estimators must map names to options, as in {'dr': dict(unit='unit')}.")
    calls = {name: _checked(call) for name, call in estimators.items()}
    first = simulator(seed=seed)
    if not isinstance(first, pd.DataFrame) or _REPLICATION in first:
        raise InputError("The simulator must return a pandas frame without a column 'replication'.")
    cells = max(_cell_bound(first, options) for options in calls.values())
    size = min(_BATCH_ROWS // max(len(first), 1), _BATCH_CELLS // cells, _BATCH_DRAWS) or 1

    def run(start: int) -> list[tuple[pd.DataFrame, tuple[Note, ...]]]:
        numbers = range(start, min(start + size, replications))
        draws = {r: simulator(seed=seed + r) if r else first for r in numbers}
        stack = _Stack(draws)
        return [stack.estimate(name, options, summary) for name, options in calls.items()]

    starts = range(0, replications, size)
    batches = progress(in_threads(run, starts), "Monte Carlo", len(starts))
    frames, notes = zip(*(each for batch in batches for each in batch), strict=True)
    results = pd.concat(frames, ignore_index=True)
    order = np.argsort(pd.Index(list(calls)).get_indexer(results["estimator"]), kind="stable")
    notes = distinct(note for some in notes for note in some)
    if "status" in results and (failed := int((~results["status"].isin(["ok", "placebo"])).sum())):
        text = f"Over all replications, there is no estimate in {counted(failed, 'cell')}."
        notes += (Note(Kind.FAILED_CELLS, text, "See the status column."),)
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
    ) -> tuple[pd.DataFrame, tuple[Note, ...]]:
        table, stacked, groups = self.table.copy(deep=False), dict(call), [None]
        if call.get("treatment_data") is not None:
            raise InputError(
                "A Monte Carlo draws one table for each replication, and treatment_data would be "
                "the same in all. Call jidid.estimate in a loop of your own."
            )
        table[_REPLICATION], stacked["by"] = self.position, _REPLICATION
        for option in ("unit", "instrument_by", "by"):
            if call.get(option) is not None:
                stacked[option] = f"{option} in {_REPLICATION}"
                table[stacked[option]], levels = self._kept_apart(call[option])
                groups = levels if option == "by" else groups
        record = fit_record(Problem.of(table, Options(**stacked), repeated=True))

        position, group = np.divmod([int(part.key["group"]) for part in record.parts], len(groups))
        if len(np.unique(position)) < len(self.numbers):
            raise InputError("A replication has no usable row. Check the simulator's columns.")
        assert record.whole is not None
        found = record.specification
        asked = Options(**call).specification(ratio=found.ratio, by_moves=found.by_moves)
        asked = replace(asked, contrast=found.contrast)
        whole, parts = replace(record.whole, specification=asked), []
        for part, at in zip(record.parts, group, strict=True):
            key = {n: v for n, v in (part.key | {"group": groups[at]}).items() if v is not None}
            parts.append(replace(part, key=key, specification=asked))
        record = replace(record, parts=tuple(parts), whole=whole)
        if summary is None:
            frame = result_of(record).to_frame()
            number = self.numbers[position[record.cells.part]]
        else:
            each = (np.flatnonzero(position == at).tolist() for at in range(len(self.numbers)))
            mapping = whole if parts[0].key else None
            summaries = [summary(result_of(record.restricted(some, mapping))) for some in each]
            if not all(isinstance(frame, pd.DataFrame) for frame in summaries):
                raise InputError("summary must return a pandas frame, as fit.to_frame() does.")
            frame = pd.concat(summaries, ignore_index=True)
            number = self.numbers.repeat([len(own) for own in summaries])
        frame.insert(0, _REPLICATION, number)
        frame.insert(0, "estimator", name)
        notes = without((note for part in parts for note in part.notes), *_BY_CHANCE)
        return frame, distinct([*whole.samples[0].notes, *notes])

    def _kept_apart(self, column: Any) -> tuple[np.ndarray, list[Any]]:
        """Labels that differ between replications and keep their order within each."""
        if column not in self.table:
            raise InputError(f"The simulated table has no column {column!r}.")
        labels = Labels.of(self.table[column])
        apart = self.position * len(labels.levels) + labels.codes
        if labels.codes.min() < 0:
            apart = np.where(labels.codes < 0, np.nan, apart)
        return apart, labels.levels.tolist()
