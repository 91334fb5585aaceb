"""From a table to a study: two passes over its batches, to agree on a design and then to tile."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from jidid.design import folds
from jidid.design.admission import Placer
from jidid.design.batch import Batch, Reader
from jidid.design.covariates import Covariates
from jidid.design.design import Design, Survey, agree
from jidid.design.exposure import Exposure, uncertain_cohorts
from jidid.design.sample import account, sample_notes
from jidid.errors import InputError, listing, show
from jidid.options import Options
from jidid.reading.clock import Clock
from jidid.reading.columns import hashes, union
from jidid.reading.source import Source, Supply, named_columns
from jidid.runtime.team import Team
from jidid.tiles.tiles import Geometry, Groups, Tiles, Written, write_tiles


@dataclass(frozen=True)
class Study:
    design: Design
    splits: list[Tiles]  # one tiling for each split into folds
    ids: pd.Index  # of this process's units, dropped ones too, in the order of `Members.unit`
    clusters: pd.Index  # of this process, in the order of `Members.cluster`
    sample: pd.DataFrame
    notes: tuple[str, ...]


def prepare(
    supply: Supply,
    options: Options,
    team: Team,
    geometry: Callable[[int, int], Geometry],
    folder: Path | None,
) -> Study:
    """`geometry` gives the tiles' size for a number of groups and of covariate columns."""
    covariates = Covariates.parse(options.covariates, supply.columns)
    source = supply.select(named_columns(options, covariates, supply.columns), options.unit)
    reader = _reader(source, options, covariates, team)

    def read(reader: Reader, task: str) -> Iterator[Batch]:
        return filter(None, map(reader.read, source.parts(task)))

    held: list[Batch] = []
    surveys, ids, clusters, tickets = [], [], [], []
    for batch in read(reader, "Reading"):
        surveys.append(Survey.of(batch, reader.clock))
        ids.append(batch.ids)
        clusters += [batch.labels["cluster"].levels] if "cluster" in batch.labels else []
        tickets += [folds.tickets(batch)] if options.fold_count > 1 else []
        held += [] if source.streamed else [batch]
    if not surveys:
        reasons = listing(dict.fromkeys(tally.reason for tally in reader.dropped))
        raise InputError(f"No row is usable ({reasons}). Fill those columns, or leave them out.")
    design = agree([survey for part in team.gather(surveys) for survey in part], options)
    units, cluster_levels = ids[0].append(ids[1:]) if ids[1:] else ids[0], union(clusters)
    if options.unit is not None and options.panel:
        _check_not_split(units, options.unit, team)
    if clusters:
        _check_not_split(cluster_levels, options.cluster_column, team)

    placer = Placer(design, options, cluster_levels, tickets)
    size = geometry(int(np.prod(placer.shape[1:])), len(design.columns))
    written: list[list[Written]] = [[] for _ in range(options.repeats)]
    for batch in held or read(replace(reader, dropped=[], gaps=[], rows=0), "Tiling"):
        for slabs, placement in zip(written, placer.place(batch), strict=True):
            slabs += write_tiles(batch, placement, design, size, folder)

    tallies = [tally for part in team.gather(reader.dropped + placer.tallies) for tally in part]
    sample = account(tallies, design.cohort_of_code)
    if reader.exposure is None:
        gaps, key = [gap for part in team.gather(reader.gaps) for gap in part], options.unit
    else:
        gaps, key = [reader.exposure.gaps()], options.instrument_by
    notes = [*source.notes, *dict.fromkeys(reader.notes)]
    notes += sample_notes(sample, options.panel) + uncertain_cohorts(gaps, design.periods, key)
    splits = [_assemble(slabs, placer.shape, team) for slabs in written]
    units = units.rename(options.unit if options.panel else "row")
    named = cluster_levels if clusters else units
    return Study(design, splits, units, named, sample, (*notes, *design.notes))


def _reader(source: Source, options: Options, covariates: Covariates, team: Team) -> Reader:
    first = next(iter(source.parts(None)), None)
    if first is None or not len(first[options.time]):
        raise InputError("The table is empty. Pass one with a row for each unit and period.")
    whole = not source.streamed and team.size == 1
    reader = Reader(options, covariates, Clock.of(first[options.time]), whole)
    if options.instrument_by is not None:
        key = options.instrument_by
        own = Exposure.merged([reader.exposure_of(part, key) for part in source.parts("Cohorts")])
        reader.exposure = Exposure.merged(team.gather(own))
        reader.exposure.check(reader.clock, options.instrument, key)
    return reader


def _check_not_split(labels: pd.Index, column: object, team: Team) -> None:
    if team.size == 1:
        return
    # Numbers in disjoint ranges, the usual way to divide a register, need not travel.
    numeric = pd.api.types.is_numeric_dtype(labels)
    ranges = team.gather((labels.min(), labels.max()) if numeric else (-np.inf, np.inf))
    if (np.diff(np.ravel(sorted(ranges)))[1::2] > 0).all():
        return
    own = hashes(labels)
    others = [part for rank, part in enumerate(team.gather(own)) if rank != team.rank]
    shared = np.isin(own, np.concatenate(others))
    if shared.any():
        raise InputError(
            f"{show(labels[shared.argmax()])} in column {show(column)} has rows in more than one "
            "process. Divide the table so that each unit and cluster is whole in one process."
        )


def _assemble(written: list[Written], shape: tuple[int, ...], team: Team) -> Tiles:
    def joined(arrays: list[np.ndarray], *tail: int) -> np.ndarray:
        return np.concatenate([np.zeros((0, *tail), np.int64), *arrays])

    key = joined([part.key for part in written])
    complete = all(part.slab.seen is None for part in written)
    keys, balanced = zip(*team.gather((np.unique(key), complete)), strict=True)
    groups = np.unique(np.concatenate(keys))
    return Tiles(
        slabs=[part.slab for part in written],
        members=[part.members for part in written],
        slab=joined([np.full(len(part.key), at) for at, part in enumerate(written)]),
        position=joined([np.arange(len(part.key)) for part in written]),
        group=np.searchsorted(groups, key),
        size=joined([part.size for part in written]),
        cluster_range=joined([part.cluster_range for part in written], 2),
        groups=Groups(*np.unravel_index(groups, shape)),
        balanced=all(balanced),
    )
