"""What every result can do with its rows: frame, covariance, bands, tests and tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.errors import (
    InputError,
    check_choice,
    check_fraction,
    check_integer,
    check_window,
    counted,
)
from jidid.inference.bands import DEFAULT_DRAWS, Band, simultaneous_band
from jidid.inference.delta import transform
from jidid.inference.hypotheses import Test, linear_test
from jidid.inference.state import FEW_CLUSTERS, Estimates, t_quantile
from jidid.notes import Kind, Note, as_strings, warn
from jidid.passes.multipliers import TWO_POINT, multiplier_draws
from jidid.report import display, tables, wording
from jidid.report.plots import Picture, overlay
from jidid.report.sheet import Sheet
from jidid.results.record import Record
from jidid.results.rows import open_rows
from jidid.specification import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_BAND_DRAWS = 10_000_000
# Two-point multipliers keep every row's error in every draw, and this many take 2 GB.
_MOST_KEPT_ERRORS = 2**28


@dataclass(frozen=True, eq=False, repr=False)
class Result(tables.Tabular):
    """Rows of estimates with their joint covariance.

    A subclass says what identifies a row, what its estimates are, and what it is called.
    """

    _record: Record

    def _keys(self) -> dict[str, Any]:
        """The columns that identify a row."""
        raise NotImplementedError

    def _estimates(self, of: str | None = None) -> Estimates:
        raise NotImplementedError

    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _facts(self) -> Facts:
        return self._record.facts

    @property
    def _of(self) -> str:
        """Which of the estimate, the reduced form and the first stage the rows are."""
        return "estimate"

    def _quantity(self) -> str:
        return wording.quantity(self._facts.specification, self._of)

    def _axis(self) -> str:
        return wording.axis(self._facts.specification, self._of)

    def _sides(self) -> tuple[Estimates, Estimates] | None:
        """The rows' reduced forms and first stages, if the frame is to have them."""
        return None

    def _first_stage(self) -> Estimates | None:
        """One for the whole result, if it has one."""
        return None

    def _base(self) -> float | None:
        """The event time of the base period, if the rows are event times that share one."""
        return None

    def _plotted(self) -> tuple[pd.DataFrame, Estimates, Float[np.ndarray, " rows"] | None]:
        """Keys, with whether each row is a `scaled` lead; the estimates; any event times."""
        return pd.DataFrame(self._keys()).assign(scaled=False), self._estimates(), None

    def _footer(self) -> list[str]:
        return []

    @property
    def level(self) -> float:
        """The confidence level of every interval and band."""
        return self._facts.specification.level

    @property
    def inference(self) -> str:
        """What the intervals and tests rest on: "small", "asymptotic" or "bootstrap"."""
        return self._facts.inference.kind

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of this result should know. All that do more than inform were warnings."""
        return as_strings(self._facts.notes)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `estimate`, as plain values."""
        return self._facts.specification.as_options()

    @property
    def sample(self) -> pd.DataFrame:
        """Every row supplied: used, or dropped and why, with its units, clusters and cohorts."""
        return self._facts.sample_frame()

    def to_frame(self) -> pd.DataFrame:
        """A new pandas frame with a row for each estimate.

        After the columns that name a row come `estimate`, `se`, `ci_low`, `ci_high` and `p_value`.
        Then `df` has the interval's degrees of freedom, which are infinite for a normal one. Rows
        that are ratios end with `first_stage`, `first_stage_se`, `reduced_form`, `reduced_form_se`
        and `F`, the square of the first stage's t-statistic.
        """
        frame, sides = self._frame(None), self._sides()
        if sides is None:
            return frame
        frame = frame.assign(**side_columns(*sides))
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

        `p_adjusted` is each row's p-value for an effect of zero, adjusted for testing all of the
        rows (Romano and Wolf 2005). If you reject wherever it is under 0.05, the chance of any
        false rejection is at most 5%. It rejects every row whose band excludes zero, and may then
        reject more, as it draws the band again without those rows.

        The multiplier bootstrap takes 9,999 `draws` unless told otherwise, and at most 10,000,000.
        "mammen" and "rademacher" draw one multiplier for each cluster, and so need the rows. They
        keep every draw, and take no more than fit in 2 GB.

        A result of `bootstrap` uses its own draws. `attrs["critical_value"]` is on the normal
        scale: each row takes the quantile of its own t distribution that has the same tail.
        """
        check_choice("multipliers", multipliers, ("gaussian", *TWO_POINT))
        estimates = self._estimates(of)
        if estimates.draws is not None and (draws, seed, multipliers) != (None, 0, "gaussian"):
            raise InputError(
                "A bootstrap's bands come from its own draws. Call bands() without arguments."
            )
        count, limit = DEFAULT_DRAWS if draws is None else draws, MOST_BAND_DRAWS
        if multipliers != "gaussian":
            limit = min(limit, _MOST_KEPT_ERRORS // len(estimates.value))
        check_integer("draws", count, 10, limit)
        check_integer("seed", seed, 0)

        def by_cluster(gradient: np.ndarray) -> np.ndarray:
            return self._multiplier_draws(gradient, multipliers, count, seed)

        multiplier = None if multipliers == "gaussian" else by_cluster
        band = simultaneous_band(estimates, self.level, count, seed, multiplier)
        if multiplier and estimates.state.working and estimates.state.fewest < FEW_CLUSTERS:
            text = (
                f"With so few clusters, {multipliers} multipliers alone give too narrow a band. "
                "This one is widened to at least the small-sample band."
            )
            warn([Note(Kind.METHOD, text, "Call bands() without multipliers= to get that band.")])
        frame = self.to_frame() if of in (None, "estimate") else self._frame(of)
        return _banded(frame, estimates, band)

    def _multiplier_draws(
        self, gradient: Float[np.ndarray, "rows entries"], kind: str, draws: int, seed: int
    ) -> Float[np.ndarray, "rows draws"]:
        """Of the rows' errors, in units of their standard errors."""
        with open_rows(self._record, f"bands(multipliers={kind!r})") as rows:
            errors = multiplier_draws(rows.solutions, gradient @ rows.gradient(), kind, draws, seed)
        # The spread between splits, and a correction, are in no cluster's influence.
        if len(rows.solutions[0].splits) > 1 or self._record.state.working is not None:
            return errors / np.where(errors.any(1), errors.std(1), 1.0)[:, None]
        return errors

    def test(self, hypothesis: Any = "zero", value: Any = 0.0, *, of: str | None = None) -> Test:
        """Test that linear combinations of the rows equal `value`: Wald or, if small, sup-t.

        `hypothesis` is "zero" (each row), "equal" (all rows alike), a dict from a row's key to its
        coefficient, a list of such dicts, or a matrix with a column for each row.

        >>> fit.test({(2, 3): 1, (3, 3): -1}).p_value
        """
        return linear_test(self._estimates(of), self._keys(), hypothesis, value)

    def apply(
        self,
        function: Callable[..., Any],
        labels: Sequence[Any] | str | None = None,
        of: str | Sequence[str] = "estimate",
    ) -> Applied:
        """Any smooth function of these rows, as a result with errors, bands, tests and tables.

        The errors come from the delta method, or after `bootstrap` from the function of each draw.
        It needs no data, so it works on a saved fit.

        >>> study.apply(lambda rows: rows[1] / rows[0], "persistence")
        >>> study.apply(lambda top, bottom: top - bottom, of=("reduced_form", "first_stage"))

        Args:
            function: written with `jax.numpy`. It gets an array with an entry for each row of
                `to_frame()`, NaN where there is no estimate, and returns a number or a vector.
            labels: a name for each number that it returns. Without them, a function that works row
                by row keeps the rows' own.
            of: the column of `to_frame()` that it gets, or several, with one argument for each.
        """
        names = [of] if isinstance(of, str) else list(of)
        if not callable(function) or not names:
            raise InputError("Pass a function of the rows, as in apply(jnp.exp, of='estimate').")
        found = transform(function, [self._column(name) for name in names])
        name = getattr(function, "__name__", "")
        name = name if name.isidentifier() else "Function"
        keys = self._keys_of(len(found.estimates.value), labels, found.row_by_row)
        facts = replace(self._facts, notes=(*self._facts.notes, *found.notes))
        warn(found.notes)
        return Applied(self._record, facts, keys, found.estimates, name, self._title())

    def _column(self, name: str) -> Estimates:
        """The estimates behind a column of the frame."""
        sides = self._sides() if name in ("reduced_form", "first_stage") else None
        if sides is not None:
            return sides[name == "first_stage"]
        return self._estimates(None if name == "estimate" else name)

    def _keys_of(self, count: int, labels: Any, row_by_row: bool) -> dict[str, Any]:
        """For the rows of a function of these."""
        if labels is None and row_by_row:
            return self._keys()
        if labels is None:
            labels = range(count)
        labels = list(labels) if np.iterable(labels) and not isinstance(labels, str) else [labels]
        if len(labels) != count or len(set(labels)) != count:
            raise InputError(
                f"The function returns {counted(count, 'number')}, and the labels are {labels}. "
                "Give each number a label of its own."
            )
        return {"term": pd.Index(labels, tupleize_cols=False)}

    def _level(self, level: float | None) -> float:
        if level is not None:
            check_fraction("level", level, 0.95)
        return level or self.level

    def _sheet(self, digits: int | None = None, frame: pd.DataFrame | None = None) -> Sheet:
        facts = self._facts
        frame = self.to_frame() if frame is None else frame
        body = display.estimates(frame, list(self._keys()), facts.specification, digits)
        title = wording.titled(self._title(), facts)
        return Sheet(title, wording.header(facts), body, self._footer(), facts.notes)

    def _picture(self, window: Any, bands: bool) -> Picture:
        """The rows that a plot shows. Its band covers just those."""
        frame, estimates, event_time = self._plotted()
        shown, base = ~np.isnan(estimates.value), self._base()
        if window is not None:
            if event_time is None:
                raise InputError("window has no effect here: these rows are not event times.")
            low, high = check_window("window", window)
            shown &= (low <= event_time) & (event_time <= high)
            base = base if base is not None and low <= base <= high else None
        estimates = estimates[shown]
        frame = frame[shown].reset_index(drop=True).assign(**estimates.columns(self.level))
        if bands and not frame.empty:
            band = simultaneous_band(estimates, self.level, DEFAULT_DRAWS, 0, None)
            frame = _banded(frame, estimates, band)
        return Picture(frame, list(self._keys()), base, self._facts.specification, self._of)

    # The hooks of the package maketables.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        frame = self.to_frame()
        names = display.row_names(frame, list(self._keys()))
        frame.index = pd.Index(map(display.harmless, names), name="Coefficient")
        columns = {"estimate": "b", "se": "se", "p_value": "p"}
        if self.level == 0.95:
            columns |= {"ci_low": "ci95l", "ci_high": "ci95u"}
        table = frame[list(columns)].rename(columns=columns).dropna(subset="b")
        return table.assign(t=table["b"] / table["se"])

    def __maketables_stat__(self, key: str) -> Any:
        specification, used = self._facts.specification, self._facts.samples[0].used
        return {
            "N": used.rows,
            "n_clusters": None if specification.cluster is None else used.clusters,
            "se_type": display.harmless(wording.clustering(specification)),
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return str(self._facts.specification.outcome)

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        return {self.__maketables_depvar__: display.harmless(self.__maketables_depvar__)}

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        cluster = self._facts.specification.clustered_by
        if cluster is None:
            return {"vcov_type": "hetero", "clustervar": None}
        return {"vcov_type": "cluster", "clustervar": display.harmless(wording.name_of(cluster))}


@dataclass(frozen=True, eq=False, repr=False)
class Applied(Result):
    """The result of `apply`: a function of another result's rows.

    Its rows have a joint covariance, so `bands`, `test`, `jidid.table` and a further `apply` all
    work on it.

    >>> study.apply(jnp.expm1).plot()   # effects on a logarithm, as proportions
    """

    _own_facts: Facts
    _labels: dict[str, Any]
    _rows: Estimates
    _name: str
    _argument: str  # the title of the result that it is a function of

    def plot(self, ax: Axes | None = None, *, bands: bool = True) -> Axes:
        """The rows, with pointwise intervals and simultaneous bands."""
        return overlay({"": self._picture(None, bands)}, ax)

    @property
    def _facts(self) -> Facts:
        return self._own_facts

    def _keys(self) -> dict[str, Any]:
        return self._labels

    def _estimates(self, of: str | None = None) -> Estimates:
        if of not in (None, "estimate"):
            raise InputError(f"A function of a result has no {of!r}. Leave out the argument of=.")
        return self._rows

    def _quantity(self) -> str:
        return self._name

    def _title(self) -> str:
        return f"{self._name} of: {self._argument}"

    def _picture(self, window: Any, bands: bool) -> Picture:
        picture = super()._picture(window, bands)._replace(axis=self._name)
        if len(picture.keys) == 1 or picture.keys == ["cohort", "time"]:
            return picture
        # The rows of several parts go along one axis, by name.
        names = [display.label(row) for row in picture.rows[picture.keys].itertuples(False, None)]
        return picture._replace(rows=picture.rows.assign(row=names), keys=["row"])


def side_columns(top: Estimates, bottom: Estimates) -> dict[str, Float[np.ndarray, " rows"]]:
    return {
        "first_stage": bottom.value,
        "first_stage_se": bottom.se,
        "reduced_form": top.value,
        "reduced_form_se": top.se,
    }


def _banded(frame: pd.DataFrame, estimates: Estimates, band: Band) -> pd.DataFrame:
    margin = t_quantile(band.critical, estimates.df) * estimates.se
    frame["band_low"], frame["band_high"] = estimates.value - margin, estimates.value + margin
    frame["p_adjusted"] = band.p_adjusted
    frame.attrs["critical_value"] = band.critical
    return frame
