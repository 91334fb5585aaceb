"""Give each unit of a batch its group, or a reason to drop it."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jidid.design import folds
from jidid.design.batch import Batch
from jidid.design.cells import last_clean_period
from jidid.design.design import Design
from jidid.design.layout import Layout, Scattered, widened
from jidid.design.sample import IN_NO_CELL, USED, Tally
from jidid.errors import InputError, show
from jidid.options import Options
from jidid.reading.columns import Labels
from jidid.tiles.tiles import Groups, Placement


class Placer:
    def __init__(
        self, design: Design, options: Options, clusters: pd.Index, tickets: list[folds.Tickets]
    ) -> None:
        self.design, self.options, self.clusters = design, options, clusters
        self.levels = design.levels | {"period": pd.Index(design.periods)}
        sizes = {role: len(levels) for role, levels in self.levels.items()}
        sizes |= {"cohort": len(design.cohorts)} | ({"period": 1} if options.panel else {})
        sizes.setdefault("folds", options.fold_count)
        if sizes["folds"] > 100 or (options.fold_column is not None and sizes["folds"] < 2):
            raise InputError(
                f"folds={show(options.folds)} gives {sizes['folds']:,} folds. Use 2 to 100."
            )
        if sizes.get("strata", 1) > 100:
            raise InputError(f"{show(options.estimand.strata)} has over 100 strata. Group them.")
        self.shape = tuple(sizes.get(role, 1) for role in Groups._fields)
        self.tallies: list[Tally] = []
        self._placed = 0
        self._folds = [self._deal(tickets, split) for split in range(options.repeats) if tickets]

    def place(self, batch: Batch) -> list[Placement]:
        """One placement for each split into folds."""
        layout, periods = batch.layout, self.design.periods
        if self.options.panel:
            layout = widened(layout, np.searchsorted(periods, batch.periods), len(periods))
        codes = {
            role: self._codes(role, labels)
            for role, labels in batch.labels.items()
            if role in Groups._fields
        }
        keep = self._account(batch, layout, codes)
        if self.options.unbalanced == "complete" and isinstance(layout, Scattered):
            layout = replace(layout, seen=None)
        kept = None if keep.all() else np.flatnonzero(keep)
        cluster = batch.labels["cluster"].recode(self.clusters) if len(self.clusters) else None
        key, first = self._key(codes), self._placed
        self._placed += layout.units
        keys = [key + fold[first : self._placed] for fold in self._folds] or [key]
        return [Placement(layout, kept, key, cluster, first) for key in keys]

    def _codes(self, role: str, labels: Labels) -> Int[np.ndarray, " units"]:
        codes = labels.recode(self.levels[role])
        return self.design.cohort_of_code.to_numpy()[codes] if role == "cohort" else codes

    def _key(self, codes: dict[str, np.ndarray]) -> Int[np.ndarray, " units"]:
        strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        return reduce(np.add, (codes[role] * strides[Groups._fields.index(role)] for role in codes))

    def _deal(self, tickets: list[folds.Tickets], split: int) -> Int[np.ndarray, " units"]:
        codes = {
            role: np.concatenate([self._codes(role, batch.strata[role]) for batch in tickets])
            for role in tickets[0].strata
        }
        name = tickets[0].name.append([batch.name for batch in tickets[1:]])
        by = codes.pop("by", np.zeros(len(name), np.int8))
        count, seed = self.options.fold_count, (self.options.seed, split)
        return folds.deal(name, by, self._key(codes), count, seed, clustered=len(self.clusters) > 0)

    def _account(
        self, batch: Batch, layout: Layout, codes: dict[str, np.ndarray]
    ) -> Bool[np.ndarray, " units"]:
        """Tally the batch's rows, and say which units go into tiles."""
        design = self.design
        clean = last_clean_period(design.cohorts, design.periods, self.options.anticipation)
        keep = (clean >= 0)[codes["cohort"]]
        lines = {"cohort has no base period": ~keep}
        if self.options.unbalanced == "complete" and layout.seen is not None:
            lines["not seen in every period"] = keep & ~layout.seen.all(1)
            keep = keep & layout.seen.all(1)
        in_a_cell = self._in_a_cell(layout, codes)
        lines |= {IN_NO_CELL: keep & ~in_a_cell, USED: keep & in_a_cell}
        for reason, units in lines.items():
            if count := int(np.count_nonzero(units)):
                chosen = slice(None) if count == len(units) else units
                seen = layout.seen
                rows = count * layout.periods if seen is None else np.count_nonzero(seen[chosen])
                labels = batch.labels
                clusters = labels["cluster"][chosen].present() if "cluster" in labels else None
                if self.options.unbalanced == "pooled":
                    count = len(labels["unit"][chosen].present())
                cohorts = labels["cohort"][chosen].present()
                self.tallies.append(Tally(reason, int(rows), count, clusters, cohorts))
        return keep

    def _in_a_cell(self, layout: Layout, codes: dict[str, np.ndarray]) -> Bool[np.ndarray, " n"]:
        cells, (subgroups, cohorts, *_) = self.design.cells, self.shape
        cell, cohort = np.nonzero(cells.controls | (cells.cohort[:, None] == np.arange(cohorts)))
        owner, time, base = cells.by[cell] * cohorts + cohort, cells.time[cell], cells.base[cell]
        own = codes["cohort"] + codes["by"] * cohorts if "by" in codes else codes["cohort"]
        needed = np.zeros((subgroups * cohorts, len(self.design.periods)), bool)
        needed[owner, time] = needed[owner, base] = True
        if not self.options.panel:
            return needed[own, codes["period"]]
        found = np.take(needed.any(1), own)
        if layout.seen is not None:
            gappy = np.flatnonzero(found & ~layout.seen.all(1))
            for value in np.unique(own[gappy]):
                units = gappy[own[gappy] == value]
                paired = np.zeros((layout.periods,) * 2, np.float32)
                paired[time[owner == value], base[owner == value]] = 1
                seen = layout.seen[units]
                found[units] = ((seen @ paired) * seen).any(1)
        return found
