"""Group effects in cross-sections.

A group's own level does not cancel between two waves, because its share of the sample changes. So
each group gets the same total weight in every period in which it is seen: the harmonic mean of its
totals. With two periods that is the weight which a regression with group effects gives it. Its mean
is then subtracted, so that its level does not reach the estimate through the covariates either.

Both steps stay within a cluster, so the influence function needs no change.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.design.columns.covariates import Covariate
from jidid.design.design import Design
from jidid.design.rows.batch import Batch
from jidid.errors import InputError, counted, show
from jidid.notes import Kind, Note
from jidid.reading.columns import Labels


@dataclass(frozen=True)
class Absorption:
    """A group has a line of its own in each subgroup and stratum."""

    design: Design
    groups: pd.Index
    line: Int[np.ndarray, "subgroups strata groups"]
    lines: pd.DataFrame  # each one's subgroup's position, and its "cohort" code and other labels
    weight: Float[np.ndarray, "lines periods"]
    means: Float[np.ndarray, "variables lines periods"]  # zero where there are no rows

    @classmethod
    def of(cls, totals: pd.DataFrame, design: Design) -> Absorption:
        """From every batch's `group_totals`."""
        group = Labels.of(totals["group"])
        levels = [design.levels.get(role, pd.Index([0])) for role in ("by", "strata")]
        by, stratum = (
            each.get_indexer(totals[n]) for each, n in zip(levels, ("by", "strata"), strict=True)
        )
        line = np.full((*map(len, levels), len(group.levels)), -1)
        places = Labels.of(np.ravel_multi_index((by, stratum, group.codes), line.shape))
        line.ravel()[places.levels] = np.arange(len(places.levels))
        _check_nested(totals, places.codes, design)

        shape = len(places.levels), len(design.periods)
        place = places.codes * shape[1] + np.searchsorted(design.periods, totals["period"])
        weight, *sums = (
            np.bincount(place, totals[name], np.prod(shape)).reshape(shape)
            for name in ("weight", *(name for name in totals if isinstance(name, int)))
        )
        first = np.unique(places.codes, return_index=True)[1]
        lines = totals.iloc[first].assign(by=by[first]).reset_index(drop=True)
        means = np.array(sums) / np.where(weight > 0, weight, 1.0)
        return cls(design, group.levels, line, lines, weight, means)

    def notes(self) -> list[list[Note]]:
        """For each subgroup. Periods that it lacks altogether are missed by none of its groups."""
        found = []
        for by in range(len(self.line)):
            own = (self.lines["by"] == by).to_numpy()
            seen = self.weight[own] > 0
            gappy = self.lines["group"][own][~seen[:, seen.any(0)].all(1)].nunique()
            text = (
                f"Of the groups in {show(self.design.names.absorb)}, {gappy:,} "
                f"{'has' if gappy == 1 else 'have'} no rows in some period. Such a group leaves "
                "the cells that need that period, and stays in the others."
            )
            found.append([Note(Kind.LEFT_OUT, text)] if gappy else [])
        return found

    def applied(self, batch: Batch, centred: Collection[int]) -> Batch:
        """With the new weights, and without the groups' means of the variables at `centred`."""
        design, labels, seen = self.design, batch.labels, self.weight > 0
        by, stratum = (design.codes(r, labels[r]) if r in labels else 0 for r in ("by", "strata"))
        line = self.line[by, stratum, labels["absorb"].recode(self.groups)]
        place = line * seen.shape[1] + design.codes("period", labels["period"])

        periods_seen = seen.sum(1)
        inverse = np.divide(1, self.weight, out=np.zeros(seen.shape), where=seen)
        harmonic_mean = periods_seen / inverse.sum(1)
        weight = (harmonic_mean[:, None] * inverse).take(place)
        if batch.weight is not None:
            weight *= batch.weight.values
        arrays = list(batch.variables.arrays)
        for at in centred:
            arrays[at] = arrays[at] - (self.means[at].sum(1) / periods_seen).take(line)

        waves = None if seen.all() else seen[line]
        if batch.cut is not None:
            episodes, periods = batch.cut.moves.episodes, design.periods
            within = (episodes.first[:, None] <= periods) & (periods <= episodes.last[:, None])
            if not within.all():
                waves = seen[line] & within[batch.cut.episode]
        return replace(
            batch,
            weight=Covariate("weight", (), weight, per_unit=True),
            variables=replace(batch.variables, arrays=arrays),
            # A group counts once towards its cohort's size, as a unit of a panel does.
            size_weight=None if seen.all() else weight * (seen.shape[1] / periods_seen).take(line),
            waves=waves,
        )


def _check_nested(totals: pd.DataFrame, line: Int[np.ndarray, " n"], design: Design) -> None:
    names = design.names
    position = design.cohort_of_code.reindex(totals["cohort"]).to_numpy()
    settled = design.cohorts[np.nan_to_num(position).astype(int)]
    cohort = pd.Series(np.where(np.isnan(position), totals["cohort"], settled))
    finer = f"Absorb groups that each lie in one, such as absorb=[{names.absorb!r}, {{!r}}]."
    for role, values in (
        ("instrument_by", totals.get("instrument_by")),
        ("cohort", cohort),
        ("cluster", totals.get("cluster")),
    ):
        if values is None:
            continue
        codes = pd.factorize(values)[0]
        other = np.zeros(line.max() + 1, np.intp)
        other[line] = np.arange(len(line))
        if not len(rows := np.flatnonzero(codes != codes[other[line]])):
            continue
        both = sorted([values.iloc[rows[0]], values.iloc[other[line[rows[0]]]]])
        group = f"The group {show(totals['group'].iloc[rows[0]])} in absorb={show(names.absorb)}"
        if role == "cohort":
            column = next(
                n for n in (names.cohort, names.instrument_by, names.unit) if n is not None
            )
            which = " and ".join(map(design.clock.name, both))
            raise InputError(f"{group} lies in two cohorts, {which}. {finer.format(column)}")
        column, which = getattr(names, role), " and ".join(map(show, both))
        if role == "instrument_by":
            raise InputError(
                f"{group} lies in two groups of instrument_by, {which}. {finer.format(column)}"
            )
        raise InputError(
            f"{group} lies in {counted(2, 'cluster')} of {show(column)}, {which}. Its rows share "
            "their estimated level, and so are not independent. Leave out cluster=, which makes "
            "each group a cluster, or name something coarser than the groups."
        )
