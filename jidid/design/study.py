"""The design stage: one reading of the rows, to check them and to agree on a design."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jidid.design.choices import Folding, Names, Rules
from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import Joint
from jidid.design.columns.syntax import Computed
from jidid.design.design import Design, agree
from jidid.design.moves.instrument import read_instrument
from jidid.design.rows.absorption import Absorption
from jidid.design.rows.arranger import Arranger
from jidid.design.rows.batch import Batch
from jidid.design.rows.folds import Cards, draw_folds
from jidid.design.rows.groups import group_role, group_totals, shifting_shares
from jidid.design.rows.outline import Outline
from jidid.design.rows.sample import WHOLE, Tally, missing
from jidid.design.timing.exposure import Exposure, OtherKind, uncertain_cohorts
from jidid.design.timing.start import absent_groups
from jidid.errors import SEE_DESIGNS, InputError, listing, show
from jidid.estimands.components import components_of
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
    absorption: Absorption | None

    def absorbed(self, centred: Collection[int]) -> Study:
        """With any group effects taken out of the weights, and of the variables at `centred`."""
        if (absorption := self.absorption) is None:
            return self
        return replace(
            self, batches=lambda: (absorption.applied(b, centred) for b in self.batches())
        )


def design_study(
    source: Source,
    names: Names,
    covariates: Covariates,
    estimand: Estimand,
    rules: Rules,
    folding: Folding,
    team: Team,
) -> Study:
    whole, clock = not source.streamed and team.size == 1, agreed_clock(source, names.time, team)
    arranger = Arranger(names, estimand, covariates, clock, whole)
    reading = None
    if rules.control != "dose":
        reading = _read_as_the_papers_design(source, arranger, folding, team)
    if reading is None:
        names = _with_groups_absorbed(names)
        instrument = read_instrument(source, names, rules, clock, team)
        signed = rules.control == "dose"
        arranger = Arranger(names, estimand, covariates, clock, whole, None, instrument, signed)
        reading = _read(source, arranger, folding)
    if not reading.outlines:
        raise _no_usable_row(arranger)

    everyone = team.gather(reading.outlines)
    listed = absent_groups(names.start, set().union(*team.gather(arranger.listed)), names.cohort)
    baseline = _baseline_advice(arranger)
    try:
        outlines = [outline for own in everyone for outline in own]
        design = agree(outlines, names, rules, len(names.outcomes) * len(components_of(estimand)))
    except InputError as error:
        raise InputError(" ".join(map(str, [*baseline, error]))) from None
    _check_counts(design, folding)
    design, absorption = _with_groups(design, team.concatenate(reading.groups))

    units = reading.ids[0].append(reading.ids[1:]) if reading.ids[1:] else reading.ids[0]
    units = units.rename(names.unit if names.panel else "row")
    clusters = union(reading.clusters) if reading.clusters else units
    if names.panel:
        check_not_split(units, names.unit, team)
    if reading.clusters:
        check_not_split(clusters, names.cluster, team)
    elif len({tuple(outline.digest for outline in own) for own in everyone}) < team.size:
        raise InputError(
            "Two processes were given the same rows, which would count twice. Give each its own "
            "part of the table."
        )

    if arranger.exposure is None:
        gaps, key = team.concatenate(arranger.gaps), names.unit
    else:
        gaps, key = [arranger.exposure.gaps()], names.instrument_by
    labels = {names.unit: units} if names.panel else {}
    labels |= {names.cluster: clusters} if reading.clusters else {}
    labels |= {names.instrument_by: arranger.exposure.keys} if arranger.exposure else {}
    labels |= {names.absorb: absorption.groups} if absorption else {}
    notes = [*source.notes, *covariates.notes, *dict.fromkeys(arranger.notes), *listed, *baseline]
    notes += _on_the_level_of_clusters(design)
    notes = list(dict.fromkeys(team.concatenate([*notes, *_on_labels(design, labels)])))

    def batches() -> Iterable[Batch]:
        afresh = replace(arranger, dropped=[], gaps=[], notes=[], rows=0)
        return reading.held or filter(None, map(afresh.arrange, source.tables("Tiling")))

    return Study(
        design,
        batches,
        units,
        clusters,
        draw_folds(reading.cards, design, folding) if reading.cards else [],
        arranger.dropped,
        (*notes, *uncertain_cohorts(gaps, design.periods, key), *design.notes),
        absorption,
    )


@dataclass
class _Reading:
    """What the first reading keeps of each batch."""

    outlines: list[Outline] = field(default_factory=list)
    ids: list[pd.Index] = field(default_factory=list)
    clusters: list[pd.Index] = field(default_factory=list)
    cards: list[Cards] = field(default_factory=list)
    groups: list[pd.DataFrame | None] = field(default_factory=list)
    held: list[Batch] = field(default_factory=list)  # unless they are streamed


def _read(source: Source, arranger: Arranger, folding: Folding) -> _Reading:
    reading, names = _Reading(), arranger.names
    for batch in filter(None, map(arranger.arrange, source.tables("Reading"))):
        reading.outlines.append(Outline.of(batch, arranger.clock, names))
        units = batch.uncut
        reading.ids.append(units.ids)
        if "cluster" in units.labels:
            reading.clusters.append(units.labels["cluster"].levels)
        if folding.folds > 1:
            reading.cards.append(Cards.of(units))
        if (role := group_role(names)) is not None:
            reading.groups.append(group_totals(units, role))
        if not source.streamed:
            reading.held.append(batch)
    return reading


def _read_as_the_papers_design(
    source: Source, arranger: Arranger, folding: Folding, team: Team
) -> _Reading | None:
    """None if the instrument turns out to be of another kind, in any process."""
    if (key := arranger.names.instrument_by) is not None:
        exposure = None
        with suppress(OtherKind):
            exposure = Exposure.merged(
                arranger.exposure_of(t, key) for t in source.tables("Cohorts")
            )
        everyone = list(filter(None, team.gather(exposure)))
        if len(everyone) < team.size:
            return None
        arranger.exposure = Exposure.merged(everyone)
    reading = None
    with suppress(OtherKind):
        if arranger.exposure is not None:
            arranger.exposure.check()
        reading = _read(source, arranger, folding)
    return reading if all(team.gather(reading is not None)) else None


def _with_groups_absorbed(names: Names) -> Names:
    """Moves leave each cell other groups, so in cross-sections the groups' levels must cancel."""
    if names.panel:
        return names
    if names.unit is not None:
        raise InputError(
            "unbalanced='pooled' lets units' own levels into the estimate, and with an "
            "instrument that is a dose or moves again, each cell has other units. Leave it out: "
            f"each cell then takes the units that are seen in both of its periods. {SEE_DESIGNS}"
        )
    absorb = names.instrument_by if names.absorb is None else names.absorb
    return names._replace(absorb=absorb, cluster=absorb if names.cluster is None else names.cluster)


def _with_groups(
    design: Design, totals: list[pd.DataFrame | None]
) -> tuple[Design, Absorption | None]:
    """With the notes on a cross-section's groups, which are either absorbed or watched."""
    role, absorption = group_role(design.names), None
    if role is None or any(each is None for each in totals):
        return design, None
    table = pd.concat(totals, ignore_index=True)
    if role == "absorb":
        absorption = Absorption.of(table, design)
        notes = absorption.notes()
    else:
        subgroups = design.levels.get("by", pd.Index([0]))
        notes = shifting_shares(table, getattr(design.names, role), subgroups)
    every = [(*old, *new) for old, new in zip(design.subgroup_notes, notes, strict=True)]
    return replace(design, subgroup_notes=every), absorption


def _on_labels(design: Design, labels: dict[Any, pd.Index]) -> Iterator[Note]:
    """`labels` has the levels of the columns that the design does not."""
    names = design.names
    if isinstance(names.cluster, Joint) and names.cluster not in (names.unit, names.absorb):
        text = (
            f"Each combination of {' and '.join(map(show, names.cluster.parts))} is one cluster. "
            "This is not two-way clustering."
        )
        yield Note(Kind.METHOD, text)
    labels = labels | {
        getattr(names, r): each for r, each in design.levels.items() if r != "cohort"
    }
    for term in dict.fromkeys(design.terms):
        columns = (c for c, t in zip(design.columns, design.terms, strict=True) if t == term)
        labels[term] = pd.Index([column[len(term) + 1 : -1] for column in columns])
    for column, levels in labels.items():
        yield from lookalikes(column, levels)


def _on_the_level_of_clusters(design: Design) -> list[Note]:
    """Errors should be clustered where exposure is assigned (Abadie and others 2023)."""
    names = design.names
    cluster = names.unit if names.cluster is None else names.cluster
    by_default = names.cluster in (None, names.absorb) and (design.by_moves or names.absorb)
    if not by_default or names.instrument_by in (None, cluster):
        return []
    text = (
        f"The instrument is set for each {show(names.instrument_by)}, but the standard errors take "
        f"each {show(cluster)} to be independent. They are too small if those share shocks."
    )
    return [Note(Kind.METHOD, text, f"Name cluster={names.instrument_by!r}.")]


def _no_usable_row(arranger: Arranger) -> InputError:
    names, reasons = arranger.names, dict.fromkeys(tally.reason for tally in arranger.dropped)
    advice = "Fill in the missing values, or leave those columns out of the call."
    if {missing(names.outcome), missing(names.treatment)} <= reasons.keys():
        advice = (
            "If the outcome and the treatment come from different samples, pass the rows with "
            "the treatment as treatment_data=, from which the first stage is then estimated. "
            f"{SEE_DESIGNS}"
        )
    return InputError(f"No row is usable ({listing(reasons)}). {advice}")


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


def check_not_split(labels: pd.Index, column: object, team: Team) -> None:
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
