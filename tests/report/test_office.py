"""Word, Excel and CSV files, as they are read back."""

import io
import sys
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from common import fit

import jidid
from jidid.report.spreadsheets import as_csv

FORMULAS = ["=1+1", "@SUM(A1)"]


@pytest.fixture
def table(panel):
    panels = {"Age ≥ 65": {"=1+1": fit(panel)}, "Others": {"=1+1": fit(panel[:4000])}}
    labels = {"treatment": jidid.Latex(r"$\tau$", "Trained"), "outcome": "bell\a"}
    return jidid.table(panels, panels=True, stars=True, labels=labels, digits=3)


def test_a_word_table_has_the_numbers_the_panels_and_the_footer(panel, table, tmp_path):
    table.to_docx(tmp_path / "a.docx", caption="Main results")
    document = docx.Document(tmp_path / "a.docx")
    rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    pooled = fit(panel).aggregate("pooled").overall
    assert rows[:4] == [
        ["", "=1+1"],
        ["Panel A: Age ≥ 65"] * 2,  # one merged cell
        ["Trained", f"{pooled.estimate:.3f}***"],
        ["", f"({pooled.se:.3f})"],
    ]
    paragraphs = [paragraph.text for paragraph in document.paragraphs]
    assert paragraphs[:2] == ["Main results", "Standard errors in parentheses."]


def test_in_excel_a_number_is_a_number_that_wears_its_stars(panel, table, tmp_path):
    table.to_xlsx(tmp_path / "a.xlsx")
    page = openpyxl.load_workbook(tmp_path / "a.xlsx")["Table"]
    pooled = fit(panel).aggregate("pooled").overall
    shown = [(cell.value, cell.number_format) for cell in page["B"]]
    assert shown[2:4] == [
        (round(pooled.estimate, 3), '0.000"***"'),
        (round(pooled.se, 3), '"("0.000")"'),
    ]
    assert (6000, "#,##0") in shown
    unrounded = pd.read_excel(tmp_path / "a.xlsx", "Unrounded", engine="openpyxl")
    np.testing.assert_allclose(unrounded["se"], table.to_frame()["se"], rtol=1e-14)


def test_no_label_runs_as_a_formula(panel, tmp_path):
    fits = fit(panel.assign(group=np.array(FORMULAS)[panel["group"]]), by="group")
    for result in (fits, fits.anderson_rubin(), jidid.table(fits)):
        result.to_xlsx(tmp_path / "a.xlsx", caption="=2+2")
        with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
            assert not any(b"<f>" in book.read(name) for name in book.namelist())
        for page in openpyxl.load_workbook(tmp_path / "a.xlsx"):
            assert set(FORMULAS) <= {value for row in page.values for value in row}
        entries = pd.read_csv(io.StringIO(result.to_csv()), dtype=str).to_numpy().ravel()
        assert "'=1+1" in set(entries) and not set(FORMULAS) & set(entries)
    fits.anderson_rubin().to_excel(tmp_path / "pandas.xlsx", index=False)
    assert pd.read_excel(tmp_path / "pandas.xlsx", engine="openpyxl")["group"][0] == "'=1+1"


def test_csv_guards_headings_and_every_kind_of_text_but_not_numbers():
    frame = pd.DataFrame({"=a": pd.Categorical([" =1"]), "b": ["+1"], "c": [-1.5]})
    frame["b"] = frame["b"].convert_dtypes(dtype_backend="pyarrow")
    assert as_csv(frame) == "'=a,b,c\n' =1,'+1,-1.5\n"


def test_codes_keep_their_zeros_and_long_ids_their_digits(panel, tmp_path):
    ids = np.array(["06", "12345678901234567890", "7"])
    left_out = fit(panel.assign(state=ids[panel["state"] % 3]), cluster="state").leave_one_out()
    left_out.to_xlsx(tmp_path / "a.xlsx")
    for page in openpyxl.load_workbook(tmp_path / "a.xlsx"):
        assert set(ids[:2]) <= {cell.value for cell in page["A"]}


@pytest.mark.parametrize(("module", "method"), [("docx", "to_docx"), ("openpyxl", "to_xlsx")])
def test_a_missing_library_names_the_extra(table, tmp_path, monkeypatch, module, method):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(jidid.InputError, match=r"jidid\[office\]"):
        getattr(table, method)(tmp_path / "a")
    assert not list(tmp_path.iterdir())
