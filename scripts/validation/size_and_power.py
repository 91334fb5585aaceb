"""The size and power of adjusted p-values, and the pretest's power at its detectable drift.

    python scripts/validation/size_and_power.py [--share 1.0]

It writes docs/validation/tests.md. `--share` scales the number of tables that each design draws.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from states import Scenario
from taxes import Tax

import jidid

PAGE = Path(__file__).parents[2] / "docs" / "validation" / "tests.md"
SIZE = 0.05
ROWS, ROWS_WITH_EFFECT = 5, 3
EFFECT_IN_ERRORS = 3.5
PILOT, PILOT_SEED = 40, 10**6  # tables that set the size of an effect or a drift
COLUMNS = {name: name for name in ("outcome", "time", "cohort")} | {"treatment": None}

TEXT = """\
# Adjusted p-values and the pretest's power

These simulations check two promises that are described under [inference](../inference.md). States
are the clusters, and "5 / 5" means five exposed states and five controls; several numbers before
the stroke are cohorts. The first grid is about `p_adjusted`, in a family of five rows that are
tested at 5%. It shows how often any true zero is rejected, first when no row has an effect and then
when three rows have one of 3.5 standard errors. Both adjusted rates should be at most 0.05. Its
last columns give the share of those three effects that the band finds, and that the adjusted
p-values find. The second grid is about `detectable_drift`. Forty tables with parallel trends each
report a drift. The root mean square of those reports is then put into new tables, where the pretest
should reject 80% of the time. A report is only as precise as its table's standard errors, so the
grid also gives the middle 80% of the new tables' reports. With few clusters they vary widely, and
the power at a reported drift can fall short of 80%. Chance alone moves a rate of 0.05 by about 0.01
in 400 tables and 0.02 in 100, and a rate of 0.80 by 0.02 in 400, besides the error in the drift
itself. `python scripts/validation/size_and_power.py` writes this page.
"""


def replicate(
    draw: Callable[..., pd.DataFrame],
    call: dict[str, Any],
    summary: Callable[[Any], pd.DataFrame],
    tables: int,
    seed: int = 0,
    *,
    together: bool = True,
) -> pd.DataFrame:
    """`monte_carlo` is faster, but has one outcome and keeps no rows to draw multipliers for."""
    call = COLUMNS | call
    if together:
        return jidid.simulate.monte_carlo(
            draw, {"": call}, replications=tables, seed=seed, summary=summary
        )
    fits = (jidid.estimate(draw(seed=seed + at), **call) for at in range(tables))
    return pd.concat(summary(fit).assign(replication=at) for at, fit in enumerate(fits))


def without_effect(design: Scenario | Tax, seed: int) -> pd.DataFrame:
    data = design.draw(seed)
    return data.assign(outcome=data["outcome"] - data["treatment"])


@dataclass(frozen=True)
class Family:
    """Five rows that are tested together: event times 0 to 4, or five outcomes' pooled effects."""

    design: Scenario
    rows: str = "event times"
    draws: str = "gaussian"
    tables: int = 400

    def draw(self, effects: np.ndarray, seed: int) -> pd.DataFrame:
        data = without_effect(self.design, seed)
        since = (data["time"] - data["cohort"]).where(data["cohort"] > 0)
        if self.rows == "event times":
            effect = since.map(dict(enumerate(effects))).fillna(0)
            return data.assign(outcome=data["outcome"] + effect)
        for at, effect in enumerate(effects):  # any two outcomes share half of their noise
            own = without_effect(self.design, seed + (at + 2) * PILOT_SEED)["outcome"]
            data[f"y{at}"] = data["outcome"] + own + effect * (since >= 0)
        return data

    def bands(self, fit: Any) -> pd.DataFrame:
        kind = "dynamic" if self.rows == "event times" else "pooled"
        if self.draws == "bootstrap":
            return fit.bootstrap(96).aggregate(kind).bands()
        return fit.aggregate(kind).bands(1024, multipliers=self.draws)

    def run(self, effects: np.ndarray, tables: int, seed: int = 0) -> dict[str, np.ndarray]:
        """Each column of `bands`, as an array of tables by rows."""
        call = self.design.call | {"placebo": False}
        if self.rows == "outcomes":
            call["outcome"] = [f"y{at}" for at in range(ROWS)]
        together = (self.rows, self.draws) == ("event times", "gaussian")
        draw = partial(self.draw, effects)
        found = replicate(draw, call, self.bands, tables, seed, together=together)
        return {name: column.to_numpy().reshape(tables, ROWS) for name, column in found.items()}

    def line(self, share: float) -> dict[str, Any]:
        tables, real = round(share * self.tables), np.arange(ROWS) < ROWS_WITH_EFFECT
        none = self.run(np.zeros(ROWS), tables)
        effects = real * EFFECT_IN_ERRORS * np.sqrt(np.mean(none["se"] ** 2, axis=0))
        some = self.run(effects, tables, PILOT_SEED)
        rejected = some["p_adjusted"] < SIZE
        outside = (some["band_low"] > 0) | (some["band_high"] < 0)
        if (outside & ~rejected).any() or (outside.any(1) != rejected.any(1)).any():
            raise SystemExit(f"In {self}, a band and its p-values disagree.")
        rates = {
            "No effect, unadjusted": (none["p_value"] < SIZE).any(1),
            "No effect, adjusted": (none["p_adjusted"] < SIZE).any(1),
            "Three effects, adjusted": rejected[:, ~real].any(1),
            "Found by the band": outside[:, real],
            "Found when adjusted": rejected[:, real],
        }
        names = {"Design": self.design, "Rows": self.rows, "Draws": self.draws, "Tables": tables}
        return names | {name: f"{each.mean():.3f}" for name, each in rates.items()}


@dataclass(frozen=True)
class Drifting:
    design: Scenario | Tax
    variation: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    rebase: str | None = None
    row: str = "reduced_form"
    tables: int = 400

    def draw(self, drift: float, seed: int) -> pd.DataFrame:
        data = self.design.draw(seed)
        if isinstance(self.design, Scenario):
            exposure = data["cohort"] > 0
        else:  # the size of a state's first move, or only its direction
            move = data.groupby("state")["tax"].diff().replace(0, np.nan)
            exposure = move.groupby(data["state"]).transform("first").fillna(0)
            exposure = exposure if self.design.control == "dose" else np.sign(exposure)
        return data.assign(outcome=data["outcome"] + drift * exposure * data["time"])

    def pretest(self, fit: jidid.Fit) -> pd.DataFrame:
        return (fit.rebase(self.rebase) if self.rebase else fit).pretest().loc[[self.row]]

    def line(self, share: float) -> dict[str, Any]:
        tables, call = round(share * self.tables), self.design.call | self.options
        if self.row != "reduced_form":
            call["treatment"] = "treatment"
        pilot = replicate(partial(self.draw, 0.0), call, self.pretest, PILOT, PILOT_SEED)
        drift = np.sqrt(np.mean(pilot["detectable_drift"] ** 2))
        found = replicate(partial(self.draw, drift), call, self.pretest, tables)
        low, high = found["detectable_drift"].quantile([0.1, 0.9])
        return {
            "Design": "; ".join(filter(None, [str(self.design), self.variation])),
            "Test": " or ".join(found["test"].unique()),
            "Tables": tables,
            "Drift": f"{drift:.2g}",
            "Reports": f"{low:.2g} to {high:.2g}",
            "Rejects": f"{(found['p_value'] < SIZE).mean():.3f}",
        }


LOPSIDED, FEW = Scenario((22, 3, 2, 1, 2), 16), Scenario((5,), 5)
SOME, MANY = Scenario((10, 6), 14), Scenario((150, 150), 200)
FAMILIES = [
    Family(FEW),
    Family(Scenario((1, 13, 4, 2, 1), 29)),
    Family(MANY),
    Family(SOME, rows="outcomes", tables=200),
    Family(SOME, draws="mammen", tables=200),
    Family(Scenario((100,), 100), draws="bootstrap", tables=100),
]
VARYING, ASYMPTOTIC = {"base_period": "varying"}, {"inference": "asymptotic"}
DRIFTS = [
    Drifting(MANY, "asymptotic", ASYMPTOTIC),
    Drifting(MANY, "asymptotic, varying base", ASYMPTOTIC | VARYING),
    Drifting(FEW),
    Drifting(LOPSIDED),
    Drifting(SOME, '`rebase("mean")`', rebase="mean"),
    Drifting(SOME, "varying base, joint test", VARYING, row="joint"),
    Drifting(Tax(48, "on and off", "never", "first")),
    Drifting(Tax(40, "dose", "dose")),
]


def grid(cases: list[Family] | list[Drifting], share: float) -> str:
    lines = []
    for case in cases:
        lines.append(case.line(share))
        print(*lines[-1].values(), f"({time.process_time():.0f} s of CPU)", sep="  ", flush=True)
    rows = [list(lines[0]), ["---"] * len(lines[0]), *(line.values() for line in lines)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--share", type=float, default=1.0)
    share = parser.parse_args().share
    warnings.simplefilter("ignore", jidid.JididWarning)
    sections = [TEXT, "## Adjusted p-values\n", grid(FAMILIES, share)]
    sections += ["## The detectable drift\n", grid(DRIFTS, share)]
    PAGE.parent.mkdir(exist_ok=True)
    PAGE.write_text("\n".join(sections))


if __name__ == "__main__":
    main()
