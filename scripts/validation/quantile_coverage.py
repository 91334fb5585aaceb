"""The coverage and width of the intervals of `fit.quantiles`, under a known truth.

    python scripts/validation/quantile_coverage.py [--share 1.0]

It writes docs/validation/quantiles.md. `--share` scales the number of tables in each design.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import jidid

PAGE = Path(__file__).parents[2] / "docs" / "validation" / "quantiles.md"
LEVELS = np.array([0.2, 0.5, 0.8])
STATE_SHARE = 0.05  # of the outcome's variance, where there are states
UNIT_SHARE = 0.5  # the same, for a unit's own level in a panel

TEXT = """\
# Coverage of quantile effects

These simulations show how often the 95% intervals of [`fit.quantiles`](../quantiles.md) hold the
true effects at the quantiles 0.2, 0.5 and 0.8. The compliers' outcome is standard normal without
treatment, and has mean 1 and standard deviation 2 with it. In two designs that outcome is then cut
off at zero or rounded. The other units are always or never treated, and have outcomes of their own.
A covariate goes with exposure and with the trend of those never treated. "Width" is the mean width
of an interval, and "ideal" is 3.92 times the standard deviation of the estimates. "Without error"
is the share of rows that have a conservative interval in place of a standard error. "Band" is how
often the simultaneous band holds all of the other rows. Chance alone moves a share of 0.95 by about
0.02 in 100 tables, and by 0.04 in 30. `python scripts/validation/quantile_coverage.py` writes this
page.
"""


@dataclass(frozen=True)
class Design:
    title: str
    units: int
    tables: int = 100
    periods: int = 2
    panel: bool = True
    exposed: float = 0.5  # the share of units
    compliers: float = 0.6
    states: int = 0
    others: float = 1.0  # how far the outcomes of those who do not comply lie from the compliers'
    observed: Callable[[np.ndarray], np.ndarray] = np.asarray  # a rising function of the outcome

    @property
    def truth(self) -> np.ndarray:
        return self.observed(1 + 2 * ndtri(LEVELS)) - self.observed(ndtri(LEVELS))

    def draw(self, seed: int) -> pd.DataFrame:
        rng, n = np.random.default_rng(seed), self.units
        state = np.arange(n) % (self.states or n)
        exposed = state < self.exposed * (self.states or n)
        cohort = np.where(exposed, 2 + state % (self.periods - 1), 0)
        x = rng.random(n) < 0.4 + 0.2 * exposed
        complier, always = rng.random(n) < self.compliers, rng.random(n) < 0.5

        unit = np.arange(n).repeat(self.periods if self.panel else 1)
        periods = np.arange(1, self.periods + 1)
        time = np.tile(periods, n) if self.panel else rng.choice(periods, n)
        d = np.where(complier[unit], exposed[unit] & (time >= cohort[unit]), always[unit])
        shared = STATE_SHARE * bool(self.states)
        noise = (
            shared**0.5 * rng.normal(size=(state.max() + 1, self.periods))[state[unit], time - 1]
            + UNIT_SHARE**0.5 * rng.normal(size=n)[unit]
            + (1 - UNIT_SHARE - shared) ** 0.5 * rng.normal(size=len(unit))
        )
        own = np.where(d, self.others, 0.5 * x[unit] * time - self.others)
        y = self.observed(d + (1 + d) * noise + np.where(complier[unit], 0.0, own))
        of_units = {"state": state[unit], "cohort": cohort[unit], "x": 1.0 * x[unit]}
        return pd.DataFrame({"unit": unit, "time": time, "d": 1.0 * d, "y": y} | of_units)

    def estimate(self, seed: int) -> pd.DataFrame:
        fit = jidid.estimate(
            self.draw(seed),
            outcome="y",
            treatment="d",
            time="time",
            cohort="cohort",
            covariates=["x"],
            unit="unit" if self.panel else None,
            cluster="state" if self.states else None,
        )
        return fit.quantiles(LEVELS).bands(999).assign(truth=self.truth, table=seed)

    def line(self, share: float) -> dict[str, Any]:
        tables = max(2, round(share * self.tables))
        rows = pd.concat(map(self.estimate, range(tables)), ignore_index=True)
        rows["covered"] = rows["truth"].between(rows["ci_low"], rows["ci_high"])
        rows["width"] = rows["ci_high"] - rows["ci_low"]
        banded = rows.dropna(subset="band_low")
        in_band = banded["truth"].between(banded["band_low"], banded["band_high"])
        by_level = rows.groupby("quantile")

        def each(values: pd.Series) -> str:
            return ", ".join(f"{value:.2f}" for value in values)

        return {
            "Design": self.title,
            "Tables": tables,
            "Coverage": each(by_level["covered"].mean()),
            "Band": f"{in_band.groupby(banded['table']).all().mean():.2f}" if len(banded) else "",
            "Width": each(by_level["width"].mean()),
            "Ideal": each(3.92 * by_level["estimate"].std()),
            "Without error": each(rows["se"].isna().groupby(rows["quantile"]).mean()),
        }


DESIGNS = [
    Design("2,000 units, two cohorts", 2_000, periods=3),
    Design("Cross-sections, 4,000 rows", 4_000, panel=False),
    Design("2,000 units, 100 of them exposed", 2_000, exposed=0.05),
    Design("400 units, 30% compliers", 400, compliers=0.3),
    Design("2,000 units in 20 states, 5 exposed", 2_000, exposed=0.25, states=20),
    Design("Cut off at zero, 2,000 units", 2_000, observed=lambda y: np.maximum(y, -0.4) + 0.4),
    Design("Whole numbers, 2,000 units", 2_000, observed=lambda y: np.floor(2 * y + 0.1)),
    Design("50,000 units, 30% compliers, unlike the rest", 50_000, 30, compliers=0.3, others=6),
]


def as_table(lines: list[dict[str, Any]]) -> str:
    rows = [list(lines[0]), ["---"] * len(lines[0]), *(line.values() for line in lines)]
    return "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0)
    share, lines = parser.parse_args().share, []
    warnings.simplefilter("ignore", jidid.JididWarning)
    for design in DESIGNS:
        lines.append(design.line(share))
        print(*lines[-1].values(), f"({time.process_time():.0f} s of CPU)", sep=" | ", flush=True)
        PAGE.write_text(f"{TEXT}\n{as_table(lines)}")


if __name__ == "__main__":
    main()
