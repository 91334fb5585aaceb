"""Several fits with one joint covariance: outcomes, subgroups, or an estimand's components."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jidid.analyses.difference import difference
from jidid.analyses.functional import Functional, as_functional, influence_gap
from jidid.errors import InputError, listing, naming, show
from jidid.inference.hypotheses import Test, contrast_test
from jidid.inference.selection import Request
from jidid.inference.state import Estimates, stacked
from jidid.influence.block import join
from jidid.notes import Note, collecting, warn
from jidid.report import display, plots, style
from jidid.report.tables import PrintedFrame
from jidid.results.aggregate import Aggregate
from jidid.results.fit import CellResult, Fit
from jidid.results.record import Record
from jidid.results.result import Result
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Member = TypeVar("Member", Fit, Aggregate)


class _UnknownLabel(InputError, KeyError):
    __str__ = InputError.__str__


class _ByPart(Mapping[Any, Member]):
    _record: Record
    _members: list[Member]

    def __getitem__(self, label: Any) -> Member:
        return self._members[self._position(label)]

    def __iter__(self) -> Iterator[Any]:
        return (part.label for part in self._record.parts)

    def __len__(self) -> int:
        return len(self._record.parts)

    def _position(self, label: Any) -> int:
        if label not in (labels := list(self)):
            raise _UnknownLabel(
                f"There is no {show(label)}. Choose from {listing(map(show, labels))}."
            )
        return labels.index(label)

    def _part_columns(self, part: np.ndarray) -> dict[str, Any]:
        keys = [each.key for each in self._record.parts]
        return {
            name: pd.Index([k[name] for k in keys], tupleize_cols=False)[part] for name in keys[0]
        }

    def plot(self, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
        """The groups, overlaid. Each group's band covers its own rows."""
        pictures = {display.label(key): each._picture(window, bands) for key, each in self.items()}
        ax = plots.overlay(pictures, ax)
        if (legend := ax.get_legend()) and list(self._record.parts[0].key) == ["group"]:
            legend.set_alignment("left")
            legend.set_title(style.text(self._record.specification.by))
        return ax


@dataclass(frozen=True, eq=False, repr=False)
class Fits(CellResult, _ByPart[Fit]):
    """A mapping from each outcome, value of `by` or component to its `Fit`.

    Each `Fit` is what a call for that part alone would give, with its own sample and notes.
    Together they have one covariance, for `difference` and `test_equal`.

    Frames have an `outcome`, `group` or `component` column. Bands and tests run over all rows.
    """

    @cached_property
    def _members(self) -> list[Fit]:  # type: ignore[override]
        return [Fit(self._record.member(part)) for part in range(len(self))]

    def aggregate(self, kind: str = "dynamic", **options: Any) -> Aggregates:
        """`Fit.aggregate` of every group."""
        Request(kind=kind, **options)  # a mistake in the arguments is no one part's
        members = []
        with collecting():
            for part, fit in zip(self._record.parts, self._members, strict=True):
                with naming(f"Where {part.name}"):
                    members.append(fit.aggregate(kind, **options))
        aggregates = Aggregates(self._record, members)
        warn(aggregates._own_notes)
        return aggregates

    def difference(self, a: Any, b: Any) -> Fit:
        """LATT(e, t) in group `a`, less that in group `b`, in the cells that both have.

        Its first stages and cohort shares, which weight its aggregates, pool the two groups.
        """
        first, second = self._position(a), self._position(b)
        if first == second:
            raise InputError(f"Both groups are {show(a)}. Name two different ones.")
        return Fit(difference(self._record, first, second))

    def pretest(self, window: tuple[float | None, float | None] | None = None) -> pd.DataFrame:
        """`Fit.pretest` of every group, in one frame. The column `of` says what is tested."""
        frames = []
        for part, fit in zip(self._record.parts, self._members, strict=True):
            with naming(f"Where {part.name}"):
                frames.append(pd.DataFrame(fit.pretest(window)).reset_index(names="of"))
        keys = self._part_columns(np.arange(len(frames)).repeat(len(frames[0])))
        return PrintedFrame(pd.DataFrame(keys).join(pd.concat(frames, ignore_index=True)))

    def test_equal(self) -> Test:
        """A joint test that all groups have the same effect in every cell that they share."""
        return _test_equal(self._estimates(), self._index())

    def _keys(self) -> dict[str, Any]:
        return self._part_columns(self._record.cells.part) | super()._keys()


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Result, _ByPart[Aggregate]):
    """The result of `Fits.aggregate`: a mapping from each part's label to its `Aggregate`.

    Its frame stacks theirs. `bands`, `test` and `test_equal` use their joint covariance, and
    `plot` overlays them.
    """

    _members: list[Aggregate]

    @property
    def _own_notes(self) -> list[Note]:
        return self._record.by_part([each._aggregation.notes for each in self._members])

    @property
    def _facts(self) -> Facts:
        return replace(self._record.facts, notes=(*self._record.notes, *self._own_notes))

    @property
    def _of(self) -> str:
        return self._members[0].of

    def test_equal(self) -> Test:
        """A joint test that all groups have the same effect in every row that they share."""
        return _test_equal(self._estimates(), self._index())

    def functional(self) -> Functional:
        """All rows as a pure JAX function of a multiplier for each unit. See `Fit.functional`."""
        return as_functional(self._record, self._all_rows)

    def check_influence(self) -> float:
        """As `Fit.check_influence`, for these rows, with the influence of their weights."""
        return influence_gap(self._record, self._all_rows)

    def _all_rows(self, state: Any) -> Any:
        parts = (state[self._record.entries(at)] for at in range(len(self)))
        return join(
            [each._aggregation.rows(x) for each, x in zip(self._members, parts, strict=True)]
        )

    def _keys(self) -> dict[str, Any]:
        labels = [each._aggregation.labels for each in self._members]
        part = np.repeat(range(len(labels)), list(map(len, labels)))
        return self._part_columns(part) | {labels[0].name: labels[0].append(labels[1:])}

    def _estimates(self, of: str | None = None) -> Estimates:
        return self._stacked([each._estimates(of) for each in self._members])

    def _sides(self) -> tuple[Estimates, Estimates] | None:
        if all(each._sides() is None for each in self._members):
            return None
        top, bottom = (
            self._stacked([each._ratios[side] for each in self._members]) for side in (0, 1)
        )
        return top, bottom

    def _stacked(self, parts: list[Estimates]) -> Estimates:
        entries = map(self._record.entries, range(len(parts)))
        return stacked(self._record.state, list(zip(parts, entries, strict=True)))

    def _title(self) -> str:
        return self._members[0]._title()

    def _footer(self) -> list[str]:
        if self._members[0].kind in ("simple", "custom"):
            return []
        pairs = zip(self._record.parts, self._members, strict=True)
        return [f"{part.name}. {line}" for part, each in pairs for line in each._footer()]


def _test_equal(estimates: Estimates, index: pd.Index) -> Test:
    """Compare each row with the first of another group that has the same keys."""
    present = np.flatnonzero(~np.isnan(estimates.value))
    key = index.droplevel("group" if "group" in index.names else 0).factorize()[0][present]
    _, firsts, which = np.unique(key, return_index=True, return_inverse=True)
    first, rows = firsts[which], np.eye(len(present))
    contrasts = (rows - rows[first])[first != np.arange(len(present))]
    if not len(contrasts):
        raise InputError("No two groups have an estimate in the same row, so none can be compared.")
    return contrast_test(estimates[present], contrasts, 0.0)


def result_of(record: Record) -> Fit | Fits:
    return Fit(record) if record.whole is None else Fits(record)
