"""Categories as codes give what their dummies give."""

import numpy as np
import pandas as pd
import pytest
from common import assert_same, fit, noted, solution_of

import jidid


def with_categories(panel, levels=36):
    data = jidid.simulate.staggered(12_000 if panel else 30_000, periods=3, shift=2.0, panel=panel)
    rng, unit = np.random.default_rng(0), data["unit"].to_numpy()
    for name, count in {"a": 3, "b": 4, "many": levels, "state": 25, "w": 5}.items():
        data[name] = 1 + rng.integers(count, size=unit.max() + 1)[unit]
    data["a"] = np.where(rng.random(len(data)) < 0.1, 1, data["a"])  # it moves within units
    data["outcome"] += (
        np.sin(data["many"] * data["time"]) + data["a"] * data["b"] * data["time"] / 9
    )
    return data, {"unit": "unit" if panel else None}


def as_numbers(data, *keys):
    parts = [pd.get_dummies(data.groupby(key).ngroup(), "".join(key), dtype=float) for key in keys]
    return pd.concat([data, *parts], axis=1), ["x", *(name for part in parts for name in part)]


@pytest.mark.parametrize(
    ("panel", "options"),
    [
        (True, {"treatment_model": "logit", "weights": "w", "cluster": "state"}),
        (False, {"method": "reg"}),
        (True, {"method": "improved"}),
    ],
)
def test_codes_equal_dummies(panel, options):
    data, design = with_categories(panel)
    coded = fit(data, covariates="x + C(a) * C(b) + C(many)", **design, **options)
    data, dummies = as_numbers(data, ["a", "b"], ["many"])
    dense = fit(data, covariates=dummies, **design, **options)
    assert_same(coded, dense, 1e-8)
    np.testing.assert_allclose(coded.to_frame()["df"], dense.to_frame()["df"], rtol=1e-6)
    shape = solution_of(coded).tiling.splits[0].encoding.shape
    assert (shape.numbers, shape.categories) == (3, 2) and shape.border < shape.k


@pytest.mark.slow
@pytest.mark.guard
def test_the_bootstrap_the_balance_and_the_gateaux_check_take_codes():
    data, _ = with_categories(True)
    coded = fit(data, covariates="x + C(a) * C(b) + C(many)")
    assert coded.check_influence() < 1e-7
    data, dummies = as_numbers(data.assign(z=1.0 * (data["b"] == 2)), ["a", "b"], ["many"])
    dense = fit(data, covariates=[*dummies, "z"])
    assert_same(coded.bootstrap(16), dense.bootstrap(16), 1e-7)
    own, other = (
        coded.balance().query("covariate == 'C(b)[2]'"),
        dense.balance().query("covariate == 'z'"),
    )
    assert len(own) == 3
    np.testing.assert_allclose(own[["before", "after"]], other[["before", "after"]], atol=1e-8)


def test_a_large_category_names_its_faults():
    data, _ = with_categories(True)
    formula = "x + C(many) + C(b)"
    assert noted(fit(data.assign(b=data["many"] % 4), covariates=formula), "dropped: C(b)")
    lacking = data[(data["many"] != 7) | (data["cohort"] > 0)]
    assert "C(many)[7] does not occur" in fit(lacking, covariates=formula).to_frame()["status"][0]
    harmless = fit(data[(data["many"] != 7) | (data["cohort"] == 0)], covariates=formula)
    assert set(harmless.to_frame()["status"]) == {"ok"}


@pytest.mark.parametrize("levels", [4, 30])  # as dense columns, and as codes
def test_a_level_that_the_exposed_lack_in_one_wave_is_predicted_alike_in_any_table(levels):
    rng, n = np.random.default_rng(0), 6_000
    group = rng.integers(2, size=n)
    x, level = rng.normal(3 * group), rng.integers(levels, size=n)
    time, cohort = rng.integers(1, 3, n), 2 * rng.integers(2, size=n)
    data = pd.DataFrame(dict(time=time, cohort=cohort, x=x, level=level, group=group))
    data["outcome"] = 2 * x + level + rng.standard_normal(n)
    data = data.query("not (cohort == 2 and time == 1 and level == 3)")
    call = dict(outcome="outcome", time="time", cohort="cohort", covariates="x + C(level)")

    def numbers(result):
        return result.to_frame()[["estimate", "se"]].to_numpy()

    first = data[data["group"] == 0]
    expected = numbers(jidid.estimate(first, **call))
    for same in (
        jidid.estimate(first.sample(frac=1, random_state=0), **call),
        jidid.estimate(data, by="group", **call)[0],
    ):
        np.testing.assert_allclose(numbers(same), expected, rtol=1e-9)
    assert noted(jidid.estimate(data, **call), "in one of the cell's periods and not in the other")
    assert not noted(jidid.estimate(data.query("level != 3"), **call), "not in the other")
