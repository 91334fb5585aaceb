"""Does an estimand move when a nuisance does?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import InputError, check_fraction
from jidid.inference.state import two_sided_p
from jidid.passes.gateaux import perturbation_slopes
from jidid.passes.solution import Solution
from jidid.report import display
from jidid.report.sheet import Sheet
from jidid.report.tables import Tabular
from jidid.results.fit import CellResult
from jidid.results.rows import open_rows

Directions = Callable[[Float[np.ndarray, "n k"]], Float[np.ndarray, "n directions"]]


@dataclass(frozen=True, eq=False)
class Orthogonality(Tabular):
    """The result of `jidid.check_orthogonality`.

    `to_frame` has a derivative for each cell, nuisance and direction, which is `flagged` if it is
    clearly not zero. The estimand has `passed` if none is.
    """

    _frame: pd.DataFrame

    @property
    def passed(self) -> bool:
        """Whether no derivative is flagged."""
        return not self._frame["flagged"].any()

    def to_frame(self) -> pd.DataFrame:
        """Each `derivative`, with its `se` and `p_value`, and whether it is `flagged`."""
        return self._frame.copy()

    def _sheet(self, digits: int | None = None) -> Sheet:
        footer = [repr(self).splitlines()[0]]
        return Sheet("Derivatives in the nuisances", [], display.plain(self._frame, digits), footer)

    def __repr__(self) -> str:
        flagged = self._frame[self._frame["flagged"]]
        if self.passed:
            return f"Orthogonal: none of {len(self._frame)} derivatives differs clearly from zero."
        worst = flagged.nsmallest(10, "p_value").drop(columns="flagged").to_string(index=False)
        return f"Not orthogonal: {len(flagged)} of {len(self._frame)} derivatives.\n{worst}"


def _constant_and_covariates(x: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k+1"]:
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(0), np.inf)
    return np.column_stack([np.ones(len(x)), (x - x.mean(0)) / spread])


def _check_finite(solution: Solution, slopes: Float[np.ndarray, "nuisances directions"]) -> None:
    if len(wrong := np.flatnonzero(~np.isfinite(slopes).all(1))):
        raise InputError(
            f"The formula has no finite derivative in the model of "
            f"{solution.program.nuisances[wrong[0]]}, so the check cannot tell. A root or a "
            "logarithm at zero does this, even in the unused branch of jnp.where."
        )


def check_orthogonality(
    fit: CellResult,
    *,
    of: str = "estimate",
    directions: Directions | None = None,
    alpha: float = 0.01,
) -> Orthogonality:
    """Differentiate each cell as each nuisance's linear index moves along functions of X.

    An orthogonal estimand has zero derivatives at the true nuisances, so run this on data for
    which the models are right. A derivative is flagged if it is significant at `alpha` after a
    Bonferroni correction.

    Args:
        fit: a result of `estimate`, with any method.
        of: the "estimate", or its "reduced_form" or "first_stage".
        directions: maps the covariates (n, k) to moves (n, directions). By default a constant and
            each standardised covariate.
        alpha: the chance of flagging an orthogonal estimand.
    """
    check_fraction("alpha", alpha, 0.01)
    if not isinstance(fit, CellResult):
        raise InputError("Pass a fit: check_orthogonality(jidid.estimate(..., method=estimand)).")

    def moves(x: np.ndarray) -> np.ndarray:
        found = np.asarray((directions or _constant_and_covariates)(x), float)
        if found.ndim not in (1, 2) or len(found) != len(x) or not np.isfinite(found).all():
            raise InputError(
                f"directions must return finite values in {len(x)} rows, like its input."
            )
        return found.reshape(len(x), -1)

    lines, live = [], ~np.isnan(fit._estimates(of).value)
    with open_rows(fit._record, "check_orthogonality()") as rows:
        if not rows.solutions[0].program.nuisances or not live.any():
            raise InputError(
                "This fit has no nuisance or no estimate, so there is nothing to check."
            )
        rows.of_one_table("The check differentiates the ratio")
        for solution, cells, own_rows in rows.located():
            names = None if directions else ("constant", *solution.design.columns)
            for cell, row in zip(cells[live[own_rows]], own_rows[live[own_rows]], strict=True):
                if cell in solution.failures:  # one direction of a cell that has the other
                    continue
                slopes, errors = perturbation_slopes(solution, int(cell), of, moves)
                _check_finite(solution, slopes + errors)
                # A derivative that cancels exactly is rounding error, and so is its error.
                size = np.abs(slopes).max() + errors.max()
                slopes = np.where(np.abs(slopes) < 1e-7 * size + 1e-13, 0.0, slopes)
                for j, at in np.ndindex(slopes.shape):
                    nuisance, direction = solution.program.nuisances[j], names[at] if names else at
                    lines.append((row, str(nuisance), direction, slopes[j, at], errors[j, at]))
    table = pd.DataFrame(lines, columns=["row", "nuisance", "direction", "derivative", "se"])
    p_value = two_sided_p(table["derivative"].to_numpy(), table["se"].to_numpy())
    table["p_value"] = np.where(table["derivative"] == 0, 1.0, p_value)
    table["flagged"] = table["p_value"] < alpha / len(table)
    keys = pd.DataFrame(fit._keys()).iloc[table.pop("row")].reset_index(drop=True)
    return Orthogonality(pd.concat([keys, table], axis=1))
