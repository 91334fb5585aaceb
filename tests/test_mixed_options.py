"""What must hold in any mix of the options. Every option of `estimate` belongs in `mix`."""

import inspect
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from common import COLUMNS

import jidid
from jidid.estimands import EXPOSED, Propensity, Regression, TimeCorrected, dr_contrast

STATES = {3: 5, 4: 1, 5: 4, 0: 8}  # in each cohort
PERIODS = 5
# Each state's tax in each period. The states that have a cohort move first in that period.
TAXES = [
    *([2, 2, 3, 3, 3], [1, 1, 3, 3, 4], [3, 3, 4, 2, 2], [2, 2, 1, 1, 1], [3, 3, 1.5, 1.5, 2]),
    [2, 2, 2, 4, 4],
    *([1, 1, 1, 1, 2], [2, 2, 2, 2, 4], [3, 3, 3, 3, 2.5], [2, 2, 2, 2, 1]),
    *([level] * PERIODS for level in (1, 2, 3, 4, 0, 2, 3, 1)),
]
# These name the design's columns or the hardware, and have tests of their own.
NOT_MIXED = {"data", "time", "exposed", "start", "devices", "seed", "treatment_model"}
NOT_MIXED |= {"outcome_model", "propensity_model", "repeats", "by"}  # `by` joins every mix below


def table(rng, panel, gaps):
    cohorts = np.repeat(list(STATES), list(STATES.values()))
    state = np.arange(len(cohorts)).repeat(rng.integers(24, 40, len(cohorts)))
    units, time = len(state), np.arange(1, PERIODS + 1)
    shape, cohort = (units, PERIODS), cohorts[state, None]
    x = rng.standard_normal((units, 1) if panel else shape) + 0.2 * (cohort > 0)
    exposed = (cohort > 0) & (time >= cohort)
    treatment = rng.random(shape) < 0.2 + 0.6 * exposed
    shocks = 0.2 * rng.standard_normal((len(cohorts), PERIODS))[state]
    columns = {
        "unit": np.arange(units)[:, None],
        "state": state[:, None],
        "group": (np.arange(units) % 3 == 0)[:, None].astype(int),
        "fold": np.arange(units)[:, None] // 3 % 2,
        "w": rng.uniform(0.5, 2, (units, 1)),
        "time": time,
        "cohort": cohort,
        "exposure": exposed.astype(int),
        "tax": np.array(TAXES)[state],
        "region": np.where(np.isin(state, (1, 7)), 2, state % 2)[:, None],  # 2 has no controls
        "income": rng.standard_normal(shape),
        "x": x,
        "treatment": treatment.astype(float),
        "outcome": treatment + 0.3 * x * time + shocks + rng.standard_normal(shape),
        "other": 100 * treatment + 50 * rng.standard_normal(shape),
    }
    data = pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})
    if gaps:
        data["other"] = data["other"].where(rng.random(len(data)) > 0.05)
        data["outcome"] = data["outcome"].where(rng.random(len(data)) > 0.03)
    return data


@dataclass(frozen=True)
class Mix:
    data: pd.DataFrame
    options: dict
    rebase: str | None
    kind: str

    def fit(self, data=None, **changes):
        data = self.data if data is None else data
        options = COLUMNS | self.options | changes
        if options["treatment_data"]:
            options["treatment_data"] = data.query(options["treatment_data"])
        result = jidid.estimate(data, **options)
        return result if self.rebase is None else result.rebase(self.rebase)

    def numbers(self, result):
        columns = ["estimate", "se", "df"]
        frames = result.to_frame(), result.aggregate(self.kind).to_frame()
        return np.vstack([frame[columns] for frame in frames])


def design(pick, options, *, panel, pooled):
    """The instrument and the controls, among those that go with the options so far."""
    instrument = pick(None, "exposure", None if pooled else "tax", None if pooled else "tax")
    chosen = {
        "cohort": None if instrument else "cohort",
        "instrument": instrument,
        "instrument_by": "state" if instrument else None,
        "moves": pick("first", "all") if instrument == "tax" else None,
        "absorb": None if panel and not pooled else pick("state", None),
        "overlap": "fail",
        "treatment_data": None,
    }
    if instrument and options["method"] in ("dr", "dml") and pick(True, False) and not pooled:
        chosen |= {"control": "dose", "trim": None, "composition": "stable"}
    elif pick(True, False, False):
        chosen |= {"overlap": "drop", "covariates": "x + C(region)"}
    if options["treatment"] and chosen["overlap"] == "fail":
        chosen["treatment_data"] = pick(None, None, "unit % 5 > 0")
    if panel and not pooled and pick(True, False):
        regions = " + C(region)" if chosen["overlap"] == "drop" else ""
        chosen["covariates"] = "x + change(income)" + regions
        chosen["treatment"] = options["treatment"] and pick("treatment", "cumulative(treatment)")
    return chosen


def mix(seed):
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    panel, gaps, placebo = pick(True, True, False), pick(True, False), pick(True, True, False)
    method = pick("dr", "dr", "dr", "dml", "reg", "std_ipw", "improved")
    pooled = panel and pick(False, False, False, True)
    options = {
        "unit": "unit" if panel else None,
        "treatment": pick("treatment", "treatment", None),
        "covariates": ["x"],
        "weights": pick("w", None),
        "cluster": pick("state", "state", None),
        "control": pick("never", "notyet"),
        "method": method,
        "folds": "fold" if method == "dml" else None,
        "variance": pick("full", "eif") if method == "dr" else "full",
        "trim": pick(None, None, 0.8) if method in ("dr", "dml") else None,
        "inference": pick("auto", "auto", "small", "asymptotic"),
        "placebo": placebo,
        "base_period": pick("universal", "universal", "varying") if placebo else "universal",
        "anticipation": pick(0, 0, 1),
        "horizon": pick(None, None, (-3, 1)),
        "unbalanced": "pooled" if pooled else pick("pairs", "complete") if panel else "pairs",
        "composition": "stable" if panel or method != "dr" else pick("stable", "changing"),
        "level": pick(0.95, 0.9),
    }
    options |= design(pick, options, panel=panel, pooled=pooled)
    can_rebase = placebo and options["base_period"] == "universal"
    rebase = pick(None, "mean", "trend") if can_rebase else None
    if rebase == "trend" and (options["control"] != "never" or options["moves"]):
        rebase = "mean"
    kind = pick("pooled", "dynamic", "cohort", "calendar", "simple")
    return Mix(table(rng, panel, gaps), options, rebase, kind)


def printed(result, label=""):
    """All that is said of a result, but for the label that says which part it is."""
    texts = [result.to_text(), result.summary().to_markdown(), result.sample.to_string()]
    texts += [jidid.table([result]).to_text(), *result.notes, result.inference]
    return "\n".join(texts).replace(f" ({label})", "")


def assert_close(actual, expected):
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(actual, expected, rtol=1e-6, atol=1e-9)


def check_invariance(case, result, folder):
    expected = case.numbers(result)
    shuffled = case.data.sample(frac=1, random_state=0)
    rescaled = shuffled.assign(outcome=1e3 * shuffled["outcome"] + 7, w=1e-2 * shuffled["w"])
    assert_close(case.numbers(case.fit(rescaled)) / [1e3, 1e3, 1], expected)
    result.save(folder / "fit.json")
    loaded = jidid.load(folder / "fit.json")
    np.testing.assert_array_equal(case.numbers(loaded), expected)
    assert printed(loaded) == printed(result) and loaded.options == result.options


def check_parts(case, folder):
    fits = case.fit(outcome=["outcome", "other"], by="group")
    fits.save(folder / "fits.json")
    alone = case.fit(case.data[case.data["group"] == 0], outcome="other")
    for part in (fits["other", 0], jidid.load(folder / "fits.json")["other", 0]):
        assert_close(case.numbers(part), case.numbers(alone))
        assert printed(part, "outcome = 'other', group = 0") == printed(alone)
    return fits


def check_leaving_out(case):
    case = replace(case, options=case.options | {"cluster": "state"})
    found = case.fit().leave_one_out(case.kind).to_frame().set_index("cluster")["estimate"]
    for state in (5, 12):  # a cohort's only state, and a control
        refitted = case.fit(case.data[case.data["state"] != state]).aggregate(case.kind)
        assert found[state] == pytest.approx(refitted.overall.estimate, rel=1e-6)


def check_nothing_crashes(result, fits):
    """A call may be refused, but only in words that a user can act on."""
    difference = fits.difference(("outcome", 0), ("outcome", 1))
    calls = [fits.summary, fits.test_equal, difference.summary, difference.bands]
    calls += [result.pretest, result.twfe, result.anderson_rubin, result.bloom, result.diagnostics]
    calls += [lambda: result.aggregate().sensitivity("smoothness", [0]), difference.twfe]
    calls += [lambda: jidid.table([fits, difference, result.aggregate()]).to_latex()]
    calls += [lambda: jidid.table(fits, panels=True, beneath=["interval", "p_value"]).to_latex()]
    calls += [lambda: difference.aggregate().apply(lambda rows: 2 * rows).bands()]
    answered = 0
    for call in calls:
        try:
            answered += bool(repr(call()))
        except jidid.InputError as error:
            assert not re.search(r"\bnan\b|Traceback", str(error))
    assert answered >= len(calls) // 2


@pytest.mark.parametrize(
    "seed",
    [
        1,
        *(pytest.param(n, marks=[pytest.mark.slow, pytest.mark.guard]) for n in (0, *range(2, 40))),
    ],
)
def test_any_mix(seed, tmp_path):
    case = mix(seed)
    result = case.fit()
    check_invariance(case, result, tmp_path)
    fits = check_parts(case, tmp_path)
    check_leaving_out(case)
    check_nothing_crashes(result, fits)


class EffectAsRoot(jidid.Estimand):
    """The reduced form as the root of a moment whose rows hold a mean."""

    def nuisances(self):
        return [Propensity(), Regression("outcome")]

    def formula(self, cell):
        share = cell.in_rows(cell.probability(EXPOSED))
        contrast = dr_contrast(cell, "outcome", times=share)
        return cell.solve(lambda root: contrast - cell.mean(root * share))


@pytest.mark.slow
@pytest.mark.parametrize("method", [TimeCorrected(), EffectAsRoot()], ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_any_mix_with_an_estimand_of_the_kit(seed, method, tmp_path):
    case = mix(seed)
    fixed = {"method": method, "treatment": "treatment", "treatment_data": None, "folds": None}
    fixed |= {"variance": "full", "trim": None, "composition": "stable"}
    if case.options["control"] == "dose":
        fixed["control"] = "notyet"
    case = replace(case, options=case.options | fixed)
    result = case.fit()
    check_invariance(case, result, tmp_path)
    check_parts(case, tmp_path)
    check_leaving_out(case)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_the_functional_and_the_quantiles_of_any_mix(seed):
    """Each gives the right numbers, or names the option that it refuses."""
    case = mix(seed)
    result = case.fit()
    study = result.aggregate(case.kind)
    assert study.check_influence() < 1e-7
    try:
        assert_close(
            study.functional()(np.ones(len(result.influence()))), study.to_frame()["estimate"]
        )
    except jidid.InputError as error:
        assert "absorb=" in str(error)
    try:
        median = result.quantiles(0.5).to_frame()["estimate"]
    except jidid.InputError as error:
        assert re.search("treatment|rebase|control=|composition=", str(error))
    else:
        doubled = case.fit(case.data.assign(outcome=2 * case.data["outcome"]))
        assert_close(doubled.quantiles(0.5).to_frame()["estimate"], 2 * median)


def test_every_option_is_in_the_mix():
    mixed = {*COLUMNS, *mix(0).options, *NOT_MIXED}
    assert set(inspect.signature(jidid.estimate).parameters) <= mixed
