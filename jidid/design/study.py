"""The design stage: one reading of the rows, to check them and to agree on a design."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.choices import Folding, Names, Rules
from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import Joint
from jidid.design.columns.syntax import Computed
from jidid.design.columns.variables import components_of
from jidid.design.design import Design, agree
from jidid.design.rows.batch import Arranger, Batch
from jidid.design.rows.folds import Cards, draw_folds
from jidid.design.rows.outline import Outline
from jidid.design.rows.sample import WHOLE, Tally, missing
from jidid.design.timing.exposure import Exposure, uncertain_cohorts
from jidid.design.timing.start import absent_groups
from jidid.errors import InputError, listing, show
from jidid.estimands.estimand import Estimand
from jidid.notes import Kind, Note
from jidid.reading.clock import agreed_clock
from jidid.reading.columns import hashes, lookalikes, union
from jidid.reading.source import Source
from jidid.runtime.team import Team


@dataclass(frozen=True)
class Study:
    design: Design
    batches: Callable[[], Iterable[Batch]]
    ids: pd.Index  # of this process's units, dropped ones too, batch after batch
    clusters: pd.Index  # of this process; the units, unless a column names them
    folds: list[Int[np.ndarray, " units"]]  # for each split, if any are drawn
    dropped: list[Tally]
    notes: tuple[Note, ...]


def design_study(
    source: Source,
    names: Names,
    covariates: Covariates,
    estimand: Estimand,
    rules: Rules,
    folding: Folding,
    team: Team,
) -> Study:
    arranger = _arranger(source, names, covariates, estimand, team)

    def arranged(arranger: Arranger, task: str) -> Iterator[Batch]:
        return filter(None, map(arranger.arrange, source.tables(task)))

    held: list[Batch] = []
    outlines, ids, clusters, cards = [], [], [], []
    for batch in arranged(arranger, "Reading"):
        outlines.append(Outline.of(batch, arranger.clock, names))
        ids.append(batch.ids)
        clusters += [batch.labels["cluster"].levels] if "cluster" in batch.labels else []
        cards += [Cards.of(batch)] if folding.folds > 1 else []
        held += [] if source.streamed else [batch]
    if not outlines:
        reasons = listing(dict.fromkeys(tally.reason for tally in arranger.dropped))
        raise InputError(f"No row is usable ({reasons}). Fill those columns, or leave them out.")
    everyone = team.gather(outlines)
    listed = absent_groups(names.start, set().union(*team.gather(arranger.listed)), names.cohort)
    baseline = _baseline_advice(arranger)
    try:
        outlines = [outline for own in everyone for outline in own]
        design = agree(outlines, names, rules, len(names.outcomes) * len(components_of(estimand)))
    except InputError as error:
        raise InputError(" ".join(map(str, [*baseline, error]))) from None
    _check_counts(design, folding)
    units = ids[0].append(ids[1:]) if ids[1:] else ids[0]
    units = units.rename(names.unit if names.panel else "row")
    cluster_levels = union(clusters) if clusters else units
    if names.panel:
        _check_not_split(units, names.unit, team)
    if clusters:
        _check_not_split(cluster_levels, names.cluster, team)
    elif len({tuple(outline.digest for outline in own) for own in everyone}) < team.size:
        raise InputError(
            "Two processes were given the same rows, which would count twice. Give each its own "
            "part of the table."
        )

    if arranger.exposure is None:
        gaps, key = team.concatenate(arranger.gaps), names.unit
    else:
        gaps, key = [arranger.exposure.gaps()], names.instrument_by
    notes = [*source.notes, *covariates.notes, *dict.fromkeys(arranger.notes), *listed, *baseline]
    if isinstance(names.cluster, Joint) and names.cluster != names.unit:
        text = (
            f"Each combination of {' and '.join(map(show, names.cluster.parts))} is one cluster. "
            "This is not two-way clustering."
        )
        notes.append(Note(Kind.METHOD, text))
    labels = {names.unit: units} if names.panel else {}
    labels |= {names.cluster: cluster_levels} if clusters else {}
    labels |= {names.instrument_by: arranger.exposure.keys} if arranger.exposure else {}
    labels |= {
        getattr(names, role): design.levels[role] for role in design.levels if role != "cohort"
    }
    for term in dict.fromkeys(design.terms):
        own = [
            c[len(term) + 1 : -1]
            for c, t in zip(design.columns, design.terms, strict=True)
            if t == term
        ]
        labels[term] = pd.Index(own)
    notes += [note for column, levels in labels.items() for note in lookalikes(column, levels)]
    notes = list(dict.fromkeys(team.concatenate(notes)))
    return Study(
        design,
        lambda: (
            held or arranged(replace(arranger, dropped=[], gaps=[], notes=[], rows=0), "Tiling")
        ),
        units,
        cluster_levels,
        draw_folds(cards, design, folding) if cards else [],
        arranger.dropped,
        (*notes, *uncertain_cohorts(gaps, design.periods, key), *design.notes),
    )


def _arranger(
    source: Source, names: Names, covariates: Covariates, estimand: Estimand, team: Team
) -> Arranger:
    whole = not source.streamed and team.size == 1
    arranger = Arranger(names, estimand, covariates, agreed_clock(source, names.time, team), whole)
    if (key := names.instrument_by) is not None:
        own = Exposure.merged(arranger.exposure_of(t, key) for t in source.tables("Cohorts"))
        arranger.exposure = Exposure.merged(team.gather(own))
        arranger.exposure.check(arranger.clock, names.instrument, key)
    return arranger


def _baseline_advice(arranger: Arranger) -> list[Note]:
    """A covariate that most of a panel's rows lack was probably recorded once for each unit."""
    unit, notes = arranger.names.unit, []
    whole = [tally for tally in arranger.dropped if tally.subgroup is WHOLE]
    for name in arranger.covariates.columns if unit is not None else ():
        rows = sum(tally.rows for tally in whole if tally.reason == missing(name))
        if 2 * rows >= arranger.rows and not isinstance(name, Computed):
            text = (
                f"The covariate {show(name)} is missing in {rows / arranger.rows:.0%} of the rows, "
                "which are dropped."
            )
            advice = (
                "If it was recorded once, copy it to each unit's other rows: "
                f"data[{name!r}] = data.groupby({unit!r})[{name!r}].transform('first')."
            )
            notes.append(Note(Kind.DROPPED_ROWS, text, advice))
    return notes


def _check_counts(design: Design, folding: Folding) -> None:
    column = design.names.folds
    folds = folding.folds if column is None else len(design.levels["folds"])
    if folds > 100 or (column is not None and folds < 2):
        raise InputError(f"folds={show(column or folds)} gives {folds:,} folds. Use 2 to 100.")
    if len(design.levels.get("strata", [0])) > 100:
        raise InputError(f"{show(design.names.strata)} has over 100 strata. Group them.")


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
