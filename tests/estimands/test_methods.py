"""Cells against the naive estimator, finite differences and autodiff."""

import jax
import numpy as np
import oracle
import pytest
from common import assert_same, fit, noted

import jidid
from jidid.passes import totals as solve

PARTS = ["reduced_form", "first_stage"]
CASES = [
    {"method": "dr"},
    {"method": "dr", "control": "notyet", "treatment_model": "logit", "outcome_model": "poisson"},
    {"method": "reg"},
    {"method": "ipw"},
    {"method": "std_ipw", "trim": 0.6},
    {"method": "improved"},
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_values_and_influence(design, case):
    data, unit = design
    if "outcome_model" in case:
        data["outcome"] = data["count"]
    result = fit(data, weights="w", **unit, **case)
    frame, w = result.to_frame(), data["w"].to_numpy()

    def naive(w):
        return oracle.cells(data, frame, w=w, **unit, **case)

    np.testing.assert_allclose(frame[PARTS], naive(w), rtol=1e-8)
    direction = np.random.default_rng(0).standard_normal(data["unit"].nunique())
    moved = [direction @ result.influence(part) / len(direction) for part in PARTS]
    expected = oracle.derivative(
        naive, w, direction[data["unit"]], 1e-7 if "trim" in case else 1e-5
    )
    np.testing.assert_allclose(np.transpose(moved), expected, rtol=1e-5, atol=1e-7)
    assert result.check_influence() < 1e-8


def test_the_gateaux_check_sees_a_missing_fit_effect(panel, monkeypatch):
    monkeypatch.setattr(solve, "through_fit", lambda sensitivity, _: 0 * sensitivity)
    assert fit(panel).check_influence() > 1e-3


def test_clustered_covariance_sums_the_influence(design):
    data, unit = design
    result = fit(data, cluster="state", weights="w", inference="asymptotic", **unit)
    influence = result.influence()
    sums = influence.groupby(data.groupby("unit")["state"].first().to_numpy()).sum().to_numpy()
    np.testing.assert_allclose(result.vcov(), sums.T @ sums / len(influence) ** 2, atol=1e-12)
    np.testing.assert_allclose(np.diag(result.vcov()), result.to_frame()["se"] ** 2)


def test_eif_is_the_papers_formula(panel):
    wide = panel[panel.cohort.isin([0, 2])].pivot(index="unit", columns="time")
    x = np.column_stack([np.ones(len(wide)), wide.x[1], wide.z[1]])
    d = (wide.cohort[1] == 2).to_numpy(float)
    odds = (1 - d) * np.exp(x @ oracle.glm(x, d, np.ones(len(d)), "logit"))
    change = (wide.outcome[3] - wide.outcome[1]).to_numpy()
    residual = change - x @ oracle.glm(x, change, 1 - d, "linear")
    influence = sum(
        sign * w / w.mean() * (residual - np.average(residual, weights=w))
        for sign, w in ((1, d), (-1, odds))
    )
    se = fit(panel, variance="eif").to_frame()["reduced_form_se"][1]
    assert se == pytest.approx(np.linalg.norm(influence) / len(d), rel=1e-9)


def test_without_a_treatment_it_is_plain_did(panel):
    plain = fit(panel, treatment=None, placebo=True).to_frame()
    np.testing.assert_allclose(plain[PARTS[0]], fit(panel, placebo=True).to_frame()[PARTS[0]])
    assert (plain["first_stage"] == (plain["time"] >= plain["cohort"])).all()
    assert (plain["first_stage_se"] == 0).all()


def test_large_groups_give_the_naive_numbers():
    """Enough tiles for several slabs, threads, and the first Newton steps on a few of them."""
    data = jidid.simulate.staggered(90_000, periods=4)
    data = data.assign(z=np.cos(data["unit"]), fold=0)
    frame = fit(data, treatment_model="logit").to_frame()[:1]
    expected = oracle.cells(data, frame, unit="unit", treatment_model="logit")
    np.testing.assert_allclose(frame[PARTS], expected, rtol=1e-9)


def test_compiled_shapes_do_not_depend_on_the_rows():
    compiled = []

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("backend_compile_duration"))

    def run(units):
        compiled.clear()
        fit(
            jidid.simulate.staggered(units, periods=6), covariates=["x"], inference="asymptotic"
        ).aggregate().bands()
        return len(compiled)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert 0 < run(700) <= 5
        assert run(120_000) == 0
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_each_distinct_fit_is_made_once(panel):
    plan = fit(panel, treatment_model="logit")._record.link.microdata._run.solutions[0].plan
    assert sum(key.model.name == "logit" for key in plan.fits) == 3 + 4  # cohorts, and periods


@pytest.mark.parametrize("model", ["logit", "poisson"])
def test_a_separated_mean_model_gives_its_limit(panel, model):
    panel["z"] = panel["state"] < 6
    panel["outcome"] = (panel["count"] > 0) & ~(panel["z"] & (panel["cohort"] == 0))
    result = fit(panel, outcome_model=model)

    wide = panel[panel.cohort.isin([0, 2])].pivot(index="unit", columns="time")
    x = np.column_stack([np.ones(len(wide)), wide.x[1], wide.z[1]]).astype(float)
    d, ordinary = (wide.cohort[1] == 2).to_numpy(float), 1 - x[:, 2]
    odds = (1 - d) * np.exp(x @ oracle.glm(x, d, np.ones(len(d)), "logit"))
    y = [wide.outcome[t].to_numpy(float) for t in (1, 2)]
    m = [
        oracle.predict(x[:, :2], oracle.glm(x[:, :2], v, ordinary * (1 - d), model), model)
        for v in y
    ]
    residual = y[1] - y[0] - ordinary * (m[1] - m[0])
    expected = np.average(residual, weights=d) - np.average(residual, weights=odds)
    assert result.to_frame()["reduced_form"][0] == pytest.approx(expected, abs=1e-8)
    assert (result.to_frame()["status"] == "ok").all()


def test_a_constant_response_is_predicted_by_it(panel):
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"])
    logit = fit(panel, treatment_model="logit")
    assert_same(logit, fit(panel))
    assert logit.check_influence() < 1e-8


def test_separated_cohorts_fail_alone(panel):
    panel["z"] += 20 * (panel["cohort"] == 3)
    result = fit(panel)
    frame = result.to_frame()
    assert frame["status"].str.contains("no overlap").tolist() == (frame["cohort"] == 3).tolist()
    assert frame["estimate"].isna().tolist() == (frame["cohort"] == 3).tolist()
    assert noted(result.aggregate(), "left out: (3, 3), (3, 4)")
    assert_same(result.aggregate(), fit(panel[panel["cohort"] != 3]).aggregate())


@pytest.mark.parametrize(
    "option",
    [
        {"weights": "w"},
        {"cluster": "state"},
        {"control": "notyet"},
        {"covariates": None},
        {"treatment_model": "logit"},
        {"propensity_model": "tilting"},
        {"variance": "eif"},
        {"placebo": True},
        {"anticipation": 1},
        {"horizon": (0, 1)},
        {"trim": 0.55},
        {"by": "group"},
        {"level": 0.9},
        {"method": "dml"},
    ],
    ids=str,
)
def test_an_option_changes_the_result(panel, option):
    changed, usual = (each.to_frame()["ci_low"] for each in (fit(panel, **option), fit(panel)))
    assert len(changed) != len(usual) or not np.allclose(changed, usual, rtol=1e-7)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"method": "drr"}, "Did you mean 'dr'"),
        ({"method": "reg", "variance": "eif"}, "variance='full'"),
        ({"method": "ipw", "variance": "eif"}, "variance='full'"),
        ({"method": "std_ipw", "treatment_model": "logit"}, "treatment_model has no effect"),
        ({"method": "ipw", "outcome_model": "poisson"}, "outcome_model has no effect"),
        ({"method": "reg", "trim": 0.9}, "trim has no effect"),
        ({"method": "improved", "propensity_model": jidid.Ridge()}, "propensity_model has no"),
        ({"outcome_model": jidid.Ridge()}, "method='dml'"),
        ({"outcome_model": "poisson"}, "'outcome' holds -"),
        ({"treatment": "count", "treatment_model": "logit"}, "0 or 1"),
        ({"treatment": None, "treatment_model": "logit"}, "without treatment"),
        ({"folds": 3}, "method='dml'"),
        ({"repeats": 2}, "method='dml'"),
        ({"method": "dml", "folds": "fold", "repeats": 2}, "count of 2 or more"),
        ({"base_period": "varying"}, "placebo=True"),
        ({"unit": None, "unbalanced": "complete"}, "for panels"),
        ({"instrument": "z"}, "exactly one"),
        ({"instrument_by": "state"}, "without instrument"),
        ({"level": 95}, "between 0 and 1"),
        ({"anticipation": -1}, "whole number"),
        ({"horizon": (2, 1)}, "low <= high"),
        ({"horizon": (7, 9)}, "Widen it"),
        ({"devices": 99}, "JAX has"),
        ({"outcome": "outcom"}, "Did you mean 'outcome'"),
    ],
    ids=str,
)
def test_an_option_without_effect_is_refused(panel, option, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, **option)


def test_no_global_setting_is_changed(panel):
    fit(panel)
    assert not jax.config.jax_enable_x64
