"""Which cells go into each row of an aggregate."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jidid.errors import InputError, check_choice, check_flag, check_window, show
from jidid.inference.cells import QUANTITIES, CellTable, matching, matching_row
from jidid.reading.clock import whole_if_possible

KINDS = ("pooled", "dynamic", "cohort", "group", "calendar", "cumulative", "simple", "custom")


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `Fit.aggregate`."""

    kind: str = "dynamic"
    of: str = "estimate"
    complier_weighted: bool | None = None
    balance: float | None = None
    window: Any = None
    bins: Any = None
    cohorts: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        check_choice("kind", self.kind, KINDS)
        if self.kind == "group":
            object.__setattr__(self, "kind", "cohort")
        check_choice("of", self.of, QUANTITIES)
        if self.complier_weighted is not None:
            check_flag("complier_weighted", self.complier_weighted)
            if self.kind == "pooled" and not self.complier_weighted:
                raise InputError(
                    "The 'pooled' aggregate always weights by compliers. For a mean that weights "
                    "by cohort size alone, use 'simple'."
                )
        for option, kind in (("balance", "dynamic"), ("bins", "dynamic"), ("weights", "custom")):
            if getattr(self, option) is not None and self.kind != kind:
                raise InputError(f"{option} has no effect on {self.kind!r}. Use it with {kind!r}.")
        if self.kind == "custom" and (self.weights is None or self.window or self.cohorts):
            raise InputError(
                "aggregate('custom') takes weights={(cohort, time): weight, ...}, which alone "
                "choose its cells."
            )
        if isinstance(self.cohorts, Mapping) and self.kind != "cohort":
            raise InputError(
                f"Named sets of cohorts work with aggregate('cohort') only. For {self.kind!r}, "
                "give cohorts= as a list."
            )
        number = isinstance(self.balance, int | float | np.number) and self.balance is not True
        if self.balance is not None and not (number and self.balance >= 0):
            raise InputError(f"balance={self.balance!r} must be an event time, 0 or more.")

    @property
    def pools(self) -> bool:
        """Whether a row is a ratio of summed parts, and not a mean of the cells' own ratios."""
        weighted = (
            self.kind != "custom" if self.complier_weighted is None else self.complier_weighted
        )
        return bool(weighted) and self.of == "estimate" and self.kind != "simple"


def rows_of(cells: CellTable, request: Request) -> tuple[pd.Index, Float[np.ndarray, "rows cells"]]:
    """The rows' labels, and each cell's weight in them, before cohort shares and failures."""
    if request.kind == "custom":
        return pd.Index(["custom"], name="aggregate"), _own_weights(cells, request)[None]
    chosen = _chosen(cells, request)
    if request.bins is not None:
        bins = request.bins
        if isinstance(bins, str) or not isinstance(bins, Mapping | Sequence) or not len(bins):
            raise InputError(
                "bins must list (low, high) pairs of event times, or map names to them."
            )
        if not isinstance(bins, Mapping):
            bins = {" to ".join(map(show, check_window("a bin", pair))): pair for pair in bins}
        members = {name: within(cells, pair, "a bin") for name, pair in bins.items()}
        return _named("event_time", members, chosen)
    if isinstance(request.cohorts, Mapping):
        members = {name: _in_cohorts(cells, own) for name, own in request.cohorts.items()}
        return _named("cohort", members, chosen)
    if request.kind in ("pooled", "simple"):
        return pd.Index([request.kind], name="aggregate"), chosen[None].astype(float)
    name = {"dynamic": "event_time", "cohort": "cohort"}.get(request.kind, "time")
    key = (
        pd.Index(whole_if_possible(cells.event_time))
        if name == "event_time"
        else getattr(cells, name)
    )
    codes, labels = key.factorize(sort=True)
    return labels.rename(name), ((codes == np.arange(len(labels))[:, None]) & chosen).astype(float)


def within(cells: CellTable, window: Any, option: str) -> Bool[np.ndarray, " cells"]:
    low, high = check_window(option, (None, None) if window is None else window)
    return (low <= cells.event_time) & (cells.event_time <= high)


def _chosen(cells: CellTable, request: Request) -> Bool[np.ndarray, " cells"]:
    chosen = cells.post | (request.kind == "dynamic" and request.of != "estimate")
    chosen &= within(cells, request.window, "window")
    if request.cohorts is not None and not isinstance(request.cohorts, Mapping):
        chosen &= _in_cohorts(cells, request.cohorts)
    if request.balance is not None:
        lasting = cells.cohort[cells.event_time >= request.balance]
        chosen &= cells.cohort.isin(lasting) & (cells.event_time <= request.balance)
    if not chosen.any():
        raise InputError(
            f"No cell is left: this fit has event times {show(cells.event_time.min())} "
            f"to {show(cells.event_time.max())}.",
            advice="Loosen balance, window or cohorts; before exposure, use of='reduced_form' or "
            "of='first_stage'.",
        )
    return chosen


def _in_cohorts(cells: CellTable, cohorts: Any) -> Bool[np.ndarray, " cells"]:
    labels = list(cohorts) if pd.api.types.is_list_like(cohorts) else [cohorts]
    each = [matching(cells.cohort, label, "cohort") for label in labels]
    return np.any([np.zeros(len(cells), bool), *each], axis=0)


def _named(
    key: str, members: dict[Any, np.ndarray], chosen: np.ndarray
) -> tuple[pd.Index, np.ndarray]:
    for name, member in members.items():
        if not (member & chosen).any():
            raise InputError(f"No cell falls in {show(name)}. Change it, or leave it out.")
    matrix = np.reshape(list(members.values()), (-1, len(chosen))) * chosen
    return pd.Index(list(members), name=key), matrix.astype(float)


def _own_weights(cells: CellTable, request: Request) -> Float[np.ndarray, " cells"]:
    given, keys = request.weights, {"cohort": cells.cohort, "time": cells.time}
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = given.to_dict()
    if isinstance(given, Mapping):
        given = sum(matching_row(keys, cell) * weight for cell, weight in given.items())
    weights = np.asarray(given)
    if (
        weights.shape != (len(cells),)
        or weights.dtype.kind not in "fiub"
        or not np.isfinite(weights).all()
        or not weights.any()
    ):
        raise InputError(
            f"weights must map (cohort, time) to finite numbers, or list one for each of the "
            f"{len(cells)} rows of to_frame(), and not all zero."
        )
    return weights.astype(float)
