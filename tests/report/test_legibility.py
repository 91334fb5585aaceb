import re

import numpy as np
import pandas as pd
import pytest
from common import PLAIN, fit, states

import jidid
from jidid.report import display


@pytest.fixture
def scales():
    data = states({3: 30, 0: 30})
    return data.assign(earnings=40_000 * data["outcome"], employed=0.003 * data["outcome"])


def test_each_outcome_is_printed_at_its_own_precision(scales):
    fits = fit(scales, covariates=None, outcome=["earnings", "employed"])
    for shown in (fits, fits.summary(), fits.aggregate(), fits.anderson_rubin()):
        line = next(x for x in repr(shown).splitlines() if re.match(r"(pooled: )?employed\s", x))
        assert float(re.search(r"\d\.\d+", line)[0]) == pytest.approx(0.003, rel=0.1)


def test_weak_cells_do_not_round_the_others_away():
    assert display.number_format([0.012, 40, 55, 70], None)(0.3124) == "0.312"
    assert display.number_format([0.3, 0.4, 1e-17], None)(0.3124) == "0.312"


def test_a_sup_t_statistic_is_not_printed_as_a_chi_squared():
    data = states({4: 6, 0: 8})
    small, plain = (fit(data, **PLAIN, placebo=True, inference=i) for i in ("small", "asymptotic"))
    size = small.pretest()["statistic"].iloc[0] ** 0.5
    assert f"|t| = {size:.2f} (2 leads)" in repr(small.pretest())
    assert "chi-squared" not in repr(small.pretest()) and "chi-squared(2)" in repr(plain.pretest())
    assert "|t| =" in repr(small.aggregate(of="reduced_form").test())


def test_a_fit_whose_every_cell_failed_says_why():
    data = states({3: 8, 0: 8}).assign(kind=lambda each: each["unit"] < 4)
    text = repr(fit(data, covariates="C(kind)").summary())
    assert re.search(r"pooled +none", text)
    assert re.search(r"no pooled effect, as no cell .* \(no overlap", text)


def test_the_summary_says_why_there_is_no_pretest():
    result = fit(states({14: 150, 0: 150}, periods=14), **PLAIN, placebo=True)
    assert "draws are too few" in " ".join(repr(result.bootstrap(10).summary()).split())


def test_only_a_terminal_cuts_the_summary(tmp_path):
    summary = fit(states({30: 9, 0: 12}, periods=60), **PLAIN, placebo=True).summary()
    assert "Not shown" in summary.to_text()
    for whole in (summary.to_html(), summary.to_markdown(), summary.to_latex()):
        assert "Not shown" not in whole and "event 30" in whole


def test_long_names_stay_apart(scales):
    names = [f"income_{'x' * 30}_{when}_tax_{'y' * 30}" for when in ("before", "after")]
    data = scales.assign(**dict.fromkeys(names, scales["outcome"]))
    text = fit(data, **PLAIN, outcome=names).summary().to_text()
    assert all(f"pooled: {name}" in text for name in names)


def test_a_table_merges_rows_by_label_and_keeps_times_in_order(scales):
    result = fit(scales, covariates=None, placebo=True)
    other = fit(scales, covariates=None, treatment="employed")
    labels = {"treatment": "Take-up", "employed": "Take-up", "a": "IV", "b": "IV"}
    table = jidid.table({"a": result, "b": other}, labels=labels)
    assert table.to_text().count("Take-up") == table.to_latex().count("Observations") == 1
    late, early = (result.aggregate(of="first_stage", window=w) for w in ((1, 1), (-2, 0)))
    assert re.findall(r"event time (-?\d)", repr(jidid.table([late, early]))) == ["-2", "0", "1"]


@pytest.mark.parametrize("method", ["to_csv", "to_html", "to_markdown", "to_text", "to_latex"])
def test_every_format_writes_to_a_path(scales, method, tmp_path):
    write = getattr(fit(scales, **PLAIN).aggregate(), method)
    assert write(tmp_path / "a") == write(path=tmp_path / "b") == write()
    assert (
        (tmp_path / "a").read_text().strip()
        == (tmp_path / "b").read_text().strip()
        == write().strip()
    )


def test_labels_beyond_a_plots_edge_do_not_overlap():
    data = states({2: 30, 0: 30}, periods=40).rename(columns={"time": "week"})
    weak = data["week"] > 25
    data["treatment"] = data["treatment"].mask(
        weak, np.random.default_rng(0).normal(0, 1e-3, len(data))
    )
    study = fit(data, time="week", covariates=None).aggregate()
    ax = jidid.plot(dict.fromkeys("abc", study))
    ax.figure.canvas.draw()
    boxes = pd.Series([text.get_window_extent() for text in ax.texts])
    assert len(boxes) > 3 and "week since" not in ax.get_xlabel()
    assert not any(a.overlaps(b) for at, a in enumerate(boxes) for b in boxes[:at])
