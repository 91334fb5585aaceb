"""The same answer from every spelling of the same data, and a clear refusal of bad data."""

import numpy as np
import oracle
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import assert_same, fit, noted
from hypothesis import given
from hypothesis import strategies as st

import jidid

seeds = st.integers(0, 2**31)


def relabelled(data, periods):
    labels = pd.Series(periods, index=range(1, 5))
    return data.assign(**{c: labels.reindex(data[c]).array for c in ("time", "cohort")})


SPELLINGS = {
    "polars": pl.from_pandas,
    "lazy polars": lambda d: pl.from_pandas(d).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "boolean": lambda d: d.astype({"treatment": bool}),
    "small integers": lambda d: d.astype({"time": "uint8", "cohort": "int8", "unit": "int16"}),
    "half floats": lambda d: d.astype(dict.fromkeys(["time", "cohort", "treatment"], "float16")),
    "categorical": lambda d: d.astype(dict.fromkeys(["unit", "time", "cohort"], "category")),
    "in the index": lambda d: d.set_index(["unit", "time"]),
    "repeated index": lambda d: d.set_axis(np.zeros(len(d))),
    "by period": lambda d: d.sort_values("time"),
    "text ids": lambda d: d.assign(unit="p" + d["unit"].astype(str)),
    "64-bit ids": lambda d: d.assign(unit=2**62 + d["unit"]).iloc[::-1],
    "never missing": lambda d: d.assign(cohort=d["cohort"].replace(0, np.nan)),
    "never infinite": lambda d: d.assign(cohort=d["cohort"].replace(0, np.inf)),
    "never late": lambda d: d.assign(cohort=d["cohort"].replace(0, 9999)),
    "from zero": lambda d: d.assign(time=d["time"] - 1, cohort=(d["cohort"] - 1).clip(0)),
    "through zero": lambda d: relabelled(d, [-2, -1, 0, 1]),
    "fractions": lambda d: relabelled(d, [0.1, 0.2, 0.3, 0.4]).astype({"cohort": "float32"}),
    "months": lambda d: relabelled(d, pd.date_range("2020-01-31", periods=4, freq="ME")),
    "weeks": lambda d: relabelled(d, pd.date_range("2020-03-01", periods=4, freq="W", tz="CET")),
    "plain dates": lambda d: pl.from_pandas(
        relabelled(d, pd.date_range("2020", periods=4, freq="QS"))
    ).cast({"time": pl.Date, "cohort": pl.Date}),
    "text dates": lambda d: relabelled(d, [f"{year}-06-01" for year in range(2001, 2005)]),
    "periods": lambda d: relabelled(d, pd.period_range("2019Q3", periods=4, freq="Q")),
    "ordered": lambda d: relabelled(d, pd.Categorical(list("dcba"), list("dcba"), ordered=True)),
    "enum": lambda d: pl.from_pandas(relabelled(d, list("dcba"))).cast(
        {"time": pl.Enum(list("dcba"))}
    ),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(panel, spelling, tmp_path):
    result, usual = fit(SPELLINGS[spelling](panel)), fit(panel)
    assert_same(result, usual)
    assert_same(result.aggregate(), usual.aggregate())
    step = 0.1 if spelling == "fractions" else 1
    assert result.aggregate().to_frame()["event_time"].tolist() == [0, step, 2 * step]
    result.save(tmp_path / "fit.json")
    assert repr(jidid.load(tmp_path / "fit.json")) == repr(result)


def test_any_column_names(panel):
    renamed = panel.rename(
        columns={"outcome": "first.treat", "x": "a + b", "z": 7, "time": "cohort", "cohort": "time"}
    )
    result = fit(
        renamed, outcome="first.treat", covariates=["a + b", 7], time="cohort", cohort="time"
    )
    assert_same(result, fit(panel))


@given(seeds)
def test_row_order_and_labels_do_not_matter(design, seed):
    data, unit = design
    rng = np.random.default_rng(seed)
    other = relabelled(data, np.cumsum(rng.integers(1, 50, 4)))
    other["unit"] = rng.permutation(10**6)[data["unit"]]
    assert_same(fit(other.sample(frac=1, random_state=seed), **unit), fit(data, **unit))


@given(st.integers(-7, 9), st.sampled_from([0, 1, -1e3, 1e5]), st.floats(-3, 3))
def test_affine_covariates(panel, power, offset, mixing):
    moved = panel.assign(x=10.0**power * (panel["x"] + offset), z=panel["z"] + mixing * panel["x"])
    assert_same(fit(moved, treatment_model="logit"), fit(panel, treatment_model="logit"), 1e-8)


def test_a_large_offset(panel):
    assert_same(fit(panel.assign(x=panel["x"] + 1e9)), fit(panel), 1e-6)


@given(seeds)
def test_integer_weights_are_repeated_rows(cross, seed):
    cross["w"] = np.random.default_rng(seed).integers(0, 4, len(cross))
    repeated = fit(cross.loc[cross.index.repeat(cross["w"])], unit=None, cluster="unit")
    weighted = fit(cross, unit=None, weights="w")
    assert_same(repeated, weighted)
    assert_same(repeated.aggregate(), weighted.aggregate())


@given(st.floats(-50, 50))
def test_adding_c_times_the_treatment_adds_c(design, c):
    data, unit = design
    moved = fit(data.assign(outcome=data["outcome"] + c * data["treatment"]), **unit).to_frame()
    usual = fit(data, **unit).to_frame()
    np.testing.assert_allclose(
        moved[["estimate", "se"]], usual[["estimate", "se"]] + [c, 0], atol=1e-9
    )


def test_a_cohort_between_waves(panel):
    waves = relabelled(panel, [2000, 2002, 2006, 2007]).replace({"cohort": {2006: 2003}})
    frame = fit(waves).aggregate(cohorts=[2003]).to_frame()
    assert frame["event_time"].tolist() == [3, 4]
    assert_same(fit(waves), fit(panel))


def test_an_instrument_in_place_of_the_cohort(design):
    data, unit = design
    data["on"] = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    data["region"] = data["cohort"] * 2 + data["state"] % 2
    call = {"cohort": None, "instrument": "on", **unit} | (
        {} if unit["unit"] else {"instrument_by": "region"}
    )
    data.loc[data.index[::7], "outcome"] = np.nan
    derived, named = fit(data, **call), fit(data, **unit)
    assert_same(derived, named)
    assert derived.sample["cohorts"].tolist() == named.sample["cohorts"].tolist()
    assert derived.sample.loc["missing outcome", "cohorts"] == data["cohort"].nunique()
    data.loc[(data["cohort"] == 2) & (data["time"] == 4), "on"] = False
    with pytest.raises(jidid.InputError, match=r"switches off for \d+ .* 0 in period 4"):
        fit(data, **call)


def test_formulas_and_text_are_dummies(panel):
    panel["level"] = panel["state"] % 3
    panel = panel.assign(name=panel["level"].map(dict(enumerate("abc"))), square=panel["x"] ** 2)
    panel = panel.assign(one=panel["level"] == 1, two=panel["level"] == 2)
    expected = fit(panel, covariates=["x", "square", "one", "two", "level"])
    assert noted(expected, "dropped: level")
    for covariates in (["x", "square", "name"], "x + I(x**2) + C(level)", "poly(x, 2) + name"):
        result = fit(panel, covariates=covariates)
        assert_same(result, expected)
        assert result.notes == ()


def test_constant_and_redundant_columns_are_named(panel):
    for extra in (3.0, 2 * panel["x"] + 1):
        result = fit(panel.assign(z=extra))
        assert noted(result, "dropped: z")
        assert_same(result, fit(panel, covariates=["x"]))


@pytest.mark.parametrize("method", ["dr", "reg", "ipw", "dml"])
def test_a_category_of_the_exposed_alone_fails_its_cells(panel, method):
    panel["name"] = np.where((panel["cohort"] == 3) & (panel["state"] < 3), "a", "b")
    frame = fit(panel, covariates=["name"], method=method).to_frame()
    expected = np.where(
        frame["cohort"] == 3, "no overlap: name[a] does not occur among the controls", "ok"
    )
    assert frame["status"].tolist() == expected.tolist()


def test_gaps_and_covariates_that_vary(panel):
    rng = np.random.default_rng(0)
    panel["z"] += rng.standard_normal(len(panel))
    panel["w"] *= rng.uniform(0.5, 2, len(panel))
    panel.loc[rng.random(len(panel)) < 0.05, "treatment"] = np.nan
    gappy = panel.sample(frac=0.9, random_state=0)
    result, usable = fit(gappy, weights="w", control="notyet"), gappy.dropna()
    frame = result.to_frame()
    expected = oracle.cells(usable, frame, unit="unit", w=usable["w"], control="notyet")
    np.testing.assert_allclose(frame[["reduced_form", "first_stage"]], expected, rtol=1e-8)
    assert result.check_influence() < 1e-8
    assert noted(result, "vary within units: w, z")
    assert result.sample["rows"].sum() == len(gappy)
    assert result.sample.loc["missing treatment", "rows"] == gappy["treatment"].isna().sum()
    alone = usable.groupby("unit").size() == 1
    assert result.sample.loc["in no cell", "units"] >= alone.sum() > 0


def test_complete_and_pooled(panel):
    assert_same(fit(panel, unbalanced="complete"), fit(panel))
    gappy = panel.sample(frac=0.9, random_state=0)
    whole = gappy[gappy.groupby("unit")["time"].transform("size") == 4]
    complete = fit(gappy, unbalanced="complete")
    assert_same(complete.aggregate(), fit(whole).aggregate())
    assert complete.sample["rows"].to_dict() == {
        "used": len(whole),
        "not seen in every period": len(gappy) - len(whole),
    }
    assert_same(fit(gappy, unbalanced="pooled"), fit(gappy, unit=None, cluster="unit"))
    firsts = {fit(gappy, unbalanced=u).to_frame()["se"][0] for u in ("pairs", "complete", "pooled")}
    assert len(firsts) == 3


def test_rows_are_filtered_before_the_design_is_validated(panel):
    extra = panel[:2].assign(cohort=99, outcome=np.nan)
    assert_same(fit(pd.concat([panel, extra])), fit(panel))


def test_cohorts_without_a_base_or_controls_are_noted(panel):
    result = fit(panel[panel["cohort"] > 0], control="notyet")
    assert result.to_frame()[["cohort", "time"]].to_numpy().tolist() == [[2, 2], [2, 3], [3, 3]]
    assert noted(result, "no cell of their own")
    early = fit(panel, anticipation=1)
    assert early.sample.loc["cohort has no base period", "rows"] == (panel["cohort"] == 2).sum()


def changed(column, value):
    return lambda data: data.assign(
        **{
            column: data[column]
            .astype(type(value) if isinstance(value, float) else object)
            .mask(data.index == 5, value)
        }
    )


@pytest.mark.parametrize(
    ("spoil", "options", "message"),
    [
        (lambda d: d[:0], {}, "empty"),
        (lambda d: d.to_dict(), {}, "data is a dict"),
        (lambda d: d.assign(x=np.nan), {}, "No row is usable .missing x"),
        (lambda d: d[d["time"] == 1], {}, "one period"),
        (lambda d: pd.concat([d, d[5:6]]), {}, "Unit 1 .* more than one row in period 2"),
        (lambda d: d[d["cohort"] > 0], {}, "control='notyet'"),
        (lambda d: d.assign(cohort=0), {}, "No unit is exposed"),
        (lambda d: d.assign(time=d["time"] - 2), {}, "Cohort 0 .* ambiguous"),
        (lambda d: d.assign(time="wave " + d["time"].astype(str)), {}, "order is not known"),
        (changed("cohort", 77.0), {}, "'cohort' changes within unit 1, from . to 77"),
        (changed("state", 77.0), {"cluster": "state"}, "'state' changes within unit 1"),
        (changed("w", -2.0), {"weights": "w"}, "'w' include -2"),
        (changed("x", np.inf), {}, "'x' holds inf"),
        (changed("outcome", "n.a."), {}, "'outcome' must hold numbers, but holds 'n.a.'"),
        (changed("x", "n.a."), {}, "'x' holds numbers, but also the text 'n.a.'"),
        (lambda d: d.assign(time=d["outcome"]), {}, "looks continuous"),
        (lambda d: d.assign(z="p" + d.index.astype(str)), {}, "category with at least"),
        (lambda d: d, {"covariates": "C(unit)"}, "category with at least"),
        (lambda d: d, {"covariates": "np.log(x)"}, "is nan where x="),
        (lambda d: d, {"covariates": "x + age"}, "no column 'age'"),
    ],
)
def test_bad_data(panel, spoil, options, message):
    with pytest.raises(jidid.InputError, match=message):
        fit(spoil(panel), **options)


@pytest.mark.slow
def test_the_limits_are_above_real_use():
    long = jidid.simulate.staggered(3_000, periods=101, shift=3.0)
    assert len(fit(long, covariates=["x"]).to_frame()) == 5_050
    wide = jidid.simulate.two_period(20_000)
    result = fit(wide.assign(level=wide["unit"] % 500), covariates="x1 + C(level)")
    assert result.to_frame()["status"][0] == "ok"
