"""What a result is of, in plain values: its specification, its sample and its inference.

Every layer may read these. They hold no rows, no models and no code, so they can be printed and
saved as they are.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.notes import Note

USED = "used"
IN_NO_CELL = "in no cell"
TWFE_METHOD = "twfe"  # the method of the result that `Fit.twfe` gives

Column = Any  # a name as the user gave it: text, a number, or a list that makes one id
Window = list[float | None]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The arguments of `estimate`, and what has been done to the fit since."""

    outcome: Column
    time: Column
    treatment: Column | None = None
    cohort: Column | None = None
    exposed: Column | None = None
    start: Any = None
    instrument: Column | None = None
    instrument_by: Column | None = None
    moves: str | None = None
    absorb: Column | None = None
    treatment_data: str | None = None  # a file's name, or words for a table in memory
    unit: Column | None = None
    covariates: list[Column] | str | None = None
    weights: Column | None = None
    cluster: Column | None = None
    control: str = "never"
    method: str = "dr"  # a preset's name, or how a user's estimand prints
    outcome_model: str = "linear"
    treatment_model: str = "linear"
    propensity_model: str = "logit"
    composition: str = "stable"
    variance: str = "full"
    inference: str = "auto"
    placebo: bool = False
    base_period: str = "universal"
    anticipation: int = 0
    horizon: Window | None = None
    unbalanced: str = "pairs"
    trim: float | None = None
    overlap: str = "fail"
    by: Column | None = None
    folds: int | str | None = None
    repeats: int = 1
    seed: int = 0
    level: float = 0.95

    rebase: str | None = None
    rebase_window: Window | None = None
    # Whether the estimate is a reduced form over a first stage, as a LATT is and an ATT is not.
    ratio: bool = True
    # Whether it is one part's estimate less another's.
    difference: bool = False
    # Whether the instrument is a dose or moves again, so that the cells are of its moves.
    by_moves: bool = False
    # Whether the cells are contrasts over time. It is only looked into if there are placebos.
    contrast: bool = True

    @property
    def panel(self) -> bool:
        return self.unit is not None and self.unbalanced != "pooled"

    @property
    def one_ratio(self) -> bool:
        """Whether there are a reduced form and a first stage to show beside the estimate."""
        return self.ratio and not self.difference

    @property
    def has_reduced_form(self) -> bool:
        """A difference of two ratios has none."""
        return not (self.ratio and self.difference)

    @property
    def clustered_by(self) -> Column | None:
        return self.unit if self.cluster is None else self.cluster

    def as_options(self) -> dict[str, Any]:
        """What users see as `result.options`."""
        hidden = {"ratio", "difference", "by_moves", "contrast"}
        if self.rebase is None:
            hidden |= {"rebase", "rebase_window"}
        names = [field.name for field in fields(self) if field.name not in hidden]
        return {name: copy.deepcopy(getattr(self, name)) for name in names}


class Counts(NamedTuple):
    rows: int
    units: int
    clusters: int
    cohorts: int


@dataclass(frozen=True)
class Sample:
    """The rows supplied, by what became of them. The first line has those that were used."""

    lines: Mapping[str, Counts]
    notes: tuple[Note, ...] = ()  # on the rows that were not used
    # A subgroup that an old release saved has only the counts of all subgroups together.
    all_subgroups: bool = False
    moves: Mapping[str, int] | None = None  # of the instrument, unless it is the paper's kind
    treatment: Sample | None = None  # of `treatment_data`

    @property
    def used(self) -> Counts:
        return self.lines[USED]

    def to_frame(self) -> pd.DataFrame:
        index = pd.Index(list(self.lines), name="status")
        frame = pd.DataFrame(np.array(list(self.lines.values())), index, list(Counts._fields))
        if self.moves is not None:
            frame = frame.reindex(index.union(list(self.moves), sort=False), fill_value=0)
            frame["moves"] = [self.moves.get(line, 0) for line in frame.index]
        if self.treatment is not None:
            other = self.treatment.to_frame()
            frame = pd.concat([frame, other.set_axis("treatment_data: " + other.index)])
        return frame.rename_axis("status")


class Inference(NamedTuple):
    kind: str  # "small", "asymptotic" or "bootstrap"
    fewest_clusters: float  # effective ones, in the smallest group; infinite if not counted
    draws: int | None  # of a bootstrap


@dataclass(frozen=True)
class Facts:
    """All that is said about a result besides its numbers."""

    specification: Specification
    samples: tuple[Sample, ...]  # several, if its outcomes are missing in different rows
    inference: Inference
    notes: tuple[Note, ...]
    part: str = ""  # which outcome, subgroup or component it is, if it is one of several

    def sample_frame(self) -> pd.DataFrame:
        frames = [sample.to_frame() for sample in self.samples]
        if len(frames) == 1:
            return frames[0]
        named = zip(self.specification.outcome, frames, strict=True)
        return pd.concat([frame.set_axis(frame.index + f" for {name}") for name, frame in named])
