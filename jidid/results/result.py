"""What every result can do with its rows: frame, covariance, bands, tests and tables."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import InputError, check_choice, check_fraction, check_integer, check_window
from jidid.inference.bands import DEFAULT_DRAWS, simultaneous_critical_value
from jidid.inference.hypotheses import Test, linear_test
from jidid.inference.state import FEW_CLUSTERS, Estimates, t_quantile
from jidid.notes import warn
from jidid.passes.multipliers import TWO_POINT, multiplier_draws
from jidid.report import display, tables, wording
from jidid.report.sheet import Sheet
from jidid.results.record import Record


@dataclass(frozen=True, eq=False, repr=False)
class Result(tables.Tabular):
    _record: Record

    def _keys(self) -> dict[str, Any]:
        """The columns that identify a row."""
        raise NotImplementedError

    def _estimates(self, of: str | None = None) -> Estimates:
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    def _quantity(self) -> str:
        return wording.quantity(self._record.options, self._record.form, getattr(self, "of", ""))

    def _axis(self) -> str:
        return wording.axis(self._record.options, self._record.form, getattr(self, "of", ""))

    def _parts(self) -> tuple[Estimates, Estimates] | None:
        """The reduced forms and the first stages, if the frame is to have them."""
        return None

    def _first_stage(self) -> Estimates | None:
        """One for the whole result, if it has one."""
        return None

    def _picture(self, window: Any, bands: bool) -> pd.DataFrame:
        """The rows that a plot shows. Its band covers just those."""
        frame, estimates, event_time = self._plotted()
        shown = ~np.isnan(estimates.value)
        if window is not None:
            if event_time is None:
                raise InputError("window has no effect here: these rows are not event times.")
            low, high = check_window("window", window)
            shown &= (low <= event_time) & (event_time <= high)
        estimates = estimates[shown]
        frame = frame[shown].reset_index(drop=True).assign(**estimates.columns(self.level))
        if not bands or frame.empty:
            return frame
        return _banded(
            frame,
            estimates,
            simultaneous_critical_value(estimates, self.level, DEFAULT_DRAWS, 0, None),
        )

    def _plotted(self) -> tuple[pd.DataFrame, Estimates, Float[np.ndarray, " rows"] | None]:
        """Keys, with whether each row is a `scaled` lead; the estimates; any event times."""
        return pd.DataFrame(self._keys()).assign(scaled=False), self._estimates(), None

    def _footer(self) -> list[str]:
        return []

    @property
    def level(self) -> float:
        """The confidence level of every interval and band."""
        return self._record.level

    @property
    def inference(self) -> str:
        """What the intervals and tests rest on: "small", "asymptotic" or "bootstrap"."""
        return self._record.state.inference

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings that were issued for this result."""
        return self._record.all_notes

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `estimate`, as plain values."""
        return {k: list(v) if isinstance(v, list) else v for k, v in self._record.options.items()}

    @property
    def sample(self) -> pd.DataFrame:
        """Every row supplied: used, or dropped and why, with its units, clusters and cohorts."""
        return self._record.sample.copy()

    def to_frame(self) -> pd.DataFrame:
        """A new pandas frame: the keys, `estimate`, `se`, `ci_low`, `ci_high`, `p_value`, `df`."""
        frame, parts = self._frame(None), self._parts()
        if parts is None:
            return frame
        frame = frame.assign(**part_columns(*parts))
        return frame.assign(F=(frame["first_stage"] / frame["first_stage_se"]) ** 2)

    def _frame(self, of: str | None) -> pd.DataFrame:
        estimates = self._estimates(of)
        return pd.DataFrame(self._keys() | estimates.columns(self.level) | {"df": estimates.df})

    def _index(self) -> pd.Index:
        keys = self._keys()
        index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
        return index if len(keys) > 1 else index.get_level_values(0)

    def vcov(self, of: str | None = None) -> pd.DataFrame:
        """The rows' covariance. For cells, `of` may be "reduced_form" or "first_stage"."""
        return pd.DataFrame(self._estimates(of).covariance, self._index(), self._index(), copy=True)

    def bands(
        self,
        draws: int | None = None,
        seed: int = 0,
        *,
        multipliers: str = "gaussian",
        of: str | None = None,
    ) -> pd.DataFrame:
        """`to_frame()` with `band_low` and `band_high`, which cover all rows at once.

        The multiplier bootstrap takes 9,999 `draws` unless told otherwise. "mammen" and
        "rademacher" draw one multiplier for each cluster, and so need the rows. A result of
        `bootstrap` uses its own draws. `attrs["critical_value"]` is on the normal scale: each row
        takes the quantile of its own t distribution that has the same tail.
        """
        check_choice("multipliers", multipliers, ("gaussian", *TWO_POINT))
        estimates = self._estimates(of)
        if estimates.draws is not None and (draws, seed, multipliers) != (None, 0, "gaussian"):
            raise InputError("A bootstrap's bands come from its own draws. Call bands() bare.")
        count = DEFAULT_DRAWS if draws is None else draws
        check_integer("draws", count, 10)
        check_integer("seed", seed, 0)

        def by_cluster(gradient: np.ndarray) -> np.ndarray:
            with self._record.rows(f"bands(multipliers={multipliers!r})") as (solution, link):
                errors = multiplier_draws(
                    solution, gradient @ link.gradient(), multipliers, count, seed
                )
            # The spread between splits, and a correction, are in no cluster's influence.
            if len(solution.splits) > 1 or solution.tiling.small:
                return errors / np.where(errors.any(1), errors.std(1), 1.0)[:, None]
            return errors

        multiplier = None if multipliers == "gaussian" else by_cluster
        critical = simultaneous_critical_value(estimates, self.level, count, seed, multiplier)
        if multiplier and estimates.state.working and estimates.state.fewest < FEW_CLUSTERS:
            warn(
                [
                    f"With so few clusters, {multipliers} multipliers alone give too narrow a "
                    "band. This one is widened to at least that of bands(), the small-sample band."
                ]
            )
        frame = self.to_frame() if of in (None, "estimate") else self._frame(of)
        return _banded(frame, estimates, critical)

    def test(self, hypothesis: Any = "zero", value: Any = 0.0, *, of: str | None = None) -> Test:
        """Test that linear combinations of the rows equal `value`: Wald or, if small, sup-t.

        `hypothesis` is "zero" (each row), "equal" (all rows alike), a dict from a row's key to its
        coefficient, a list of such dicts, or a matrix with a column for each row.

        >>> fit.test({(2, 3): 1, (3, 3): -1}).p_value
        """
        return linear_test(self._estimates(of), self._keys(), hypothesis, value)

    def _level(self, level: float | None) -> float:
        if level is not None:
            check_fraction("level", level, 0.95)
        return level or self.level

    def _sheet(self, digits: int | None = None, frame: pd.DataFrame | None = None) -> Sheet:
        record = self._record
        frame = self.to_frame() if frame is None else frame
        body = display.estimates(frame, list(self._keys()), self.level, record.form, digits)
        return Sheet(self._title(), record.header(), body, [*self._footer()], self.notes)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self.to_frame()
        frame.index = pd.Index(
            map(display.harmless, display.row_names(frame, list(self._keys()))), name="Coefficient"
        )
        columns = {"estimate": "b", "se": "se", "p_value": "p"}
        if self.level == 0.95:
            columns |= {"ci_low": "ci95l", "ci_high": "ci95u"}
        table = frame[list(columns)].rename(columns=columns).dropna(subset="b")
        return table.assign(t=table["b"] / table["se"])

    def __maketables_stat__(self, key: str) -> Any:
        used = self._record.sample.iloc[0]
        clustered = self._record.options["cluster"] is not None
        found = {"N": used["rows"], "n_clusters": used["clusters"] if clustered else None}
        return (
            found | {"se_type": display.harmless(wording.clustering(self._record.options))}
        ).get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._record.options["outcome"])

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return {self.__maketables_depvar__: display.harmless(self.__maketables_depvar__)}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        options = self._record.options
        cluster = options["cluster"] or options["unit"]
        if cluster is None:
            return {"vcov_type": "hetero", "clustervar": None}
        return {"vcov_type": "cluster", "clustervar": display.harmless(wording.name_of(cluster))}


def part_columns(top: Estimates, bottom: Estimates) -> dict[str, Float[np.ndarray, " rows"]]:
    return {
        "first_stage": bottom.value,
        "first_stage_se": bottom.se,
        "reduced_form": top.value,
        "reduced_form_se": top.se,
    }


def _banded(frame: pd.DataFrame, estimates: Estimates, critical: float) -> pd.DataFrame:
    margin = t_quantile(critical, estimates.df) * estimates.se
    frame["band_low"], frame["band_high"] = estimates.value - margin, estimates.value + margin
    frame.attrs["critical_value"] = critical
    return frame
