"""Tables, plots, saved fits and the command line."""

import io
import json
import os
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from common import COLUMNS, fit
from typer.testing import CliRunner

import jidid
from jidid.cli import app

HOSTILE = "=<b>50%_$x$|"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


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


def test_a_wild_cell_does_not_flatten_the_plot(panel):
    weak = (panel["cohort"] == 4) & (panel["unit"] != panel.query("cohort == 4")["unit"].iloc[0])
    panel["treatment"] *= (panel["cohort"] > 0) & (panel["time"] >= panel["cohort"]) & ~weak
    panel.loc[(panel["cohort"] == 4) & ~weak & (panel["time"] == 4), "treatment"] = 1
    result = fit(panel)
    assert result.to_frame()["se"].max() > 30
    assert np.ptp(result.plot().get_ylim()) < 6


def test_plots_take_and_return_axes(panel):
    result, axes = fit(panel, placebo=True), plt.subplots(1, 7)[1]
    assert [ax.get_ylabel() for ax in result.plot_event_study(axes[:3])] == [
        "First stage",
        "Reduced form",
        "LATT",
    ]
    means = result.plot_means(axes[3:5])[1].lines[0].get_ydata()
    np.testing.assert_allclose(means, panel.query("cohort == 2").groupby("time")["outcome"].mean())
    assert result.plot_overlap(axes[5], cell=(2, 3)) is axes[5]
    assert result.plot_balance(axes[6]) is axes[6]


def test_a_loaded_fit_behaves_as_before(panel, tmp_path):
    path, result = tmp_path / "fit.json", fit(panel, placebo=True)
    fits = fit(panel, by="group")
    for original in (fits, fits.difference(0, 1), result.bootstrap(32), result):
        original.save(path)
        loaded = jidid.load(path)
        assert repr(loaded) == repr(original)
        for call in (
            lambda r: r.bands(),
            lambda r: r.aggregate("cohort").bands(),
            lambda r: r.sample,
        ):
            pd.testing.assert_frame_equal(call(loaded), call(original), check_exact=True)
    assert loaded.pretest().equals(result.pretest())
    assert path.stat().st_size < 15_000
    for without_rows in (loaded, pickle.loads(pickle.dumps(result))):
        for call in ("influence", "bootstrap", "diagnostics", "bloom", "check_influence"):
            with pytest.raises(jidid.InputError, match="needs the rows"):
                getattr(without_rows, call)()


def test_damaged_and_newer_files(panel, tmp_path):
    path = tmp_path / "fit.json"
    fit(panel).save(path)
    text = path.read_text()
    for content, message in [
        (text[:500], "damaged"),
        (text.replace('"value": [', '"value": [1.0, '), "damaged"),
        (text.replace('"version": 2', '"version": 3'), "newer jidid"),
        ("[]", "not a saved fit"),
    ]:
        path.write_text(content)
        with pytest.raises(jidid.InputError, match=message):
            jidid.load(path)


def test_a_failed_write_leaves_the_old_file(panel, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(jidid.InputError, match="No space"):
        fit(panel).save(tmp_path / "fit.json")
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def test_a_version_1_file_opens():
    folder = Path(__file__).parent / "saved"
    loaded = jidid.load(folder / "version-1.json")
    expected = pd.read_csv(folder / "version-1-event-study.csv")
    pd.testing.assert_frame_equal(loaded.aggregate().to_frame(), expected.assign(df=np.inf))
    assert loaded["north"].to_frame()["cohort"][0] == pd.Timestamp("2002-01-01")


def test_a_version_2_file_opens_with_its_small_sample_intervals():
    folder = Path(__file__).parent / "saved"
    expected = pd.read_csv(folder / "version-2-event-study.csv")
    pd.testing.assert_frame_equal(
        jidid.load(folder / "version-2.json").aggregate().to_frame(), expected
    )
    assert expected["df"].max() < 20


@pytest.fixture
def command(panel, tmp_path):
    panel.to_csv(tmp_path / "data.csv", index=False)
    flags = [f"--{option}={name}" for option, name in COLUMNS.items()]
    start = ["estimate", str(tmp_path / "data.csv"), *flags, "--covariates=x,z"]
    return lambda *more: CliRunner().invoke(app, [*start, *map(str, more)])


def test_the_command_line_gives_full_precision(panel, command):
    done = command("--format=csv", "--cluster=cohort", "--horizon=-2,1", "--placebo")
    expected = fit(panel, cluster="cohort", horizon=(-2, 1), placebo=True).to_frame()
    found = pd.read_csv(io.StringIO(done.stdout))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-14, atol=1e-15, check_dtype=False)
    assert "Note: There is a single cluster" in done.stderr
    document = json.loads(command("--format=json", "--aggregate=cohort").stdout)
    assert document["overall"]["se"] == pytest.approx(
        fit(panel).aggregate("cohort").overall.se, rel=1e-14
    )


def test_saving_showing_and_reporting(command, tmp_path):
    saved, page, plot = (tmp_path / name for name in ("fit.json", "page.html", "plot.png"))
    done = command("--placebo", "--save", saved, "--report", page, "--plot", plot)
    assert done.exit_code == 0
    assert CliRunner().invoke(app, ["show", str(saved)]).stdout == done.stdout
    assert plot.read_bytes().startswith(b"\x89PNG")
    text = page.read_text()
    for heading in (
        "Design",
        "Notes",
        "Sample",
        "Cells",
        "Event study",
        "Pre-trends",
        "Diagnostics",
    ):
        assert f"<h2>{heading}</h2>" in text
    assert text.count("<img") == 5
    assert 'class="absent"' not in text
    assert "http://" not in text


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--outcome=outcom", "Did you mean 'outcome'?"),
        ("--covariates=x,zz", "Did you mean 'z'?"),
        ("--format=cvs", "Did you mean 'csv'?"),
        ("--horizon=a", "two numbers"),
        ("--balance=1", "need --aggregate"),
        ("--sheet=a", "no effect"),
        ("--save=nowhere/fit.json", "folder that exists"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, flag, message):
    done = command(flag)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


def test_the_demo_shows_the_truth():
    done = CliRunner().invoke(app, ["demo"])
    assert done.stdout.count(" true ") == 2
    assert "Overall: 1.0" in done.stdout
