import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from common import assert_same, fit, noted, seeds
from hypothesis import given
from hypothesis import strategies as st

import jidid

TABLE = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "pay": [1234.5, np.nan, -0.25],
        "town": ["Århus", "Køge", "Århus"],
        "day": pd.to_datetime(["2020-01-31", "2020-02-01", "2020-03-02"]),
    }
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
SAVED = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-le"),
    "Windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "gzipped tabs": gzip.compress(CLEAN.replace(",", "\t").encode()),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
    "blank rows": CLEAN.replace("\n2", "\n\n,,,\n2").encode() + b" \n",
    "title": b"Wages, 2020\n\n" + CLEAN.encode(),
    "padded title": b"Wages,,,\n" + CLEAN.encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "NA": TABLE.to_csv(index=False, na_rep="NA").encode(),
    "dot": TABLE.to_csv(index=False, na_rep=".").encode(),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').encode(),
    "day first": TABLE.to_csv(index=False, date_format="%d.%m.%Y").encode(),
    "month first": TABLE.to_csv(index=False, date_format="%m/%d/%y").encode(),
    "month names": TABLE.to_csv(index=False, date_format="%d%b%Y").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_text_files(tmp_path, name):
    (tmp_path / "data.csv").write_bytes(SAVED[name])
    pd.testing.assert_frame_equal(jidid.read(tmp_path / "data.csv"), TABLE, check_dtype=False)


@pytest.mark.parametrize(
    ("value", "flag", "option", "expected"),
    [
        ("1,234", "--decimal", {"decimal": ","}, 1.234),
        ("1.234", "--decimal", {"decimal": ","}, 1234),
        ("01/02/2020", "--day-first", {"day_first": True}, pd.Timestamp("2020-02-01")),
        ("01/02/2020", "--day-first", {"day_first": False}, pd.Timestamp("2020-01-02")),
    ],
)
def test_an_ambiguous_value_names_its_option(tmp_path, value, flag, option, expected):
    path = tmp_path / "data.csv"
    path.write_text(f"a;b;c\n1;2;{value}\n")
    with pytest.raises(jidid.InputError, match=f"'c', '{value}'.*{flag}"):
        jidid.read(path)
    assert jidid.read(path, **option)["c"][0] == expected
    assert jidid.read(path, columns=["a"])["a"][0] == 1


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", b"", "empty"),
        ("a.csv", b"a,b,c\n1,2,3\n4,5,6\n7,8\n", "2 fields, and the header has 3"),
        ("a.csv", b"a,b,c\n1,2,3%\n", "without units"),
        ("a.csv.gz", gzip.compress(b"a,b,c\n1,2,3\n", mtime=0)[:-9], "damaged"),
        ("a.dta", b"not Stata", "cannot be read"),
        ("a.xlsx", b"not Excel", "cannot be read"),
        ("a.parquet", b"not Parquet", "cannot be read"),
    ],
)
def test_bad_files(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(jidid.InputError, match=message):
        jidid.read(tmp_path / name)


def test_ids_stay_distinct(tmp_path):
    (tmp_path / "a.csv").write_text(f"a,b,c\n007,{2**62},1\n7,{2**62 + 1},2\n8,,3\n")
    assert jidid.read(tmp_path / "a.csv").nunique().tolist() == [3, 2, 3]


WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "xlsx": lambda data, path: data.to_excel(path, index=False, startrow=2),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("extension", WRITERS)
def test_formats(panel, tmp_path, extension):
    data = panel[["unit", "time", "cohort", "treatment", "outcome", "x", "z"]][:2000]
    WRITERS[extension](data, tmp_path / f"data.{extension}")
    assert_same(fit(tmp_path / f"data.{extension}"), fit(data))


def test_statas_labels_and_dates(panel, tmp_path):
    panel["region"] = panel["state"] % 3
    days = {t: pd.Timestamp(2000 + t, 7, 1) for t in range(1, 5)}
    dated = panel.assign(time=panel["time"].map(days), cohort=panel["cohort"].map(days))
    labels = {"treatment": {0: "no", 1: "yes"}, "region": dict(enumerate(["N", "S", "W"]))}
    dates = {"time": "td", "cohort": "td"}
    dated.to_stata(tmp_path / "data.dta", convert_dates=dates, value_labels=labels)
    result = fit(tmp_path / "data.dta", covariates=["region"])
    assert_same(result, fit(panel, covariates="C(region)"))
    assert noted(result, "taken as a category")
    assert result.to_frame()["cohort"][0] == days[2]


def test_a_labelled_column_is_found_by_its_whole_name(panel, tmp_path):
    panel = panel.assign(educ=panel["state"] % 3, educ_years=panel["x"])
    panel.to_stata(tmp_path / "data.dta", value_labels={"educ": dict(enumerate("abc"))})
    found = fit(tmp_path / "data.dta", covariates="educ + I(educ_years**2)")
    assert_same(found, fit(panel, covariates="C(educ) + I(x**2)"))


@pytest.mark.parametrize(
    ("extension", "display", "count"),
    [
        ("dta", "%tdMon_CCYY", 22_006),
        ("dta", "%tcDDmonCCYY_HH:MM", 22_006 * 86_400e3),
        ("xpt", "YYQ6.", 22_006),
        ("xpt", "DTMONYY7.", 22_006 * 86_400),
        ("sav", "MOYR8", (22_006 + 137_775) * 86_400),
    ],
)
def test_a_date_in_any_display_format(tmp_path, extension, display, count):
    path = tmp_path / f"data.{extension}"
    WRITERS[extension](
        pd.DataFrame({"day": [count, np.nan]}), path, variable_format={"day": display}
    )
    assert jidid.read(path)["day"][0] == pd.Timestamp("2020-04-01")


def test_a_timestamp_keeps_its_local_date(tmp_path):
    (tmp_path / "a.csv").write_text(
        "a,b,c\n1,2,2020-03-01T00:00:00+01:00\n1,2,2020-04-01 00:00+02:00"
    )
    assert jidid.read(tmp_path / "a.csv")["c"].tolist() == list(
        pd.to_datetime(["2020-03", "2020-04"])
    )


@pytest.mark.parametrize(
    ("extension", "column", "error"),
    [
        ("xlsx", "cohort", "#REF!"),
        ("xlsx", "x", "#N/A"),
        ("csv", "cohort", "#N/A"),
        ("csv", "z", "#DIV/0!"),
    ],
)
def test_a_spreadsheets_error_is_no_missing_value(panel, tmp_path, extension, column, error):
    data = panel[:40].astype({column: object})
    data.loc[4:7, column] = error
    WRITERS[extension](data, tmp_path / f"data.{extension}")
    with pytest.raises(jidid.InputError, match=f"'{column}' holds the spreadsheet error {error}"):
        fit(tmp_path / f"data.{extension}")


def test_rs_own_files_get_the_line_that_converts_them(tmp_path):
    (tmp_path / "a.rds").write_bytes(gzip.compress(b"X\n\0\0"))
    with pytest.raises(jidid.InputError, match=r"write.csv\(readRDS\('a.rds'\)"):
        jidid.read(tmp_path / "a.rds")


@given(seeds, st.sampled_from(["csv", "parquet", "feather", "dta"]))
def test_no_format_or_row_order_matters(panel, tmp_path, seed, extension):
    data, path = (
        panel.sample(frac=1, random_state=seed, ignore_index=True),
        tmp_path / f"a.{extension}",
    )
    WRITERS[extension](data.set_index(["unit", "time"]) if extension == "parquet" else data, path)
    assert_same(fit(jidid.read(path)), fit(panel))


def test_fields_padded_with_nul_are_read_and_a_binary_file_is_not(tmp_path):
    (path := tmp_path / "data.csv").write_bytes(b'a,b,c\n1,x\0\0,2\0\n3,"x\0",4\n')
    with pytest.warns(jidid.JididWarning, match="NUL characters at the end of 3 fields"):
        assert jidid.read(path).to_dict("list") == {"a": [1, 3], "b": ["x", "x"], "c": [2, 4]}
    path.write_bytes(b"PAR1\x15\x04\x15\0,a,b\n")
    with pytest.raises(jidid.InputError, match="not text"):
        jidid.read(path)
