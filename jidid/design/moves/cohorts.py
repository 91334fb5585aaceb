"""The cohorts of episodes: one for each period and direction, with the periods that each spans."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jidid.design.rows.batch import Batch
from jidid.reading.clock import Ticks
from jidid.reading.columns import distinct_rows


def kinds_of_episode(batch: Batch) -> pd.DataFrame:
    """The distinct subgroups, cohorts, directions and spans among a cut batch's episodes."""
    assert batch.cut is not None
    moves, by = batch.cut.moves, batch.labels.get("by")
    episodes = moves.episodes
    spans = [np.searchsorted(moves.periods, end) for end in (episodes.first, episodes.last)]
    codes = [batch.labels["cohort"].codes, batch.cut.down, *(s[batch.cut.episode] for s in spans)]
    rows = distinct_rows(codes if by is None else [*codes, by.codes])
    episode = batch.cut.episode[rows]
    columns = {name: getattr(episodes, name)[episode] for name in ("cohort", "first", "last")}
    subgroup = 0 if by is None else by.levels[by.codes[rows]]
    return pd.DataFrame(columns | {"down": batch.cut.down[rows], "by": subgroup})


class Directed(NamedTuple):
    """If anything moves down, each period has two cohorts: the one that moves up comes first."""

    cohorts: Ticks
    down: Bool[np.ndarray, " cohorts"]
    cohort_of_code: pd.Series
    # The last period that one episode covers together with a given one; -1 if none covers that.
    spans: Int[np.ndarray, "subgroups cohorts periods"]


def directed(
    kinds: pd.DataFrame, cohorts: Ticks, cohort_of_code: pd.Series, periods: Ticks, by: pd.Index
) -> Directed:
    ways = np.where(np.isfinite(cohorts) & kinds["down"].any(), 2, 1)
    first_of = np.cumsum(ways) - ways
    cohorts = cohorts.repeat(ways)
    down = ~np.isin(np.arange(len(cohorts)), first_of)
    cohort_of_code = pd.Series(first_of[cohort_of_code], cohort_of_code.index)

    cohort = cohort_of_code[kinds["cohort"]].to_numpy()
    cohort = cohort + (kinds["down"].to_numpy() & np.isfinite(cohorts[cohort]))
    first = np.searchsorted(periods, kinds["first"])
    last = np.searchsorted(periods, kinds["last"], side="right") - 1
    spans = np.full((len(by), len(cohorts), len(periods) + 1), -1, np.int16)
    np.maximum.at(spans, (by.get_indexer(kinds["by"]), cohort, first), last)
    return Directed(cohorts, down, cohort_of_code, np.maximum.accumulate(spans, 2)[..., :-1])
