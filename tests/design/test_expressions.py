"""What an expression means, column by column and without a fit."""

import numpy as np
import pandas as pd
import pytest

import jidid
from jidid.design.columns.covariates import Covariates
from jidid.design.columns.derived import complete_rows, with_derived
from jidid.design.columns.terms import learn_terms
from jidid.options import Options
from jidid.reading import parquet
from jidid.reading.supply import open_supply
from jidid.runtime.team import Team

_ = np.nan
TABLE = pd.DataFrame(
    {
        "id": [1, 1, 1, 2, 2, 2],
        "t": [1, 2, 3, 1, 2, 3],
        "n": [1, 2, 3, 4, 5, 2],
        "x": [1, _, 3, -4, _, 6],
        "w": [_, _, 0, 2, 5, 1],
        "a": [True, True, False, False, True, False],
        "b": [True, False, True, False, False, True],
        "maybe": [True, None, False, None, True, False],
        "job": ["p", None, "q", "p", "q", "a^b"],
        "serial": pd.array([2**60 + 1, None, 2**60, 2**60 + 3, 2**60, 2**60], "Int64"),
        "two words": [1, 2, 3, 4, 5, 6],
    }
)
# Unit 2 has a gap, unit 3 enters late, and unit 4 lacks one value.
PANEL = pd.DataFrame(
    {
        "id": [1, 1, 1, 1, 2, 2, 2, 3, 3, 4, 4, 4],
        "t": [1, 2, 3, 4, 1, 3, 4, 3, 4, 1, 2, 3],
        "y": [1, 2, 4, 8, 10, 30, 40, 5, 7, 3, _, 9],
    }
).assign(row=range(12), state=lambda each: each["id"] // 3)
HISTORIES = {
    "lag(y)": [_, 1, 2, 4, _, _, 30, _, 5, _, 3, _],
    "lag(y, periods=2)": [_, _, 1, 2, _, 10, _, _, _, _, _, 3],
    "cumulative(y)": [1, 3, 7, 15, 10, _, _, 5, 12, 3, _, _],
    "y - lag(cumulative(y^2))": [_, 1, -1, -13, _, _, _, _, -18, _, _, _],
    "cumulative(lag(y > 1).fillna(0))": [0, 0, 1, 2, 0, _, _, 0, 1, 0, 1, 1],
}


def supply_of(data, outcome="t", unit="id"):
    names = Options(outcome=outcome, time="t", cohort="t", unit=unit).names
    return with_derived(open_supply(data), names, Team())


def as_outcome(data, text, unit="id", also=()):
    with supply_of(data, text, unit).read([text, *also], None) as source:
        frame = pd.concat(map(pd.DataFrame, source.tables(None)))
    return frame.sort_values(list(also))[text].to_numpy()


def as_covariate(data, covariates):
    supply = supply_of(data)
    parsed = Covariates.parse(covariates, supply.columns)
    with supply.read(list(parsed.columns), None) as source:
        known, rows = complete_rows(next(iter(source.tables(None))), parsed.columns)
    (covariate,) = parsed.expand(rows, whole=True)
    values = np.full(len(known), np.nan)
    values[known] = covariate.values
    return values


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2*n^2", [2, 8, 18, 32, 50, 8]),
        ("(2*n)^2", [4, 16, 36, 64, 100, 16]),
        ("(n - 3)^2/100", [0.04, 0.01, 0, 0.01, 0.04, 0.01]),
        ("-x^2", [-1, _, -9, -16, _, -36]),
        ("n^-1", [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 2]),
        ("2^t^2", [2, 16, 512, 2, 16, 512]),
        ("(10*t)^20", [1e20, 20.0**20, 30.0**20] * 2),
        ("`two words`^2", [1, 4, 9, 16, 25, 36]),
        ("2^a", [2, 2, 1, 1, 2, 1]),
        ("a ^ b", [0, 1, 1, 0, 1, 1]),
        ("(n % 2) ^ (t // 3)", [1, 0, 0, 0, 1, 1]),
        ("n ^ (t // 3)", [1, 1, 3, 1, 1, 2]),
        ("a & b ^ (n > 3)", [1, 0, 0, 1, 1, 0]),
        ("a & (b ^ (n > 3))", [1, 0, 0, 0, 1, 0]),
        ("(x > 0) ^ (n^2 > 4)", [1, _, 0, 1, _, 1]),
        ("job == 'a^b'", [0, _, 0, 0, 0, 1]),
        ("a + b", [2, 1, 1, 0, 1, 1]),
        ("np.add(a, maybe) - (n > 4)", [2, _, 0, _, 1, 0]),
        ("exp(a)", np.exp([1, 1, 0, 0, 1, 0])),
        ("~(t - 1 > 0).astype(int)", [1, 0, 0, 1, 0, 0]),
        ("~maybe", [0, _, 1, _, 0, 1]),
        ("x.fillna(0) * (w > 1)", [_, _, 0, -4, 0, 0]),
        ("x.fillna(w)", [1, _, 3, -4, 5, 6]),
        ("x.fillna(x.mean())", [1, 1.5, 3, -4, 1.5, 6]),
        ("np.where(a, n, w)", [1, 2, 0, 2, 5, 1]),
        ("np.where(x > 0, w, 7)", [_, _, 0, 7, _, 1]),
        ("np.where(x > 0, log(x), np.nan)", [0, _, np.log(3), _, _, np.log(6)]),
        ("np.where(a, 'u', job) == 'u'", [1, 1, 0, 0, 1, 0]),
        ("np.select([a, x > 4], [1, w], 9)", [1, 1, 9, 9, 1, 1]),
        ("n.where(w > 0, 0)", [_, _, 0, 4, 5, 2]),
        ("x.mask(a, 0)", [0, 0, 3, -4, 0, 6]),
        ("n.replace(2, np.nan) > 1", [0, _, 1, 1, 1, _]),
        ("x.isna() + w", [_, _, 0, 2, 6, 1]),
        ("(x > 0) & (w > 0)", [_, _, 0, 0, _, 1]),
        ("(x > 0) | (w > 2)", [1, _, 1, 0, 1, 1]),
        ("np.where(job.isin(['p']), 1, 2)", [1, _, 2, 1, 2, 2]),
        ("np.where(job.str.startswith('q'), 1, 2)", [2, _, 1, 2, 1, 2]),
        ("(serial % 2).fillna(5)", [1, 5, 0, 1, 0, 0]),
        ("x.apply(lambda v: 0 if np.isnan(v) else v^2)", [1, 0, 9, 16, 0, 36]),
        ("np.nansum([x, w], axis=0)", [1, 0, 3, -2, 5, 7]),
        ("n - n[t == 1].mean()", [-1.5, -0.5, 0.5, 1.5, 2.5, -0.5]),
        ("n.groupby(id).cumsum()", [1, 3, 6, 4, 9, 11]),
    ],
)
def test_an_expression_means_the_same_in_every_role(text, expected):
    np.testing.assert_allclose(as_outcome(TABLE, text), expected, rtol=1e-14)
    for covariates in (f"I({text})", f"{{{text}}}", [text]):
        np.testing.assert_allclose(as_covariate(TABLE, covariates), expected, rtol=1e-14)


def test_between_a_formulas_terms_a_caret_makes_interactions():
    columns = list(TABLE)
    assert Covariates.parse("(n + x)^2", columns).terms() == ["n", "x", "n:x"]
    (note,) = Covariates.parse("n + n^2", columns).notes
    assert "I(n^2)" in note.advice
    chained = Covariates.parse("n.groupby(id).diff():a + I(n^2)", columns)
    assert chained.terms() == ["I(n^2)", "{n.groupby(id).diff()}:a"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("n > 3 & a", "own brackets"),
        ("n > 3 & x > 2", "own brackets"),
        ("2*a ^ b", "own brackets"),
        ("max(n, 2)", "np.maximum"),
        ("~n", "true and false"),
        ("n == 'p'", "holds numbers"),
        ("job == 1", "holds text"),
        ("lag(n, 0.5)", "whole number"),
        ("lag(nn)", "Did you mean 'n'"),
    ],
)
def test_what_would_silently_mean_something_else_is_refused(text, message):
    with pytest.raises(jidid.InputError, match=message):
        as_outcome(TABLE, text)


def test_a_labelled_column_is_compared_with_labels_or_codes():
    data = TABLE.assign(code=[1, 2, _, 2, 1, 1])
    data.attrs["value_labels"] = {"code": {1: "idle", 2: "working"}}
    for text in ("code == 'working'", "code == 2", "code.isin(['working'])", "'idle' != code"):
        np.testing.assert_array_equal(as_outcome(data, text), [0, 1, _, 1, 0, 0])
    found = as_covariate(data, "I(lag(code) == 'working')")
    np.testing.assert_array_equal(found, [_, 0, 1, _, 1, 0])
    with pytest.raises(jidid.InputError, match="labelled 'idle', 'working'"):
        as_outcome(data, "code == 'Working'")


@pytest.mark.parametrize(
    "periods",
    [
        [1990, 1992, 1999, 2000],
        pd.date_range("2020-11-01", periods=4, freq="MS"),
        ["2019m9", "2019m10", "2019m11", "2019m12"],
        pd.Categorical.from_codes(range(4), ["pre", "mid", "end", "after"], ordered=True),
    ],
)
def test_histories_go_by_the_periods_in_any_order_of_rows(periods):
    data = PANEL.assign(t=pd.Series(periods).array.take(PANEL["t"] - 1), person=PANEL["id"] % 3)
    data = data.sample(frac=1, random_state=0)
    for text, expected in HISTORIES.items():
        for unit in ("id", ["state", "person"]):
            np.testing.assert_array_equal(as_outcome(data, text, unit, ["row"]), expected)


def test_a_batch_that_lacks_a_period_has_the_studys_lags(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 4)
    PANEL.to_parquet(path := tmp_path / "panel.parquet")
    by_pandas = {"y.groupby(id).diff()": PANEL.groupby("id")["y"].diff()}
    for text, expected in (HISTORIES | by_pandas).items():
        np.testing.assert_array_equal(as_outcome(path, text, also=["row"]), expected)
    with supply_of(path, "cumulative(y)").read(["cumulative(y)"], None) as source:
        assert "For 1 unit with no row in the first period" in source.notes[0].text
    with pytest.raises(jidid.InputError, match="whole table"):
        as_outcome(path, "y.groupby(state).transform('mean')")
    with pytest.raises(jidid.InputError, match="two meanings"):
        as_outcome(path, "(t % 2) ^ state")


def test_a_streamed_groupby_takes_an_id_of_several_columns(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 4)
    data = PANEL.assign(person=(PANEL["id"] % 3).astype("int8"), state=PANEL["state"].astype(str))
    data.sample(frac=1, random_state=0).to_parquet(path := tmp_path / "panel.parquet")
    unit = ["state", "person"]
    found = as_outcome(path, "y.groupby([person, state]).diff()", unit, ["row"])
    np.testing.assert_array_equal(found, PANEL.groupby("id")["y"].diff())
    with pytest.raises(jidid.InputError, match="from one unit into another"):
        as_outcome(path, "y.groupby(person).diff()", unit)


@pytest.mark.parametrize(
    "text",
    [
        "y.groupby(id).diff()",
        "y.groupby(id).shift().fillna(0)",
        "y.groupby([id, state]).ffill()",
        "y - y.groupby(id).transform('first')",
        "y.groupby(id).transform(lambda s: s.shift(2))",
        "y.groupby(id).rolling(2).mean().reset_index(level=0, drop=True)",
        "id.map(y.groupby(id).last())",
        "y.groupby(state).transform('mean')",
    ],
)
def test_a_groupby_is_what_pandas_gives_on_a_tidy_table(text):
    found = as_outcome(PANEL.sample(frac=1, random_state=0), text, also=["row"])
    np.testing.assert_allclose(found, eval(text, dict(PANEL)), rtol=1e-14)


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("y.shift()", "id"),
        ("lag(y.diff())", "id"),
        ("cumsum(y)", "id"),
        ("np.roll(y, 1)", "id"),
        ("y.rolling(2).mean()", "id"),
        ("y.ffill()", "id"),
        ("y.values[::-1]", "id"),
        ("y - y[0]", "id"),
        ("y.groupby(state).diff()", "id"),
        ("y.groupby(state).transform(lambda s: s.values[0])", "id"),
        ("y.groupby(id).diff().cumsum()", "id"),
        ("y.groupby(id).diff()", None),
        ("lag(y)", None),
        ("cumulative(y)", None),
    ],
)
def test_what_crosses_units_is_refused(text, unit):
    with pytest.raises(jidid.InputError, match=r"lag\(x\).*cumulative\(x\)"):
        as_outcome(PANEL, text, unit)


def terms_of(data, formula):
    supply = supply_of(data)
    terms = learn_terms(Covariates.parse(formula, supply.columns), supply, ["t"], Team())
    return [name.rpartition("[")[2].rstrip("]") for name in terms.names[1:]]


@pytest.mark.parametrize(
    ("formula", "levels"),
    [
        ("C(t)", "234"),
        ("C(t, contr.treatment(base=3))", "124"),
        ("C(t, Treatment(3))", "124"),
        ("C(t, contr.SAS)", "123"),
        ("C(t, levels=[4, 2, 1, 3])", "213"),
        ("C(lag(t), contr.treatment(2))", "13"),
    ],
)
def test_a_projections_reference_level_is_the_one_asked_for(formula, levels, tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 2)
    # The first batch lacks the first level.
    PANEL.iloc[[7, 8, 9, 10, 11, 0, 1, 2, 3, 4, 5, 6]].to_parquet(tmp_path / "panel.parquet")
    for data in (PANEL, tmp_path / "panel.parquet"):
        assert terms_of(data, formula) == list(levels)


@pytest.mark.parametrize(
    ("formula", "message"),
    [("C(t, contr.sum)", "another coding"), ("C(t, contr.treatment(base=9))", "no usable row")],
)
def test_a_coding_that_a_projection_cannot_honour_is_refused(formula, message):
    with pytest.raises(jidid.InputError, match=message):
        terms_of(PANEL, formula)
