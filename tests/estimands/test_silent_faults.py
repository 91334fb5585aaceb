"""Formulas that would give a wrong number without a word, unless something catches them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import assert_same, did, fit, noted
from formulas import changes, estimand

import jidid
from jidid.estimands import (
    CONTROL,
    EXPOSED,
    Propensity,
    Ratio,
    Regression,
    TimeCorrected,
    dr_contrast,
)
from jidid.estimands.tracing import _ROWS

PLAIN = {"treatment": None, "covariates": None, "inference": "asymptotic"}
guard = [pytest.mark.slow, pytest.mark.guard]


def mean_of(function, data, **options):
    method = estimand(
        lambda cell: cell.mean(function(cell.predicted_change("outcome")), among=EXPOSED),
        Regression("outcome"),
        orthogonal=True,
    )
    return fit(data, method=method, treatment=None, inference="asymptotic", **options)


def test_a_derivative_that_is_not_finite_fails_the_cell(panel):
    frame = mean_of(lambda m: jnp.sqrt(jnp.maximum(m - 1, 0)), panel).to_frame()
    assert frame["estimate"].isna()[0]
    assert frame["status"][0] == (
        "mean 1 of the formula, among the exposed, has no finite derivative in the model of "
        "outcome change among the controls"
    )


@pytest.mark.slow
@pytest.mark.guard
def test_nor_does_it_pass_as_orthogonal_where_the_fit_never_took_it(panel):
    result = mean_of(lambda m: jnp.sqrt(jnp.maximum(m - 1, 0)), panel, variance="eif")
    with pytest.raises(jidid.InputError, match="finite"):
        jidid.check_orthogonality(result)


@pytest.mark.parametrize(
    ("function", "jumps"),
    [
        (lambda m: m * (m > 0.3), True),
        pytest.param(lambda m: jnp.where(m > 0, jnp.sqrt(jnp.abs(m)), 0), False, marks=guard),
        pytest.param(lambda m: m.astype(int) + m**2, True, marks=guard),
        pytest.param(lambda m: 1 - jax.scipy.stats.norm.cdf(m), False, marks=guard),
    ],
)
def test_a_jump_in_a_prediction_is_noted_and_a_kink_is_not(panel, function, jumps):
    assert noted(mean_of(function, panel), "has a step in the prediction of outcome") == jumps


@pytest.mark.slow
@pytest.mark.guard
def test_the_bootstrap_counts_a_step_in_a_mean(panel):
    def above_the_mean(cell):
        y = cell.change("outcome")
        return cell.mean(y > cell.in_rows(cell.mean(y, among=EXPOSED)), among=EXPOSED)

    result = fit(panel, method=estimand(above_the_mean), **PLAIN)
    assert noted(result, "has a step in a root, or a block")
    assert not noted(result.bootstrap(16), "has a step")


def test_a_blocks_value_keeps_its_influence(panel):
    def formula(cell):
        y = cell.change("outcome")
        return cell.mean(y, among=EXPOSED) - cell.mean(y, among=CONTROL).value

    assert_same(fit(panel, method=estimand(formula), **PLAIN), fit(panel, **PLAIN))


def test_a_cross_sections_value_stays_in_its_own_period(cross):
    def formula(period_of):
        def level(cell, group, period):
            return cell.mean(cell.value("outcome", period), among=period_of(group, period))

        def trend(cell, group):
            return level(cell, group, "now") - level(cell, group, "base")

        return estimand(lambda cell: trend(cell, EXPOSED) - trend(cell, CONTROL))

    result = fit(cross, unit=None, method=formula(lambda group, at: group.at(at)), **PLAIN)
    assert result.to_frame()["estimate"][0] == pytest.approx(did(cross, 2, 2, 1))
    for wrong in (lambda group, _: group, lambda group, _: group.at("now")):
        with pytest.raises(jidid.InputError, match="seen in one period only"):
            fit(cross, unit=None, method=formula(wrong), **PLAIN)


@pytest.mark.parametrize(
    "make",
    [
        lambda y: y - y.mean(),
        lambda y: y > np.median(y),
        lambda y: np.roll(y, 1),
        lambda y: y.argsort().argsort(),
        lambda y: np.zeros(6000),
    ],
)
def test_variables_may_not_mix_rows(panel, make):
    method = estimand(
        lambda cell: cell.mean(cell.change("made")),
        variables=lambda self, data, _: {"made": make(data["outcome"])},
    )
    with pytest.raises(jidid.InputError, match="mix different rows"):
        fit(panel, method=method, **PLAIN)


@pytest.mark.slow
@pytest.mark.guard
def test_a_grid_may_be_as_long_as_the_trial_run(panel):
    grid = np.linspace(-50, 50, _ROWS)

    def formula(cell):
        mean = cell.mean(jnp.interp(cell.change("outcome"), grid, 2 * grid), among=EXPOSED)
        return mean.apply(lambda value: jnp.interp(value, grid, grid + grid.mean()))

    estimate = fit(panel, method=estimand(formula), **PLAIN).to_frame()["estimate"][0]
    assert estimate == pytest.approx(2 * changes(panel, 2).mean())


def level(cell, period="now"):
    return cell.mean(cell.value("count", period), among=EXPOSED.at(period))


def growth(cell, group):
    now, base = (cell.mean(cell.value("count", at), among=group.at(at)) for at in ("now", "base"))
    return now / base


def wald(cell):
    return Ratio(dr_contrast(cell, "outcome"), dr_contrast(cell, "treatment"))


def mine(formula, **attributes):
    nuisances = Propensity(), Regression("outcome"), Regression("treatment")
    return estimand(formula, *nuisances, columns=["count"], **attributes)


class Copied(TimeCorrected):
    pass


@pytest.mark.parametrize(
    ("method", "is_contrast"),
    [
        (mine(level), False),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (mine(level, is_contrast=True), True),
                (mine(wald), True),
                (Copied(), True),
                (mine(lambda cell: growth(cell, EXPOSED) - growth(cell, CONTROL)), True),
                (mine(lambda cell: growth(cell, EXPOSED) / growth(cell, CONTROL)), False),
                (mine(lambda cell: wald(cell)[0] / wald(cell)[1]), False),
                (mine(lambda cell: Ratio(wald(cell)[0], level(cell, "base"))), False),
                (mine(lambda cell: (level(cell) - level(cell, "base")) ** 2), False),
            ]
        ),
    ],
)
def test_only_a_contrast_over_time_is_rebased(design, method, is_contrast, tmp_path):
    data, options = design
    result = fit(data, method=method, placebo=True, **options | PLAIN | {"treatment": "treatment"})
    result.save(tmp_path / "fit.json")
    for each in (result, jidid.load(tmp_path / "fit.json")):
        if is_contrast:
            assert each.rebase("mean").options["rebase"] == "mean"
        else:
            with pytest.raises(jidid.InputError, match="Mine does not behave as a contrast"):
                each.rebase("mean")


def up_and_down():
    rng, move = np.random.default_rng(0), np.repeat([1, -1, 0], [60, 40, 100])
    table = pd.DataFrame({"unit": np.arange(200).repeat(2), "time": np.tile([1, 2], 200)})
    table["z"] = 1 + move.repeat(2) * (table["time"] - 1)
    table["count"] = table["treatment"] = 2 * table["z"] + rng.standard_normal(400)
    return table.assign(outcome=3 * table["treatment"] + rng.standard_normal(400))


def test_only_a_contrast_is_averaged_over_moves_up_and_down():
    with pytest.raises(jidid.InputError, match=r"moves down for some units.*wrong for Mine"):
        fit(up_and_down(), cohort=None, instrument="z", method=mine(level), **PLAIN)


@pytest.mark.slow
@pytest.mark.guard
def test_a_users_first_stage_takes_the_sign_of_the_move_only_if_it_is_a_contrast():
    def plain(cell, name):
        return cell.mean(cell.change(name), among=EXPOSED) - cell.mean(
            cell.change(name), among=CONTROL
        )

    def run(**options):
        return fit(up_and_down(), **PLAIN | {"cohort": None, "instrument": "z"} | options)

    ratio = mine(lambda cell: Ratio(plain(cell, "outcome"), plain(cell, "count")))
    assert_same(run(method=ratio), run(treatment="treatment"))
    assert_same(run(method=mine(lambda cell: plain(cell, "outcome")), treatment="treatment"), run())
