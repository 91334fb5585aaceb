import inspect
import io
import re
import sys

import numpy as np
import pytest
from common import fit, states

import jidid

HOSTILE = "=<b>50%_$x$|"


def test_every_format_shows_the_frames_interval(panel):
    study = fit(panel, level=0.9).aggregate()
    row = study.to_frame().iloc[0]
    for text in (study.to_text(4), study.to_html(4), study.to_markdown(4), study.to_latex(4)):
        assert f"{row['ci_low']:.4f}, {row['ci_high']:.4f}]" in text
        assert "90% interval" in text.replace("\\%", "%")
    lines = study.plot().collections[0].get_segments()
    assert lines[0][:, 1].tolist() == [row["ci_low"], row["ci_high"]]


def test_labels_stay_text(panel):
    fits = fit(panel.assign(group=panel["group"].map({0: HOSTILE, 1: "b"})), by="group")
    assert "=&lt;b&gt;50%_$x$|" in fits.to_html()
    assert HOSTILE not in fits.to_html()
    assert r"=\textless{}b\textgreater{}50\%\_\$x\$\textbar{}" in fits.to_latex()
    assert r"=\<b\>50%\_\$x\$\|" in fits.to_markdown()
    assert fits.to_csv().splitlines()[1].startswith(f"'{HOSTILE}")
    assert fits.aggregate().plot().get_legend().get_texts()[0].get_text() == r"=<b>50%_\$x\$|"


def test_results_side_by_side(panel):
    studies = {"all": fit(panel).aggregate(), "late": fit(panel).aggregate(cohorts=[4])}
    lines = jidid.table(studies, digits=2).to_text().splitlines()
    assert lines[1].split()[-2:] == [f"{s.to_frame()['estimate'][0]:.2f}" for s in studies.values()]
    assert lines[3].split() == [
        "event",
        "time",
        "1",
        f"{studies['all'].to_frame()['estimate'][1]:.2f}",
    ]


def test_hooks_for_other_packages(panel):
    result = fit(panel, placebo=True)
    table = result.aggregate().__maketables_coef_table__
    np.testing.assert_allclose(
        table[["b", "se"]], result.aggregate().to_frame()[["estimate", "se"]]
    )
    assert result.__maketables_stat__("N") == len(panel)
    inputs = result.aggregate(of="reduced_form").sensitivity_inputs()
    assert (inputs.pre_periods, inputs.post_periods, inputs.covariance.shape) == (2, 3, (5, 5))
    with pytest.raises(jidid.InputError, match="universal"):
        fit(panel, placebo=True, base_period="varying").aggregate(
            of="first_stage"
        ).sensitivity_inputs()


def test_labels_are_safe_for_maketables_and_for_a_narrow_stream(panel, monkeypatch):
    panel = panel.assign(
        log_wage=panel["outcome"], group=panel["group"].map({0: "R&D", 1: "Łódź 5%"})
    )
    fits = fit(panel, outcome="log_wage", by="group")
    names = [*fits.__maketables_coef_table__.index, *fits.__maketables_var_labels__.values()]
    assert "R and D" in names[0] and not set("".join(names)) & set("&%_")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    print(fits, flush=True)
    assert rb"\u0141" in sys.stdout.buffer.getvalue()


def test_a_regression_table(panel):
    result = fit(panel, cluster="state")
    models = {"DR": result, "Mean": result.aggregate("simple"), "TWFE": result.twfe()}
    table = jidid.table(models, digits=3, stars=True, labels={"treatment": "Trained", "x": "Age"})
    rows = {
        cells[1].strip(): [c.strip() for c in cells[2:-1]]
        for cells in (line.split("|") for line in table.to_markdown().splitlines())
        if len(cells) > 2
    }
    pooled = result.aggregate("pooled").to_frame().iloc[0]
    assert rows["Trained"][0] == f"{pooled['estimate']:.3f}" + r"\*" * 3
    assert rows["First-stage F"][:2] == [f"{pooled['F']:.1f}"] * 2
    assert rows["Covariates"] == ["Age, z", "Age, z", "none"]
    assert (rows["Observations"][0], rows["Clusters"][0], rows["Controls"][0]) == (
        "6,000",
        "40",
        "never exposed",
    )
    assert table.to_text().count("simple") == 1 and "Overall" not in rows
    assert table.to_frame().query("model == 'DR'")["estimate"].tolist() == [
        pooled["estimate"],
        *result.to_frame()["estimate"],
    ]
    assert "cohort 2, time 3" in repr(jidid.table([result], cells=True))


def entries(table):
    """Each line's entries, without the header's rule."""
    lines = [line for line in table.to_markdown(3).splitlines() if line.startswith("| ")]
    return [[entry.strip() for entry in line.split("|")[1:-1]] for line in lines]


def test_intervals_and_p_values_go_beneath(panel):
    panel["outcome"] -= panel["treatment"]
    result = fit(panel, level=0.9)
    pooled = result.aggregate("pooled").overall
    table = jidid.table([result], beneath=["interval", "p_value"])
    assert [row[1] for row in entries(table)[1:4]] == [
        f"{pooled.estimate:.3f}",
        f"[{pooled.ci_low:.3f}, {pooled.ci_high:.3f}]",
        f"[{pooled.p_value:.3f}]",
    ]
    assert "90% confidence intervals are the pairs in brackets. p-values are" in repr(table)
    assert "Standard errors" not in repr(table)
    mixed = jidid.table([result, fit(panel)], beneath="interval")
    assert ["Confidence level", "90%", "95%"] in entries(mixed)
    with pytest.raises(jidid.InputError, match="'interval'"):
        jidid.table([result], beneath="ci")


def test_panels_share_columns_by_heading_and_say_once_what_they_share(panel):
    a, b, c = fit(panel), fit(panel, control="notyet"), fit(panel[:4000], control="notyet")
    models = {"Everyone": {"Never": a, "Not yet": b}, "Panel Z. Some": {"Not yet": c}}
    table = jidid.table(models, panels=True)
    rows = entries(table)
    a_, b_, c_ = (f"{each.aggregate('pooled').overall.estimate:.3f}" for each in (a, b, c))
    assert [row for row in rows if re.match(r"\*\*|treatment|Observations|Controls", row[0])] == [
        ["**Panel A: Everyone**", "", ""],
        ["treatment", a_, b_],
        ["Observations", "6,000", "6,000"],
        ["**Panel Z. Some**", "", ""],
        ["treatment", "", c_],
        ["Observations", "", "4,000"],
        ["Controls", "never exposed", "not yet exposed"],
    ]
    for text in (table.to_text(), table.to_html(), table.to_latex()):
        assert (
            text.index("Panel A")
            < text.index("6,000")
            < text.index("Panel Z")
            < text.index("4,000")
        )
    assert table.to_frame()["panel"].unique().tolist() == list(models)
    with pytest.raises(jidid.InputError, match="panels=True"):
        jidid.table(models)


def test_outcomes_become_panels_and_groups_their_columns(panel):
    fits = fit(panel, outcome=["outcome", "count"], by="group")
    rows = entries(jidid.table(fits, panels=True, labels={0: "Men", "count": "Visits"}))
    assert rows[0] == ["", "Men", "1"]
    expected = [f"{fits['count', g].aggregate('pooled').overall.estimate:.3f}" for g in (0, 1)]
    assert rows[rows.index(["**Panel B: Visits**", "", ""]) + 1][1:] == expected


@pytest.mark.slow
@pytest.mark.guard
def test_every_result_has_every_format_and_every_plot_takes_bands(tmp_path):
    result = fit(states({3: 4, 4: 3, 0: 6}), covariates=None, placebo=True)
    binary = states({3: 4, 0: 6}).assign(treatment=lambda each: each["treatment"].round())
    study = result.aggregate()
    every = [result, study, result.summary(), result.twfe(), result.leave_one_out()]
    every += [study.sensitivity(bounds=0), result.pretest(), fit(binary, covariates=None).bloom()]
    for each in every:
        assert r"\toprule" in each.to_latex() and each.to_text() and each.to_csv()
        each.to_docx(tmp_path / "a.docx")
        each.to_xlsx(tmp_path / "a.xlsx")
    public = [getattr(jidid, name) for name in jidid.__all__]
    for kind in public:
        if hasattr(kind, "to_frame"):
            assert all(hasattr(kind, name) for name in ("to_latex", "to_docx", "to_xlsx")), kind
        if hasattr(kind, "plot") and kind is not jidid.PrintedFrame:
            assert "bands" in inspect.signature(kind.plot).parameters, kind
    assert result.twfe().plot(bands=False).lines


def test_a_column_says_which_heading_and_which_quantity_it_is(panel):
    result = fit(panel, covariates=None)
    first, second = (jidid.Latex(source, "Effect") for source in ("$a$", "$b$"))
    columns = {first: result.aggregate(), second: result.aggregate(of="first_stage")}
    latex = " ".join(jidid.table(columns).to_latex().split())
    assert "$a$ & $b$" in latex
    assert "first stage" in latex


def test_each_outcome_has_its_own_pretest(panel):
    fits = fit(panel, covariates=None, outcome=["outcome", "count"], placebo=True)
    tests = fits.pretest().query("outcome == 'count'")
    assert list(tests["p_value"]) == list(fits["count"].pretest()["p_value"])
    assert "count" in repr(fits.pretest())
