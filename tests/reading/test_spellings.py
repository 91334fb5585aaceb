import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from common import assert_same, fit, relabelled, seeds
from hypothesis import given

import jidid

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
