import io
import sys

import numpy as np
import pytest
from common import fit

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
