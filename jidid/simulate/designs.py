"""The three experiments of Raaschou-Pedersen (2026), with the paper's parameters as defaults.

Every simulator returns a long frame with `unit`, `time`, `cohort` (0 for never), `treatment`,
`outcome` and the covariates. With `panel=False` each of the n units is seen in one random period.
`group=True` adds a 0/1 `group`, whose effect is half as large where it is 1. `truth=True` adds the
potential outcomes and treatments, from which `true_effects` computes the LATTs. A table may have up
to 500,000,000 rows.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.design.rows.layout import MAX_PERIODS
from jidid.errors import InputError, check_flag, check_integer

# Periods come first, so that NumPy's inner loops are long.
Wide = Float[np.ndarray, "periods units"]

MOST_UNIT_PERIODS = 500_000_000  # each takes some tens of bytes while it is drawn


def _expit(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))


def two_period(
    n: int = 5_000,
    dgp: int = 1,
    *,
    seed: Any = 0,
    panel: bool = True,
    effect: float = 1.0,
    shift: float = 1.0,
    group: bool = False,
    truth: bool = False,
) -> pd.DataFrame:
    """Experiment 1, on double robustness, with covariates `x1` and `x2`.

    Linear models are right in `dgp` 1. The propensity is wrong in 2, the trends in 3, and both in
    4. `shift` is the paper's kappa. With `truth`, the true nuisances are added too: `propensity`,
    `take_up_unexposed`, `take_up_exposed` and `mean_untreated`.
    """
    if dgp not in (1, 2, 3, 4):
        raise InputError(f"dgp={dgp!r} must be 1, 2, 3 or 4.")
    draw = _Draw(n, 2, seed, panel, group)
    x1, x2 = draw.rng.standard_normal((2, n))
    linear = 0.8 * x1 - 0.5 * x2
    curved = 0.8 * np.sin(x1) - 0.5 * (x2 > 0) + 0.3 * x1 * x2 if dgp > 1 else linear
    propensity = _expit(curved if dgp in (2, 4) else linear)
    signal = curved if dgp in (3, 4) else linear
    cohort = 2 * (draw.rng.random(n) < propensity)
    index = 0.2 + signal - 0.4 * draw.time
    take_up = _expit(index), _expit(index + shift)
    resistance = draw.rng.random(n)
    mean = (1 + 0.8 * (draw.time - 1)) * signal
    untreated = mean + 0.2 * draw.normal()
    treated = untreated + effect * draw.effect_scale
    columns = {"x1": x1, "x2": x2}
    if truth:
        columns |= {"propensity": propensity, "mean_untreated": mean}
        columns |= {"take_up_unexposed": take_up[0], "take_up_exposed": take_up[1]}
    unexposed, exposed = (resistance <= p for p in take_up)
    exposed = np.where(draw.exposed(cohort), exposed, unexposed)
    return draw.frame(cohort, (unexposed, exposed), (untreated, treated), columns, truth)


def staggered(
    n: int = 10_000,
    *,
    seed: Any = 0,
    panel: bool = True,
    periods: int = 5,
    never_exposed: bool = True,
    effect: float = 1.0,
    shift: float = 1.0,
    group: bool = False,
    truth: bool = False,
) -> pd.DataFrame:
    """Experiment 2: cohorts 2 to `periods`, a covariate `x`, and a hidden confounder.

    `shift` is the paper's delta, the rise in the log odds of treatment from exposure on.
    """
    draw = _Draw(n, periods, seed, panel, group)
    x, cohort, index, untreated = _staggered_world(draw, never_exposed, (-1.0, -0.2))
    resistance = draw.rng.random(index.shape)
    takes = resistance <= _expit(index), resistance <= _expit(index + shift * draw.exposed(cohort))
    treated = untreated + effect * draw.effect_scale + draw.normal()
    return draw.frame(cohort, takes, (untreated, treated), {"x": x}, truth)


def one_sided(
    n: int = 10_000,
    *,
    seed: Any = 0,
    panel: bool = True,
    periods: int = 5,
    shift: float = 1.0,
    baseline: tuple[float, float] = (-1.0, -0.5),
    group: bool = False,
    truth: bool = False,
) -> pd.DataFrame:
    """Experiment 3: only the exposed are treated, for good, and the effect grows by 1/2 a period.

    `baseline` is the range of the paper's nu; the default gives its printed figures. With `truth`,
    `first_treated` is the treatment cohort G, or 0.
    """
    draw = _Draw(n, periods, seed, panel, group)
    x, cohort, index, untreated = _staggered_world(draw, True, baseline)
    starts = draw.exposed(cohort) & (draw.rng.random(index.shape) <= _expit(index + shift))
    takes = np.maximum.accumulate(starts)
    treated = untreated + np.maximum(takes.cumsum(0), 1) / 2 * draw.effect_scale + draw.normal()
    columns = {"x": x} | ({"first_treated": takes[-1] * (1 + takes.argmax(0))} if truth else {})
    return draw.frame(cohort, (np.zeros_like(takes), takes), (untreated, treated), columns, truth)


def true_effects(data: pd.DataFrame) -> pd.DataFrame:
    """Each cell's mean effect among its compliers, in a draw made with `truth=True`."""
    if "treatment_unexposed" not in data:
        raise InputError("true_effects needs the potential outcomes. Simulate with truth=True.")
    compliers = data[data["treatment"] > data["treatment_unexposed"]]
    effect = (compliers["outcome_treated"] - compliers["outcome_untreated"]).rename("true_effect")
    return effect.groupby([compliers["cohort"], compliers["time"]]).mean().reset_index()


class _Draw:
    def __init__(self, n: int, periods: int, seed: Any, panel: bool, group: bool) -> None:
        check_integer("periods", periods, 2, MAX_PERIODS)
        check_integer("n", n, 1, MOST_UNIT_PERIODS // periods)
        check_flag("panel", panel)
        self.rng, self.n, self.panel = np.random.default_rng(seed), n, panel
        self.time = np.arange(1, periods + 1)[:, None]
        self.group = self.rng.integers(2, size=n) if group else None
        self.effect_scale = 1.0 if self.group is None else 1 - 0.5 * self.group

    def normal(self) -> Wide:
        return self.rng.standard_normal((len(self.time), self.n))

    def exposed(self, cohort: np.ndarray) -> np.ndarray:
        return (cohort > 0) & (self.time >= cohort)

    def frame(
        self,
        cohort: np.ndarray,
        treatments: tuple[np.ndarray, np.ndarray],  # had there been no exposure, and as observed
        outcomes: tuple[Wide, Wide],  # untreated and treated
        others: dict[str, np.ndarray],
        truth: bool,
    ) -> pd.DataFrame:
        unit, periods = np.arange(self.n), len(self.time)
        columns = {
            "unit": unit,
            "time": np.broadcast_to(self.time, (periods, self.n)),
            "cohort": cohort,
            "treatment": treatments[1].astype(np.int64),
            "outcome": np.where(treatments[1], outcomes[1], outcomes[0]),
            **others,
        }
        if self.group is not None:
            columns["group"] = self.group
        if truth:
            columns["treatment_unexposed"] = treatments[0].astype(np.int64)
            columns["outcome_untreated"], columns["outcome_treated"] = outcomes
        if self.panel:
            long = {
                k: v.repeat(periods) if v.ndim == 1 else v.T.ravel() for k, v in columns.items()
            }
        else:
            seen = self.rng.integers(periods, size=self.n)
            long = {k: v if v.ndim == 1 else v[seen, unit] for k, v in columns.items()}
        return pd.DataFrame(long, copy=False)


def _staggered_world(
    draw: _Draw, never_exposed: bool, baseline: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, Wide, Wide]:
    """The covariate, cohorts, unexposed log odds of treatment, and untreated outcome."""
    rng, n, periods = draw.rng, draw.n, len(draw.time)
    x, confounder = rng.standard_normal(n), draw.normal()
    labels, slopes = np.r_[0, 2 : periods + 1], np.linspace(0.1, 0.3, periods)
    if not never_exposed:
        labels, slopes = labels[1:], slopes[1:]
    cumulative = np.exp(slopes[:, None] * x).cumsum(0)
    cohort = labels[(cumulative < rng.random(n) * cumulative[-1]).sum(0)]
    index = rng.uniform(*baseline, n) + 0.5 * x + confounder + draw.time / (8 * periods)
    untreated = rng.standard_normal(n) + x + confounder + draw.time / periods + draw.normal()
    return x, cohort, index, untreated
