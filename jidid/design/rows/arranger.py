"""From tables to batches: each unit's rows are checked, and put in order."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.design.choices import Names
from jidid.design.columns.covariates import Covariate, Covariates
from jidid.design.columns.variables import derive
from jidid.design.moves.cutting import cut, level_term
from jidid.design.moves.episodes import Moves
from jidid.design.moves.instrument import Instrument
from jidid.design.rows import layout as layouts
from jidid.design.rows.batch import Batch
from jidid.design.rows.cleaning import clean, tally_rows
from jidid.design.rows.groups import group_role
from jidid.design.rows.sample import UNNEEDED, Tally
from jidid.design.timing.exposure import Exposure
from jidid.design.timing.start import start_ticks
from jidid.errors import InputError, show
from jidid.estimands.estimand import Estimand
from jidid.notes import Kind, Note
from jidid.reading.clock import ZERO_ONE_ADVICE, Clock, Ticks
from jidid.reading.columns import Labels, Table, by_value_labels, is_numeric, numbers
from jidid.runtime.threads import in_threads, side_by_side, threads_for


@dataclass
class Arranger:
    """Turns tables into batches, and keeps what was dropped on the way."""

    names: Names
    estimand: Estimand
    covariates: Covariates
    clock: Clock
    whole: bool  # whether one batch is the whole study
    exposure: Exposure | None = None  # of the groups in `instrument_by`
    instrument: Instrument | None = None  # unless it is the paper's kind
    signed: bool = False  # whether moves up and down are one cohort, with signed doses
    dropped: list[Tally] = field(default_factory=list)
    gaps: list[pd.Series] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    listed: set[Any] = field(default_factory=set)  # each group in `start`, with a value it matched
    rows: int = 0

    def arrange(self, supplied: Table) -> Batch | None:
        names, start = self.names, self.rows
        self.rows += len(supplied[names.time])
        self._check_blanks(supplied)
        # A row that is dropped for another reason still tells what the instrument did.
        exposure, moves = self.exposure, None
        if self.instrument is not None:
            moves = self.instrument.moves_of(supplied)
            exposure = Exposure(moves.keys, moves.first_move, moves.first_move)
        elif exposure is None and names.instrument is not None:
            exposure = self.exposure_of(supplied, names.unit)
            exposure.check()
            self.gaps.append(exposure.gaps())
        cohorts_of = partial(self._known_cohorts, supplied, exposure)
        table, kept, dropped = clean(self._with_value_labels(supplied), names, cohorts_of)
        self.dropped += dropped
        time = self.clock.ticks(table[names.time])
        if not len(time):
            return None
        if self.clock.kind != "number" and np.isnan(time).any():
            raise self.clock.mismatch(table[names.time][np.isnan(time)])

        layout: layouts.Layout = layouts.Rectangular(len(time), 1)
        expand = partial(self.covariates.expand, table, whole=self.whole)
        if names.unit is None:
            features = expand()
        else:
            arrange = partial(layouts.arrange, table[names.unit], time, self.clock, names.time)
            (layout, ids, periods), features = side_by_side(arrange, expand, rows=len(time))
        labels = self._labels(exposure, table, layout)
        if not names.panel:
            if names.unit is not None:
                labels["unit"] = Labels(np.arange(len(ids)), ids)
                labels = {role: units[layout.unit_of_rows()] for role, units in labels.items()}
            labels["period"] = layouts.period_labels(time, names.time)
            layout, periods = layouts.Rectangular(len(time), 1), labels["period"].levels.to_numpy()
            ids = pd.RangeIndex(start, self.rows) if kept is None else pd.Index(start + kept)

        if names.weights is not None:
            features.append(Covariate(str(names.weights), (), numbers(table[names.weights])))
        features = list(in_threads(lambda c: c.condensed(layout), features, threads_for(len(time))))
        weight = None if names.weights is None else features.pop()
        batch = Batch(
            layout,
            ids,
            periods,
            labels,
            weight,
            derive(table, names, self.estimand),
            features,
            _size_weight(labels["unit"], weight) if "unit" in labels else None,
        )
        if moves is None:
            return batch
        if (episodes := self._episodes(batch, moves, table)).layout.units:
            return episodes
        rows = np.arange(len(time))
        cohorts = self._known_cohorts(table, exposure, rows)
        self.dropped += tally_rows(UNNEEDED, table, rows, names, cohorts)
        return None

    def _labels(
        self, exposure: Exposure | None, table: Table, layout: layouts.Layout
    ) -> dict[str, Labels]:
        """Each unit's cohort, and its value in every other column that must be constant in it."""
        named, roles = self.names.by_role(), ["cluster", "by", "strata", "folds", "absorb"]
        if self.instrument is not None or group_role(self.names) == "instrument_by":
            roles.append("instrument_by")
        role_of = {named[role]: role for role in roles[::-1] if role in named}
        jobs = [
            partial(self._constant, role, table[n], table, layout) for n, role in role_of.items()
        ]
        cohort, *others = side_by_side(
            partial(self._cohorts, exposure, table, layout), *jobs, rows=len(table[self.names.time])
        )
        of_column = dict(zip(role_of, others, strict=True))
        return {"cohort": cohort} | {r: of_column[named[r]] for r in roles if r in named}

    def _episodes(self, batch: Batch, moves: Moves, table: Table) -> Batch:
        """Those who move are compared with others whose instrument began at the same level."""
        assert self.instrument is not None
        name, units = self.names.instrument, Labels(np.arange(len(batch.ids)), batch.ids)
        key = batch.labels.get("instrument_by", units).recode(moves.keys)
        batch = cut(batch, moves, key, signed=self.signed)
        assert batch.cut is not None
        level, covariates = moves.episodes.level[batch.cut.episode], batch.covariates
        # A panel's covariates are the base period's already.
        if name in self.covariates.columns and not self.names.panel and len(level):
            rows = {
                n: column.iloc[batch.cut.owner].reset_index(drop=True)
                for n, column in table.items()
            }
            rows[name] = pd.Series(level, name=name)
            expanded = self.covariates.expand(rows, whole=self.whole)
            covariates = [replace(each, per_unit=True) for each in expanded]
        # Other terms in the instrument need not span its level. If they do, it is dropped later.
        wanted = self.instrument.level_varies and not self.signed and self.estimand.nuisances()
        if wanted and not self.covariates.has_alone(name):
            term = level_term(name)
            covariates = [*covariates, Covariate(term, (term,), level, per_unit=True)]
        return replace(batch, covariates=covariates)

    def _check_blanks(self, table: Table) -> None:
        """A blank cohort means never exposed, and so must really have been blank."""
        if self.names.cohort is None or self.names.start is not None:
            return
        column = table[self.names.cohort]
        if (error := column.attrs.get("errors")) is None or not column.isna().any():
            return
        if error:
            raise InputError(
                f"The cohort column {show(column.name)} holds the spreadsheet error {error}. Mend "
                "those cells, or write 0 in them if they are never exposed."
            )
        text = (
            f"In this format an error cell, such as #REF!, reads as blank, and a blank in "
            f"{show(column.name)} means never exposed."
        )
        self.notes.append(Note(Kind.READING, text, "Save it as .xlsx to have that checked."))

    def _with_value_labels(self, table: Table) -> Table:
        """A Stata or SPSS covariate or subgroup whose every value has a label is a category."""
        labelled, numeric = dict(table), self.names.by_role() | {"by": None}
        for name in dict.fromkeys([*self.covariates.bare_columns, self.names.by]):
            if name != self.names.by and (doubt := table[name].attrs.get("untyped")):
                text = f"The covariate {show(name)} {doubt} and is taken as a number."
                self.notes.append(Note(Kind.READING, text, f"For a category, write C({name})."))
            if name is None or name in numeric.values():
                continue
            if (category := by_value_labels(table[name])) is not None:
                labelled[name] = category
                if name != self.names.by and table[name].nunique() > 2:
                    sign = "leading zeros" if table[name].attrs.get("padded") else "value labels"
                    text = f"The covariate {show(name)} has {sign}, and is taken as a category."
                    self.notes.append(Note(Kind.READING, text))
        return labelled

    @property
    def _exposure_key(self) -> Any:
        """The column at which the instrument is assigned."""
        by = self.names.instrument_by
        return self.names.unit if by is None else by

    def _cohort_ticks(self, column: pd.Series) -> np.ndarray:
        """A missing cohort is never exposed."""
        if self.names.start is not None:
            ticks, found = start_ticks(column, self.names.start, self.clock)
            self.listed |= found
            return ticks
        ticks = self.clock.ticks(column)
        return np.where(np.isnan(ticks), np.inf, ticks) if ticks.dtype.kind == "f" else ticks

    def _known_cohorts(self, table: Table, exposure: Exposure | None, rows: np.ndarray) -> Ticks:
        """The cohorts of some rows that are about to be dropped; NaN where there is no telling."""
        if exposure is None:
            return self._cohort_ticks(table[self.names.cohort].iloc[rows]).astype(float)
        keys = Labels.of(table[self._exposure_key].iloc[rows])
        first_on = np.append(exposure.first_on, np.nan)[exposure.keys.get_indexer(keys.levels)]
        return np.append(first_on, np.nan)[keys.codes]

    def _cohorts(self, exposure: Exposure | None, table: Table, layout: layouts.Layout) -> Labels:
        if exposure is None:
            column = table[self.names.cohort]
            ticks, start = self._cohort_ticks(column), self.names.start
            if start is not None:
                dates = list(start.values()) if isinstance(start, Mapping) else [start]
            self.notes += self.clock.remarks(
                column if start is None else pd.Series(dates, name="start")
            )
        else:
            column = table[self._exposure_key]
            ticks = exposure.cohorts(column)
        labels = Labels.of(self._by_unit("cohort", column, ticks, table, layout))
        return Labels(labels.codes, labels.levels.astype(float))

    def exposure_of(self, table: Table, key: Any) -> Exposure:
        time = self.clock.ticks(table[self.names.time])
        return Exposure.of(table[key], time, table[self.names.instrument])

    def _constant(
        self, role: str, column: pd.Series, table: Table, layout: layouts.Layout
    ) -> Labels:
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iufb":
            return Labels.of(self._by_unit(role, column, column.to_numpy(), table, layout))
        labels = Labels.of(column)
        return Labels(self._by_unit(role, column, labels.codes, table, layout), labels.levels)

    def _by_unit(
        self, role: str, column: pd.Series, values: np.ndarray, table: Table, layout: layouts.Layout
    ) -> np.ndarray:
        if (by_unit := layout.constant(values)) is not None:
            return by_unit
        row = layout.changes(values)
        assert row is not None
        first = layout.first_rows()[layout.unit_of_rows()[row]]
        fix = "its first exposed period" if role == "cohort" else "one value, say its first,"
        switches = role == "cohort" and is_numeric(column) and column.isin([0, 1]).all()
        raise InputError(
            f"The {role} column {show(column.name)} changes within unit "
            f"{show(table[self.names.unit].iloc[row])}, from {show(column.iloc[first])} to "
            f"{show(column.iloc[row])}. "
            + (ZERO_ONE_ADVICE if switches else f"Give each unit {fix} in all of its rows.")
        )


def _size_weight(unit: Labels, weight: Covariate | None) -> Float[np.ndarray, " rows"]:
    """A row's weight over the number of periods in which its unit is seen.

    A unit's rows then add up to its mean weight, so a cohort's size counts units and not rows.
    """
    periods_seen = np.bincount(unit.codes)[unit.codes]
    return (1.0 if weight is None else weight.values) / periods_seen
