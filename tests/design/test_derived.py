import numpy as np
import pytest
from common import assert_same, fit, noted

import jidid


def test_expressions_equal_columns(panel, tmp_path):
    panel["wage"] = np.exp(panel["outcome"])
    panel["educ"] = (8 + 2 * panel["treatment"]).where(panel["x"] < 2)
    expected = fit(panel.assign(treatment=panel["treatment"].where(panel["x"] < 2)))
    panel.to_parquet(tmp_path / "panel.parquet")
    for data in (panel, tmp_path / "panel.parquet"):
        found = fit(data, outcome="log(wage)", treatment="educ >= 9")
        assert_same(found, expected)
        assert noted(found, "(missing educ >= 9)")
    assert_same(
        fit(panel.assign(**{"log(wage)": panel["count"]}), outcome="log(wage)"),
        fit(panel, outcome="count"),
    )


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ("log(count)", "-inf where count=0"),
        ("log(cont)", "Did you mean 'count'"),
        ("out come", "Did you mean 'outcome'"),
        ("outcome.mean()", "one number for each row"),
    ],
)
def test_a_bad_expression_is_named(panel, outcome, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(panel, outcome=outcome)


def test_several_columns_make_one_id(panel, tmp_path):
    panel["home"], panel["person"] = (
        panel["unit"] // 3,
        (panel["unit"] % 3).map(dict(enumerate(["a", "a / ", ""]))),
    )
    panel["region"], panel["number"] = panel["state"] // 11, panel["state"] % 11 * 1.0
    panel.to_parquet(tmp_path / "panel.parquet")
    for data in (panel, tmp_path / "panel.parquet"):
        found = fit(data, unit=["home", "person"], cluster=["region", "number"])
        assert_same(found, fit(panel, cluster="state"))
        assert noted(found, "not two-way clustering") and "by region x number" in repr(found)
    panel.loc[0, "person"] = None
    assert fit(panel, unit=["home", "person"]).sample["rows"]["missing home x person"] == 1


@pytest.mark.parametrize("unbalanced", ["pairs", "pooled"])
def test_histories_are_taken_before_any_row_is_dropped(panel, unbalanced):
    panel["x"] = panel["x"].mask((panel["unit"] % 9 == 0) & (panel["time"] == 2))
    panel["z"] = panel["z"].mask(panel["unit"] % 5 == 0)
    own = panel.groupby("unit")
    by_hand = panel.assign(
        treatment=own["treatment"].cumsum(), before=own["outcome"].shift(), z=panel["z"].fillna(0)
    )
    found = fit(
        panel.sample(frac=1, random_state=0),
        treatment="cumulative(treatment)",
        covariates=["x", "z.fillna(0)", "lag(outcome)"],
        unbalanced=unbalanced,
    )
    assert_same(found, fit(by_hand, covariates=["x", "z", "before"], unbalanced=unbalanced))
    with pytest.raises(jidid.InputError, match="is among the covariates"):
        fit(panel, covariates="np.where(x > 0, outcome, 0)")


def test_a_projection_takes_a_lag(panel):
    panel["before"] = panel.groupby("unit")["count"].shift()
    panel["home"], panel["person"] = divmod(panel["unit"], 3)
    result = fit(panel, unit=["home", "person"], treatment="cumulative(treatment)")
    found, expected = (result.heterogeneity(term).to_frame() for term in ("lag(count)", "before"))
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], 1e-9)
