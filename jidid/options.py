"""The options of `estimate`, checked for their own sake and against each other."""

from __future__ import annotations

import copy
import datetime
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jidid.design.choices import Folding, Method, Names, Rules
from jidid.design.columns.derived import Joint
from jidid.design.estimator import DEFAULT_MODELS
from jidid.design.rows.layout import MAX_PERIODS
from jidid.errors import (
    SEE_DESIGNS,
    InputError,
    check_choice,
    check_flag,
    check_fraction,
    check_integer,
    check_window,
    show,
)
from jidid.estimands import Estimand
from jidid.estimands.dose import BETWEEN_DOSES, ThroughOrigin
from jidid.estimands.presets import CHANGING, PRESETS
from jidid.estimands.projection import Projection
from jidid.reading.file import File
from jidid.specification import Specification

DEFAULT_FOLDS, MOST_FOLDS = 5, 100
MOST_REPEATS = 1_000  # each holds a copy of the rows


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `estimate` for what each one means."""

    outcome: Any
    time: Any
    treatment: Any = None
    cohort: Any = None
    exposed: Any = None
    start: Any = None
    instrument: Any = None
    instrument_by: Any = None
    moves: str | None = None
    absorb: Any = None
    treatment_data: Any = None
    unit: Any = None
    covariates: Sequence[Any] | str | None = None
    weights: Any = None
    cluster: Any = None
    control: str = "never"
    method: str | Estimand = "dr"
    outcome_model: Any = "linear"
    treatment_model: Any = "linear"
    propensity_model: Any = "logit"
    composition: str = "stable"
    variance: str = "full"
    inference: str = "auto"
    placebo: bool = False
    base_period: str = "universal"
    anticipation: int = 0
    horizon: tuple[float | None, float | None] | None = None
    unbalanced: str = "pairs"
    trim: float | None = None
    overlap: str = "fail"
    by: Any = None
    folds: int | str | None = None
    repeats: int = 1
    seed: int = 0
    level: float = 0.95
    devices: Any = None

    def __post_init__(self) -> None:
        self._check_values()
        # A fit returns to its options, which must then be as they were.
        for name in (
            "method",
            "outcome",
            "unit",
            "cluster",
            "absorb",
            "covariates",
            "start",
            *DEFAULT_MODELS,
        ):
            with suppress(TypeError):
                object.__setattr__(self, name, copy.deepcopy(getattr(self, name)))
        self._check_columns()
        self._check_design()
        self._check_doses()
        self._check_two_samples()
        self._check_cross_fitting()

    @property
    def estimand(self) -> Estimand:
        if self.composition == "changing":
            return CHANGING
        if self.control == "dose" and isinstance(self.method, str):
            return BETWEEN_DOSES
        return PRESETS[self.method] if isinstance(self.method, str) else self.method

    @property
    def cross_fitted(self) -> bool:
        return self.method == "dml" if isinstance(self.method, str) else self.folds is not None

    @property
    def outcomes(self) -> list[Any]:
        return self.outcome if isinstance(self.outcome, list) else [self.outcome]

    @property
    def names(self) -> Names:
        pooled = self.unbalanced == "pooled"
        clusters = (self.cluster, self.absorb, self.unit if pooled else None)
        named: dict[str, Any] = {role: getattr(self, role, None) for role in Names._fields} | {
            "cohort": self.exposed if self.cohort is None else self.cohort,
            "start": dict(self.start)
            if isinstance(self.start, Mapping | pd.Series)
            else self.start,
            "outcome": self.outcomes[0],
            "other_outcomes": self.outcomes[1:],
            "unit": Joint.of(self.unit),
            "cluster": Joint.of(next((each for each in clusters if each is not None), None)),
            "absorb": Joint.of(self.absorb),
            "folds": self.folds if isinstance(self.folds, str) else None,
            "strata": self.estimand.strata,
            "further": self.estimand.columns,
            "panel": self.unit is not None and not pooled,
        }
        return Names(**named)

    @property
    def rules(self) -> Rules:
        return Rules(*(getattr(self, name) for name in Rules._fields))

    @property
    def folding(self) -> Folding:
        given = not self.cross_fitted or isinstance(self.folds, str)
        return Folding(1 if given else int(self.folds or DEFAULT_FOLDS), self.repeats, self.seed)

    @property
    def fitting(self) -> Method:
        return Method(
            self.estimand,
            self.method if isinstance(self.method, str) else None,
            {option: getattr(self, option) for option in DEFAULT_MODELS},
            self.trim,
            self.cross_fitted,
            fits_count=self.variance == "full" and not self.cross_fitted,
            seed=self.seed,
        )

    def specification(self, *, ratio: bool, by_moves: bool) -> Specification:
        """The options as plain values, for printing and saving."""

        def plain(value: Any) -> Any:
            if isinstance(value, np.generic):
                value = value.item()
            if isinstance(value, float) and not np.isfinite(value):
                return None
            if value is None or isinstance(value, str | int | float):
                return value
            if isinstance(value, Mapping | pd.Series):
                return {str(k): plain(v) for k, v in value.items()}
            if isinstance(value, datetime.date | pd.Period):
                return show(value)
            if hasattr(value, "fit") or not hasattr(value, "__iter__"):
                return repr(value)
            return [plain(entry) for entry in value]

        named = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "devices"}
        if by_moves and self.unit is None and self.absorb is None:
            named["absorb"] = self.instrument_by
        if self.cluster is None:
            named["cluster"] = named["absorb"]
        if self.treatment_data is not None:
            path = (
                self.treatment_data.path
                if isinstance(self.treatment_data, File)
                else self.treatment_data
            )
            named["treatment_data"] = (
                Path(path).name if isinstance(path, str | os.PathLike) else "another table"
            )
        if self.cross_fitted:
            named |= {"variance": "eif", "folds": self.names.folds or self.folding.folds}
        values = {name: plain(value) for name, value in named.items()}
        return Specification(**values, ratio=ratio, by_moves=by_moves)

    def _check_values(self) -> None:
        if isinstance(self.method, type) and issubclass(self.method, Estimand):
            name = self.method.__name__
            raise InputError(f"method is the class {name}. Pass an instance: {name}(...).")
        if not isinstance(self.method, Estimand):
            check_choice("method", self.method, PRESETS)
        check_choice("control", self.control, ("never", "notyet", "dose"))
        check_choice("overlap", self.overlap, ("fail", "drop"))
        if self.moves is not None:
            check_choice("moves", self.moves, ("first", "all"))
        check_choice("composition", self.composition, ("stable", "changing"))
        check_choice("variance", self.variance, ("full", "eif"))
        check_choice("inference", self.inference, ("auto", "small", "asymptotic"))
        check_choice("base_period", self.base_period, ("universal", "varying"))
        check_choice("unbalanced", self.unbalanced, ("pairs", "complete", "pooled"))
        check_flag("placebo", self.placebo)
        check_integer("anticipation", self.anticipation, 0, MAX_PERIODS)
        check_integer("repeats", self.repeats, 1, MOST_REPEATS)
        check_integer("seed", self.seed, 0)
        check_fraction("level", self.level, 0.95)
        if self.trim is not None:
            check_fraction("trim", self.trim, 0.99)
        if self.horizon is not None:
            check_window("horizon", self.horizon)
        if not isinstance(self.folds, str | None):
            check_integer("folds", self.folds, 1, MOST_FOLDS)

    def _check_columns(self) -> None:
        if self.outcome is None or self.time is None:
            raise InputError("Name the outcome and time columns: outcome=..., time=....")
        for option in ("outcome", "unit", "cluster", "absorb"):
            listed = getattr(self, option)
            if isinstance(listed, list) and not 0 < len(set(map(repr, listed))) == len(listed):
                raise InputError(f"{option}={listed!r} must list one or more columns, each once.")
        if isinstance(self.estimand.columns, str):
            raise InputError(f"An estimand's columns are a list: [{self.estimand.columns!r}].")
        for option, name in self.names.by_role().items():
            if not isinstance(name, str | int | np.integer | tuple):
                raise InputError(
                    f"{option} must be the name of one column, not a {type(name).__name__}."
                )
        if sum(name is not None for name in (self.cohort, self.instrument, self.exposed)) != 1:
            raise InputError(
                "Name exactly one of cohort= (each unit's first exposed period), exposed= (a "
                "group, with its start=) and instrument= (its value in each period). "
                f"{SEE_DESIGNS}"
            )
        if (self.exposed is None) != (self.start is None) or isinstance(self.start, list | tuple):
            raise InputError(
                "exposed= and start= go together. Give a 0/1 column and one period, or any "
                f"column and a dict from its exposed values to their periods. {SEE_DESIGNS}"
            )

    def _check_design(self) -> None:
        if self.instrument_by is not None and self.instrument is None:
            raise InputError("instrument_by has no effect without instrument=. Leave it out.")
        if self.moves is not None and self.instrument is None:
            raise InputError(
                "moves says what a second move of the instrument means, and a cohort has only "
                f"one. Name instrument=, or leave it out. {SEE_DESIGNS}"
            )
        if self.time in (self.absorb if isinstance(self.absorb, list) else [self.absorb]):
            raise InputError(
                f"absorb holds the time column {show(self.time)}, which would leave no group with "
                "two periods. Leave it out. For effects of groups by period, add the group to the "
                "covariates as C(group)."
            )
        if self.absorb is not None and self.names.panel:
            raise InputError(
                "absorb is for cross-sections. A panel compares each unit with itself, so every "
                "group's own level cancels already. Leave it out or, for effects of groups by "
                f"period, add the group to the covariates as C(group). {SEE_DESIGNS}"
            )
        if self.instrument is not None and self.unit is None and self.instrument_by is None:
            raise InputError(
                "In cross-sections an instrument does not say when a row's group was first "
                "exposed. Name the column at which exposure is assigned, such as "
                "instrument_by='state'. If each unit has one row to a period, name unit= "
                f"instead. {SEE_DESIGNS}"
            )
        if self.unbalanced != "pairs" and self.unit is None:
            raise InputError(f"unbalanced={self.unbalanced!r} is for panels. Name unit= too.")
        if self.composition == "changing" and self.names.panel:
            raise InputError(
                "composition='changing' is for cross-sections: a panel compares each unit with "
                "itself. Leave it out, or use unbalanced='pooled'."
            )
        if self.composition == "changing" and self.method not in ("dr", "dml"):
            raise InputError(
                "composition='changing' has its own estimator, and cannot go with "
                f"method={self.method!r}. Use method='dr' or 'dml'."
            )
        if self.base_period == "varying" and not self.placebo:
            raise InputError(
                "base_period='varying' only changes placebo cells, and this fit has none. Add "
                "placebo=True."
            )
        if self.treatment is None and self.treatment_model != "linear":
            raise InputError("treatment_model has no effect without treatment=. Name a treatment.")

    def _check_doses(self) -> None:
        if self.control != "dose":
            return
        if self.instrument is None:
            raise InputError(
                "control='dose' compares larger moves of the instrument with smaller ones. Name "
                f"it, as in instrument='dose * (year >= 2010)'. {SEE_DESIGNS}"
            )
        is_slope = isinstance(self.method, Projection | ThroughOrigin)  # jidid's own, for analyses
        if self.method not in ("dr", "dml") and not is_slope:
            raise InputError(
                f"control='dose' estimates a slope, whereas method={self.method!r} contrasts two "
                "groups. Use method='dr' or 'dml'."
            )
        for option, default in (("composition", "stable"), ("overlap", "fail"), ("trim", None)):
            if (given := getattr(self, option)) != default:
                raise InputError(
                    f"{option}={given!r} is about making the controls look like the exposed, and "
                    "control='dose' fits a slope, which reweights nobody. Leave it out."
                )

    def _check_two_samples(self) -> None:
        if self.treatment_data is None:
            return
        if self.treatment is None:
            raise InputError("treatment_data has no effect without treatment=. Name its column.")
        if not isinstance(self.method, str):
            raise InputError(
                f"The formula of {self.method!r} may need the outcome and the treatment of the "
                "same row, which treatment_data does not give. Use a named method, such as 'dr'."
            )
        if self.overlap == "drop":
            raise InputError(
                "With overlap='drop', each of two samples would lose other people, and the ratio's "
                "two sides would be about different groups. Take the categories without controls "
                "out of both data and treatment_data yourself."
            )

    def of_outcomes(self) -> Options:
        """With two samples, the reduced form is plain difference-in-differences on the first."""
        return replace(self, treatment=None, treatment_model="linear", treatment_data=None)

    def of_treatment(self) -> Options:
        """The first stage is the same on the second, with the treatment as its outcome."""
        return replace(
            self.of_outcomes(), outcome=self.treatment, outcome_model=self.treatment_model
        )

    def _check_cross_fitting(self) -> None:
        if not self.cross_fitted and self.folds not in (None, DEFAULT_FOLDS):
            raise InputError(
                f"folds has no effect with method={self.method!r}. Use method='dml' to cross-fit."
            )
        if self.repeats > 1 and self.folding.folds == 1:
            raise InputError(
                "repeats draws several splits into folds. It needs method='dml', and folds as a "
                "count of 2 or more."
            )
        if not self.fitting.fits_count and not self.estimand.orthogonal:
            asked = "Cross-fitting" if self.cross_fitted else "variance='eif'"
            fix = (
                "Use variance='full', or method='dr'."
                if isinstance(self.method, str)
                else "If jidid.check_orthogonality passes it, set `orthogonal = True` on its class."
            )
            raise InputError(
                f"{asked} holds the nuisances fixed, which gives wrong standard errors for "
                f"method={self.method!r}, as it is not known to be orthogonal. {fix}"
            )
