import pandas as pd
import pytest
from common import assert_same, fit, noted

import jidid
from jidid.reading.columns import by_value_labels
from jidid.reading.supply import open_supply

SMALL = pd.DataFrame({"Y": range(6), "Age": range(6), "AGE": range(6, 12)})


def columns_of(path, names):
    with open_supply(path).read(names, None) as source:
        return next(iter(source.tables(None))), source.notes


@pytest.mark.parametrize("kind", ["csv", "parquet", "feather", "stata"])
def test_a_header_in_another_case_is_matched_unless_ambiguous(kind, tmp_path):
    getattr(SMALL, f"to_{kind}")(path := tmp_path / f"data.{kind.replace('stata', 'dta')}")
    table, (note,) = columns_of(path, ["y", "AGE"])
    assert (table["y"].tolist(), table["AGE"].tolist()) == (list(range(6)), list(range(6, 12)))
    assert "'Y' for 'y'" in note.text
    assert jidid.read(path, columns=["y"])["y"].tolist() == list(range(6))
    with pytest.raises(jidid.InputError, match="'Age' or 'AGE'"):
        columns_of(path, ["age"])


def test_headers_are_matched_in_every_role(panel, tmp_path):
    panel.assign(np=1).rename(columns=str.upper).to_parquet(path := tmp_path / "data.parquet")
    options = {"outcome": "np.exp(outcome / 9)", "covariates": "x + I(z^2)", "weights": "w"}
    options |= {"treatment": "treatment.groupby(unit).cumsum()", "cluster": ["state", "fold"]}
    found = fit(path, **options)
    assert_same(found, fit(panel, **options))
    assert noted(found, "differ only in case")
    with pytest.raises(jidid.InputError, match="is among the covariates"):
        fit(path, covariates=["OUTCOME"])


def test_a_table_on_a_later_sheet_is_found_or_named(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "data.xlsx") as book:
        pd.DataFrame({"About": ["Exported in March"]}).to_excel(book, sheet_name="Cover")
        SMALL.to_excel(book, sheet_name="Figures", index=False)
        SMALL.add_prefix("old").to_excel(book, sheet_name="Archive", index=False)
    table, (note,) = columns_of(path, ["Y"])
    assert table["Y"].tolist() == list(range(6)) and "'Figures'" in note.text
    with pytest.raises(jidid.InputError, match="'Archive'"):
        columns_of(path, ["oldY"])


def test_codes_with_leading_zeros_are_not_silently_numbers(panel, tmp_path):
    for folder, codes in {"padded": ["01", "05", "10"], "clashing": ["01", "1", "10"]}.items():
        SMALL.assign(area=codes * 2).to_parquet(tmp_path / folder, partition_cols=["area"])
        area = columns_of(tmp_path / folder, ["area"])[0]["area"]
        labelled = by_value_labels(area)
        assert sorted(area if labelled is None else labelled) == sorted(codes * 2)
    panel.assign(z=panel["state"].map("{:02}".format)).to_csv(tmp_path / "data.csv")
    assert noted(fit(tmp_path / "data.csv"), "leading zeros and is taken as a number")
