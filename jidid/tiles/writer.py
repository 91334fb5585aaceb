"""Copy a batch's units into tiles."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jidid.design.columns.covariates import Covariate
from jidid.design.rows.batch import Batch
from jidid.design.rows.layout import Copied, Layout
from jidid.runtime.arrays import (
    aligned_empty,
    aligned_zeros,
    narrowed,
    pick,
    ranks_within,
    rounded_up,
)
from jidid.runtime.hardware import Geometry
from jidid.runtime.spool import Spool
from jidid.runtime.threads import in_threads, threads_for
from jidid.tiles.encoding import Encoding
from jidid.tiles.gathering import Column, Columns, gather_on
from jidid.tiles.tiles import Lines, Members, Slab

_GATHERED = 2**18  # values of one column


class Written(NamedTuple):
    """One slab, and for each of its tiles the group's key, the size and the range of clusters."""

    lines: Lines
    members: Members
    key: Int[np.ndarray, " tiles"]
    size: Int[np.ndarray, " tiles"]
    cluster_range: Int[np.ndarray, "tiles 2"]
    postponed: tuple[_Writer, Int[np.ndarray, "tiles rows"]] | None  # and the slab's units


class Placement(NamedTuple):
    """Where a batch's units go."""

    layout: Layout | Copied
    kept: Int[np.ndarray, " kept"] | None  # None: all of them
    key: Int[np.ndarray, " units"]
    cluster: Int[np.ndarray, " units"] | None
    first_unit: int
    subgroup: Int[np.ndarray, " units"] | None  # None: there is one


def write_tiles(
    batch: Batch,
    placement: Placement,
    encoding: Encoding,
    geometry: Geometry,
    spool: Spool | None,
    *,
    postpone: bool = False,
) -> list[Written]:
    """With `postpone`, the variables and the numbers are left for `finish_tiles`."""
    order, key = _sorted_units(placement)
    if not len(order):
        return []
    bounds = np.r_[0, np.flatnonzero(key[1:] != key[:-1]) + 1, len(key)]
    counts = -(-np.diff(bounds) // geometry.rows)
    start = np.repeat(bounds[:-1], counts) + geometry.rows * ranks_within(counts)
    size = np.minimum(np.repeat(bounds[1:], counts) - start, geometry.rows)

    writer = _Writer(batch, placement, encoding, geometry, spool is not None)
    # Slabs of one size share the threads' work evenly.
    slabs = geometry.slabs(len(start), writer.capacity)
    edges = [at * len(start) // slabs for at in range(slabs + 1)]
    if geometry.cut_to_fit:
        writer.cut_to(-(-len(start) // slabs))

    # The C library keeps this thread's freed memory at hand. A worker's must be faulted in anew.
    reserved = [writer.allocate() for _ in range(slabs)] if spool is None else None

    def write(slab: int) -> Written:
        tiles = slice(edges[slab], edges[slab + 1])
        real = np.arange(geometry.rows) < size[tiles, None]
        first, last = start[tiles], start[tiles] + size[tiles] - 1
        # Padding repeats the tile's last unit, so that every value in it is an ordinary one.
        units = order[last].repeat(geometry.rows).reshape(real.shape)
        units[real] = order[first[0] : last[-1] + 1]
        lines = writer.allocate() if reserved is None else reserved[slab]
        members = writer.fill(lines, units, real)
        if not postpone:
            writer.fill_numbers(lines, units)
        ends = members.cluster[:, [0, -1]]
        if spool is not None:
            arrays, members = spool.put((lines.arrays, members))
            lines = lines._replace(arrays=arrays)
        postponed = (writer, units) if postpone else None
        return Written(lines, members, key[first].astype(np.int64), size[tiles], ends, postponed)

    threads = threads_for(len(batch.variables.arrays[0]))
    return list(in_threads(write, range(slabs), threads))


def finish_tiles(written: list[Written], device: Any) -> list[Written]:
    """Fill in what one call of `write_tiles` postponed: on a device, or with None on the host."""
    waiting = [(each.lines, *each.postponed) for each in written if each.postponed]
    writer, slabs = waiting[0][1], [(lines, units) for lines, _, units in waiting]
    if device is None or isinstance(layout := writer.placement.layout, Copied):
        filled = [writer.fill_numbers(*slab) for slab in slabs]
    else:
        filled = gather_on(device, writer.columns, layout, slabs)
    pairs = zip(written, filled, strict=True)
    return [each._replace(lines=lines, postponed=None) for each, lines in pairs]


def _sorted_units(
    placement: Placement,
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " kept"]]:
    """The kept units by group and then by cluster, and their groups' keys."""
    order, key = placement.kept, narrowed(placement.key)
    if placement.cluster is not None:
        order = _sorted_by(narrowed(placement.cluster), order)
    order = _sorted_by(key, order)
    return order, pick(key, order)


def _sorted_by(
    key: Int[np.ndarray, " units"], units: Int[np.ndarray, " some"] | None
) -> Int[np.ndarray, " some"]:
    if units is None:
        return np.argsort(key, kind="stable")
    return pick(units, np.argsort(pick(key, units), kind="stable"))


@dataclass
class _Writer:
    batch: Batch
    placement: Placement
    encoding: Encoding
    geometry: Geometry
    spooled: bool

    def __post_init__(self) -> None:
        batch, layout, shape = self.batch, self.placement.layout, self.encoding.shape
        self.numbers = [each for each in batch.covariates if not each.categorical]
        by_term = {each.term: each for each in batch.covariates}
        self.categories = [by_term[term] for term in self.encoding.categories]
        variables = len(batch.variables.arrays)

        def periods(features: list[Any]) -> int:
            return 1 if all(each is None or each.per_unit for each in features) else layout.periods

        reads_levels = any(each.reads_levels for each in self.encoding.preconditioners.values())
        # A residual on a category moves whenever the category does.
        predictors = self.categories if reads_levels else []
        # Each array's lines to a tile, the shape of a line, and its type.
        self.forms: dict[str, tuple[int, tuple[int, ...], Any]] = {
            "numbers": (periods(self.numbers + predictors), (shape.numbers,), np.float64),
            "weight": (periods([batch.weight]), (), np.float64),
            "values": (variables * layout.periods, (), np.float64),
        }
        if self.categories:
            self.forms["codes"] = periods(self.categories), (shape.categories,), np.uint16
        self.seen = layout.seen if batch.waves is None else batch.waves
        if self.seen is not None:
            self.forms["seen"] = self.seen.shape[1], (), bool
        self.lengths = {}
        for name, (depth, line, _) in self.forms.items():
            room = self.geometry.slab_bytes // (8 * self.geometry.rows * math.prod(line))
            if depth == 1 or layout.periods == 1:
                room = min(room, self.geometry.most_tiles * depth)
            self.lengths[name] = max(room, 1 << (depth - 1).bit_length())
        self.capacity = min(
            self.geometry.most_tiles,
            *(self.lengths[n] // form[0] for n, form in self.forms.items()),
        )

    def cut_to(self, tiles: int) -> None:
        room = rounded_up(tiles, 16)
        self.lengths = {name: room * depth for name, (depth, _, _) in self.forms.items()}

    def fill(self, lines: Lines, units: Int[np.ndarray, "n rows"], real: np.ndarray) -> Members:
        """All but the variables and the numbers."""

        def write(slab: Slab, own: slice) -> None:
            self._write_sample(slab, units[own], real[own])

        self._in_steps(write, lines, units)
        cut, cluster, size_weight = self.batch.cut, self.placement.cluster, self.batch.size_weight
        unit = self.placement.first_unit + (units if cut is None else cut.owner.take(units))
        return Members(
            unit,
            unit if cluster is None else pick(cluster, units),
            None if size_weight is None else size_weight.take(units) * real,
            None if cut is None else cut.moves.episodes.dose.take(cut.episode.take(units)),
        )

    def fill_numbers(self, lines: Lines, units: Int[np.ndarray, "n rows"]) -> Lines:
        self._in_steps(lambda slab, own: self._write_numbers(slab, units[own]), lines, units)
        return lines

    @cached_property
    def columns(self) -> Columns:
        """What a tile's variables and numbers are made of."""
        encoding, variables = self.encoding, self.batch.variables
        centres = np.zeros(encoding.shape.k)
        centres[encoding.held] = encoding.centres[encoding.column]
        centres[0] = -1.0  # the intercept
        numbers = [Column.of(None, centre=each) for each in centres[: encoding.shape.numbers]]
        for each in self.numbers:
            at = encoding.position[each.names[0]]
            numbers[at] = Column.of(each.values, per_unit=each.per_unit, centre=centres[at])
        listed = enumerate(variables.arrays)
        return Columns(
            [Column.of(v, per_unit=at == variables.per_unit) for at, v in listed], numbers
        )

    def _in_steps(
        self, write: Callable[[Slab, slice], None], lines: Lines, units: Int[np.ndarray, "n rows"]
    ) -> None:
        """A few tiles at a time, so that what is gathered is still in cache when it is written."""
        slab = lines.slab(len(units))
        step = max(1, _GATHERED // (units.shape[1] * self.placement.layout.periods))

        def one(at: int) -> None:
            own = slice(at, at + step)
            write(Slab(*(a if a is None else a[own] for a in slab)), own)

        list(in_threads(one, range(0, len(units), step), threads_for(units.size)))

    def _write_sample(self, slab: Slab, units: Int[np.ndarray, "n rows"], real: np.ndarray) -> None:
        def by_period(feature: Covariate) -> np.ndarray:
            if feature.per_unit:
                return pick(feature.values, units)[:, None]
            return self.placement.layout.reader(units)(feature.values)

        slab.weight[:] = real[:, None]
        if self.batch.weight is not None:
            slab.weight[:] *= by_period(self.batch.weight)
        if slab.seen is not None and self.seen is not None:
            slab.seen[:] = pick(self.seen, units).swapaxes(1, 2)
        for at, each in enumerate(self.categories):
            assert slab.codes is not None
            positions = np.array([self.encoding.position[n] for n in each.names], np.uint16)
            slab.codes[:, :, at] = positions.take(by_period(each))

    def _write_numbers(self, slab: Slab, units: Int[np.ndarray, "n rows"]) -> None:
        read = self.placement.layout.reader(units)

        def by_period(column: Column) -> Any:
            if column.by_unit is not None:
                return pick(column.by_unit, units)[:, None]
            return 0.0 if column.by_row is None else read(column.by_row)

        for at, column in enumerate(self.columns.variables):
            slab.values[:, at] = by_period(column)
        for at, column in enumerate(self.columns.numbers):
            np.subtract(by_period(column), column.centre, out=slab.numbers[:, :, at], dtype=float)
        if self.encoding.preconditioners:
            self._precondition(slab, units[:, 0])

    def _precondition(self, slab: Slab, first_units: Int[np.ndarray, " n"]) -> None:
        """The tiles are in the order of their subgroups."""
        subgroup = self.placement.subgroup
        by = np.zeros(len(first_units), int) if subgroup is None else subgroup[first_units]
        for at in self.encoding.preconditioners.keys() & set(by.tolist()):
            own = slice(*np.searchsorted(by, [at, at + 1]))
            codes = None if slab.codes is None else slab.codes[own]
            self.encoding.preconditioners[at].apply(slab.numbers[own], codes)

    def allocate(self) -> Lines:
        """The lines that stay unused are never touched, and so take no memory."""
        arrays: dict[str, Any] = dict.fromkeys(Slab._fields)
        depths = arrays.copy()
        for name, (depth, line, dtype) in self.forms.items():
            # Spare codes stay 0, and a spool leaves out the lines that do.
            allocate = aligned_zeros if name == "codes" or self.spooled else aligned_empty
            arrays[name] = allocate((self.lengths[name], *line, self.geometry.rows), dtype)
            depths[name] = np.uint32(depth) if depth > 1 or name == "values" else None
        return Lines(Slab(**arrays), Slab(**depths), np.uint32(self.placement.layout.periods))
