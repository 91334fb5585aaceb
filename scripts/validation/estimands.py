"""The coverage of TimeCorrected, and of formulas with a root or a mean in their rows.

    python scripts/validation/estimands.py [--draws 1000]

It writes docs/validation/estimands.md, in about two minutes of one core.
"""

import argparse
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jidid
from jidid.estimands import CONTROL, EXPOSED, Cell, TimeCorrected
from jidid.influence import Block

PAGE = Path(__file__).parents[2] / "docs" / "validation" / "estimands.md"
TRUTH = 1.0
STATE_SHOCK = 0.3

TEXT = """\
# Coverage of the time-corrected ratio, roots and means in rows

These simulations check the 95% intervals of some [estimands](../estimands.md) under the default
inference. Each row rests on {draws:,} tables with two periods and a true value of 1, so its
coverage has a standard error of about {error:.3f}. "300 / 300" means that many exposed and that
many controls, in each period. States are clusters of 40 people, who share a shock in each period.
The width is the median half-width over the 95th percentile of the estimate's error, and is 1 for
an interval that is just wide enough. `python scripts/validation/estimands.py` writes this page.

For `TimeCorrected`, half of the people are compliers. The effect among the always treated grows
over time, the exposed have more of those, and trends depend on a covariate that differs between
the groups. The usual ratio is biased in this design, and the row of `dr` shows by how much. The
root is a robust difference in differences, the difference of two groups' roots of
E[tanh(change - root)]. The slope is that of the change on a lognormal dose, both centred with
`cell.in_rows`.

| Estimand | Design | Tables with an estimate | Median bias | Coverage | Width |
|---|---|---|---|---|---|
"""


class Root(jidid.Estimand):
    def formula(self, cell: Cell) -> Block:
        change = cell.change("outcome")
        exposed, controls = (
            cell.solve(lambda root, group=group: cell.mean(jnp.tanh(change - root), among=group))
            for group in (EXPOSED, CONTROL)
        )
        return exposed - controls


class Slope(jidid.Estimand):
    columns = ("dose",)

    def formula(self, cell: Cell) -> Block:
        rows = cell.value("dose", "now"), cell.change("outcome")
        dose, change = (each - cell.in_rows(cell.mean(each, among=EXPOSED)) for each in rows)
        return cell.mean(dose * change, among=EXPOSED) / cell.mean(dose**2, among=EXPOSED)


@dataclass(frozen=True)
class Design:
    method: jidid.Estimand | str
    exposed: int  # people or, if `in_states`, states
    controls: int
    panel: bool = True
    in_states: bool = False
    always_treated: float = 0.2  # among the controls; the exposed have twice as many

    def __str__(self) -> str:
        sizes = f"{self.exposed:,} / {self.controls:,}" + (" states" if self.in_states else "")
        usual = self.always_treated == Design.always_treated
        rare = "" if usual else f", {self.always_treated:.0%} of controls treated"
        return f"{'Panel' if self.panel else 'Cross-sections'}, {sizes}{rare}"

    @property
    def is_ratio(self) -> bool:
        return not isinstance(self.method, Root | Slope)

    def draw(self, seed: int) -> pd.DataFrame:
        rng, states = np.random.default_rng(seed), self.exposed + self.controls
        state = np.arange(states).repeat(40 if self.in_states else 1)[:, None]
        exposed, later = state < self.exposed, np.array([False, True])
        shape, people = (len(state), 2), (len(state), 1 if self.panel else 2)
        x, kind = rng.standard_normal(people) + 0.5 * exposed, rng.random(people)
        always = kind < self.always_treated * (1 + exposed)
        treated = always | ((kind > 0.5) & exposed & later)
        dose = rng.lognormal(size=states)[state]
        outcome = rng.standard_normal(people) + rng.standard_t(5, shape) * 0.5
        if self.in_states:
            outcome += STATE_SHOCK * rng.standard_normal((states, 2))[state[:, 0]]
        if self.is_ratio:
            outcome += x * (1 + later) + treated * np.where(always, 2 * later, TRUTH)
        else:
            outcome += TRUTH * exposed * later * (dose if isinstance(self.method, Slope) else 1)
        columns = {"unit": np.arange(len(state))[:, None], "time": 1 + later, "cohort": 2 * exposed}
        columns |= {"state": state, "x": x, "dose": dose, "treatment": treated, "outcome": outcome}
        return pd.DataFrame({n: np.broadcast_to(v, shape).ravel() for n, v in columns.items()})

    def row(self, draws: int) -> str:
        call = {"method": self.method, "unit": "unit" if self.panel else None}
        call |= {"covariates": ["x"]} if self.is_ratio else {"treatment": None}
        call |= {"cluster": "state"} if self.in_states else {}
        found = jidid.simulate.monte_carlo(self.draw, {"fit": call}, replications=draws)
        found = found.dropna(subset=["ci_low", "ci_high"])
        error, half = found["estimate"] - TRUTH, (found["ci_high"] - found["ci_low"]) / 2
        figures = [
            f"{len(found):,}",
            f"{error.median():.3f}",
            f"{(error.abs() <= half).mean():.3f}",
            f"{half.median() / error.abs().quantile(0.95):.2f}",
        ]
        name = f"`{self.method}`" if self.is_ratio else repr(self.method)
        return f"| {' | '.join([name, str(self), *figures])} |\n"


DESIGNS = [
    Design("dr", 1000, 1000),
    Design(TimeCorrected(), 1000, 1000),
    Design(TimeCorrected(), 1000, 1000, panel=False),
    Design(TimeCorrected(), 60, 60),
    Design(TimeCorrected(), 30, 1000),
    Design(TimeCorrected(), 1000, 60),
    Design(TimeCorrected(), 300, 300, always_treated=0.03),
    Design(TimeCorrected(), 6, 6, in_states=True),
    Design(TimeCorrected(), 3, 20, panel=False, in_states=True),
    Design(Root(), 300, 300),
    Design(Root(), 12, 300),
    Design(Root(), 6, 6, in_states=True),
    Design(Slope(), 15, 5, in_states=True),
]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=1000)
    draws = parser.parse_args().draws
    warnings.simplefilter("ignore")
    text = TEXT.format(draws=draws, error=(0.95 * 0.05 / draws) ** 0.5)
    for design in DESIGNS:
        text += (row := design.row(draws))
        print(row, end="", flush=True)
    PAGE.write_text(text)


if __name__ == "__main__":
    main()
