"""Several fits with one joint covariance: outcomes, subgroups, or an estimand's components."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jidid.errors import InputError, listing, show
from jidid.inference.cells import OK
from jidid.inference.hypotheses import Test, contrast_test
from jidid.inference.state import Estimates, StateParts, stacked
from jidid.notes import warn
from jidid.report import display, plots, style
from jidid.results.aggregate import Aggregate
from jidid.results.fit import CellResult, Fit
from jidid.results.record import Part, Record
from jidid.results.result import Result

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
        ax = plots.plot(self, ax, bands=bands, window=window)
        if (legend := ax.get_legend()) and list(self._record.parts[0].key) == ["group"]:
            legend.set_alignment("left")
            legend.set_title(style.text(self._record.options["by"]))
        return ax


@dataclass(frozen=True, eq=False, repr=False)
class Fits(CellResult, _ByPart[Fit]):
    """A mapping from each outcome, value of `by` or component to its `Fit`.

    Frames have an `outcome`, `group` or `component` column. Bands and tests run over all rows.
    """

    @cached_property
    def _members(self) -> list[Fit]:  # type: ignore[override]
        return [Fit(self._record.restricted([part])) for part in range(len(self))]

    def aggregate(self, kind: str = "dynamic", **options: Any) -> Aggregates:
        """`Fit.aggregate` of every group."""
        return Aggregates(self._record, [fit.aggregate(kind, **options) for fit in self._members])

    def difference(self, a: Any, b: Any) -> Fit:
        """LATT(e, t) in group `a`, less that in group `b`, in the cells that both have.

        Its first stages and cohort shares, which weight its aggregates, pool the two groups.
        """
        record, cells, sides = (
            self._record,
            self._record.cells,
            [self._position(a), self._position(b)],
        )
        if sides[0] == sides[1]:
            raise InputError(f"Both groups are {show(a)}. Name two different ones.")
        left, right = self._common_cells(sides)
        live = (cells.status[left] == OK) & (cells.status[right] == OK)
        status = np.where(cells.status[left] == OK, cells.status[right], cells.status[left])
        status = np.where(live, status, "in one group: " + status)
        _, first, share = np.unique(cells.share[left], return_index=True, return_inverse=True)
        place = np.eye(len(live))[:, live]

        def state(x: Any) -> Any:
            latt, stage, size = (
                [cells.read(x, quantity, rows[live]) for rows in (left, right)]
                for quantity in ("estimate", "first_stage", "share")
            )
            pooled = (size[0] * stage[0] + size[1] * stage[1]) / (size[0] + size[1])
            sizes = cells.read(x, "share", left[first]) + cells.read(x, "share", right[first])
            return StateParts(
                place @ ((latt[0] - latt[1]) * pooled), place @ pooled, sizes
            ).joined()

        dropped = np.isin(cells.part, sides) & cells.post
        dropped[left] = dropped[right] = False
        notes = [f"Cells that one group lacks are left out: {cells.names(dropped)}."] * bool(
            dropped.any()
        )
        warn(notes)
        notes += [
            f"Where {record.parts[s]}: {note}" for s in sides for note in record.parts[s].notes
        ]
        table = replace(cells.take(left), status=status, share=share, part=np.zeros_like(left))
        groups = [record.parts[side].key.get("group") for side in sides]
        if groups[0] != groups[1]:  # different units, and not two outcomes or components
            counts = {
                n: getattr(cells, n)[left] + getattr(cells, n)[right]
                for n in ("n_exposed", "n_control")
            }
            table = replace(table, **counts)
        return Fit(
            replace(
                record,
                cells=table,
                state=record.state.transformed(state),
                form="difference" if record.form == "ratio" else record.form,
                several=False,
                parts=(Part({"difference": f"{a} - {b}"}, tuple(notes)),),
                link=record.link and record.link.then(state, None),
            )
        )

    def test_equal(self) -> Test:
        """A joint test that all groups have the same effect in every cell that they share."""
        return _test_equal(self._estimates(), self._index())

    def _common_cells(self, sides: list[int]) -> tuple[np.ndarray, np.ndarray]:
        cells = self._record.cells
        key = pd.MultiIndex.from_arrays([cells.cohort, cells.time]).factorize()[0]
        left, right = (np.flatnonzero((cells.part == side) & cells.post) for side in sides)
        left, right = left[np.isin(key[left], key[right])], right[np.isin(key[right], key[left])]
        if not len(left):
            raise InputError("The two groups share no cell, so there is nothing to compare.")
        return left, right

    def _keys(self) -> dict[str, Any]:
        return self._part_columns(self._record.cells.part) | super()._keys()


@dataclass(frozen=True, eq=False, repr=False)
class Aggregates(Result, _ByPart[Aggregate]):
    """A mapping from each group to its `Aggregate`, with their joint covariance."""

    _members: list[Aggregate]

    @property
    def notes(self) -> tuple[str, ...]:
        own = self._record.by_part([each._aggregation.notes for each in self._members])
        return (*self._record.all_notes, *own)

    def test_equal(self) -> Test:
        """A joint test that all groups have the same effect in every row that they share."""
        return _test_equal(self._estimates(), self._index())

    def _keys(self) -> dict[str, Any]:
        labels = [each._aggregation.labels for each in self._members]
        part = np.repeat(range(len(labels)), list(map(len, labels)))
        return self._part_columns(part) | {labels[0].name: labels[0].append(labels[1:])}

    def _estimates(self, of: str | None = None) -> Estimates:
        return self._stacked([each._estimates(of) for each in self._members])

    def _parts(self) -> tuple[Estimates, Estimates] | None:
        if all(each._parts() is None for each in self._members):
            return None
        top, bottom = (
            self._stacked([each._ratios[side] for each in self._members]) for side in (0, 1)
        )
        return top, bottom

    def _stacked(self, parts: list[Estimates]) -> Estimates:
        entries = map(self._record.entries, range(len(parts)))
        return stacked(self._record.state, list(zip(parts, entries, strict=True)))

    def _title(self) -> str:
        return self._members[0]._title().removesuffix(f" ({self._record.parts[0]})")

    def _footer(self) -> list[str]:
        if self._members[0].kind in ("pooled", "simple", "custom"):
            return []
        pairs = zip(self._record.parts, self._members, strict=True)
        return [f"{part}. {display.overall_line(each.overall, self.level)}" for part, each in pairs]


def _test_equal(estimates: Estimates, index: pd.Index) -> Test:
    """Compare each row with the first of another group that has the same keys."""
    present = np.flatnonzero(~np.isnan(estimates.value))
    key = index.droplevel("group" if "group" in index.names else 0).factorize()[0][present]
    _, first, own = np.unique(key, return_index=True, return_inverse=True)
    rows = np.eye(len(present))
    contrasts = (rows - rows[first[own]])[first[own] != np.arange(len(present))]
    if not len(contrasts):
        raise InputError("No two groups have an estimate in the same row, so none can be compared.")
    return contrast_test(estimates[present], contrasts, 0.0)


def result_of(record: Record) -> Fit | Fits:
    return Fits(record) if record.several else Fit(record)
