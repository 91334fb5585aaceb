"""Functions of a result's rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import fit, noted

import jidid


def test_the_delta_method_on_a_saved_fit(panel, tmp_path):
    fit(panel).save(tmp_path / "fit.json")
    study = jidid.load(tmp_path / "fit.json").aggregate("dynamic")
    a, b, c = study.to_frame()["estimate"]
    jacobian = np.array([[-b / a**2, 1 / a, 0], [c, 0, a]])
    found = study.apply(lambda rows: (rows[1] / rows[0], rows[0] * rows[2]), ["ratio", "product"])
    np.testing.assert_allclose(found.to_frame()["estimate"], [b / a, a * c])
    np.testing.assert_allclose(found.vcov(), jacobian @ study.vcov().to_numpy() @ jacobian.T)
    assert found.test({"ratio": 1}).p_value == pytest.approx(found.to_frame()["p_value"][0])
    assert "product" in jidid.table([found, study.apply(jnp.sum)]).to_text()
    assert [text.get_text() for text in found.plot().get_xticklabels()] == ["ratio", "product"]


@pytest.mark.parametrize("options", [{"cluster": "state", "inference": "small"}, {"by": "half"}])
def test_the_ratio_of_the_sides_is_the_estimate(panel, options):
    result = fit(panel.assign(half=panel["unit"] % 2), **options)
    for rows in (result, result.aggregate("dynamic")):
        found = rows.apply(jnp.divide, of=("reduced_form", "first_stage"))
        pd.testing.assert_frame_equal(found.bands(), rows.bands()[found.bands().columns])
    assert found.plot().get_ylabel() == jnp.divide.__name__


def test_a_bootstraps_draws_go_through_the_function(panel):
    study = fit(panel).bootstrap(16).aggregate("pooled", of="first_stage")
    low, high = np.sort(study._estimates().draws[0])[[3, 11]]
    se = study.apply(lambda rows: rows**5).to_frame()["se"][0]
    assert se == pytest.approx((high**5 - low**5) / 1.3489795)
    third = np.sort(study._estimates().draws[0])[2]
    with pytest.warns(jidid.JididWarning, match="no value in 2 of 16"):
        study.apply(lambda rows: jnp.sqrt(rows - third + 1e-12))
    with pytest.raises(jidid.InputError, match="edge of its domain"):
        study.apply(lambda rows: jnp.sqrt(1e-9 - (rows - study.overall.estimate) ** 2))


def test_rows_without_a_value_spoil_no_others(panel):
    result = fit(panel, placebo=True)
    frame = result.to_frame()
    cut = frame["estimate"].nsmallest(2).mean()
    found = result.apply(lambda rows: jnp.sqrt(rows - cut))
    expected = frame["se"] / (2 * (frame["estimate"] - cut) ** 0.5)
    np.testing.assert_allclose(found.to_frame()["se"], expected)
    assert noted(found, f"at position {frame['estimate'].idxmin()}.")
    assert found.to_frame()[["cohort", "time"]].equals(frame[["cohort", "time"]])
    assert "term" in result.apply(lambda rows: rows[::-1]).to_frame()
    assert noted(result.apply(jnp.round), "does not move")


def test_a_rule_that_only_goes_backwards(panel):
    double = jax.custom_vjp(lambda x: 2 * x)
    double.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
    study = fit(panel).aggregate()
    np.testing.assert_allclose(study.apply(double).vcov(), 4 * study.vcov())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda rows: jnp.exp(rows)[3],), "failed on 1 array of 3 rows"),
        ((np.exp,), "jax.numpy"),
        ((jnp.argmax,), "real number"),
        ((lambda rows: jnp.outer(rows, rows),), "shape"),
        ((lambda rows: jnp.log(-(rows**2)),), "no finite value"),
        ((jnp.exp, ["one"]), "label of its own"),
        ((jnp.exp, None, "se"), "'se'"),
    ],
)
def test_a_function_that_cannot_serve_is_refused(panel, arguments, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel).aggregate().apply(*arguments)
