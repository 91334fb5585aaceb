import io
import json

import docx
import pandas as pd
import pytest
from common import COLUMNS, fit
from moves_oracle import CALL as TAX_CALL
from moves_oracle import taxes
from typer.testing import CliRunner

import jidid
from jidid.cli import app, flags


@pytest.fixture
def command(panel, tmp_path):
    panel.to_csv(tmp_path / "data.csv", index=False)
    roles = [f"--{option}={name}" for option, name in COLUMNS.items()]
    start = ["estimate", str(tmp_path / "data.csv"), *roles, "--covariates=x,z"]
    return lambda *more: CliRunner().invoke(app, [*start, *map(str, more)])


def test_the_command_line_gives_full_precision(panel, command):
    done = command("--format=csv", "--cluster=cohort", "--horizon=-2,1", "--placebo")
    expected = fit(panel, cluster="cohort", horizon=(-2, 1), placebo=True).to_frame()
    found = pd.read_csv(io.StringIO(done.stdout))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-14, atol=1e-15, check_dtype=False)
    assert "Note: There is no interval in" in done.stderr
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
    assert "Overlap and balance" in page.read_text()


@pytest.mark.parametrize("format", ["table", "markdown", "latex", "csv", "json"])
@pytest.mark.slow
@pytest.mark.guard
def test_every_show_in_every_format(command, tmp_path, format):
    saved, common = tmp_path / "fit.json", ["--placebo", "--cluster=state", f"--format={format}"]
    for show in (
        "summary",
        "table",
        "pretest",
        "anderson-rubin",
        "sensitivity",
        "twfe",
        "leave-one-out",
    ):
        more = [f"--show={show}", *["--bounds=1"] * (show == "sensitivity")]
        done = command(*common, *more, "--save", saved)
        again = CliRunner().invoke(app, ["show", str(saved), *more, common[-1]])
        assert done.exit_code == 0 and len(done.stdout.splitlines()) > 1
        assert (
            "needs the rows" in again.stderr
            if show in ("twfe", "leave-one-out")
            else again.stdout == done.stdout
        )


def test_several_outcomes_rebased_with_their_event_studies(panel, command, tmp_path):
    more = ["--outcome=np.maximum(count, 1)", "--placebo", "--rebase=mean", "--format=json"]
    done = command(
        *more,
        "--show=anderson-rubin",
        "--aggregate=pooled",
        "--plot-event-study",
        tmp_path / "a.png",
    )
    own = fit(panel.assign(y=panel["count"].clip(1)), outcome="y", placebo=True).rebase("mean")
    row = json.loads(done.stdout)["rows"][1]
    assert row["outcome"] == "np.maximum(count, 1)"
    assert row["low"] == pytest.approx(own.aggregate("pooled").anderson_rubin()["low"][0])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    terms = json.loads(command("--heterogeneity=x", "--format=json").stdout)
    assert terms["slopes"]["p_value"] == pytest.approx(
        fit(panel).heterogeneity("x").test_slopes().p_value
    )


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--outcome=outcom", "Did you mean 'outcome'?"),
        ("--covariates=x,zz", "Did you mean 'z'?"),
        ("--format=cvs", "Did you mean 'csv'?"),
        ("--horizon=a", "two numbers"),
        ("--balance=1", "need --aggregate"),
        ("--bounds=1", "need --show sensitivity"),
        ("--show=twef", "Did you mean 'twfe'?"),
        ("--sheet=a", "no effect"),
        ("--save=nowhere/fit.json", "folder that exists"),
    ],
)
def test_bad_input_exits_2_with_one_message(command, flag, message):
    done = command(flag)
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["age", "odd,a, b"], ["age", "odd", "a", "b"]),
        (["log(age),odd", "age^2"], ["log(age)", "odd", "age^2"]),
        (["np.maximum(age, log(odd)),x,y", "x,y"], ["np.maximum(age, log(odd))", "x", "y", "x,y"]),
        (["mother's age,father's age"], ["mother's age", "father's age"]),
        (["job == 'a,b',odd"], ["job == 'a,b'", "odd"]),
        (["poly(age, 2) + odd"], "poly(age, 2) + odd"),
        (["age*odd", "x,y", "age > 40"], "age*odd + `x,y` + {age > 40}"),
    ],
)
def test_covariates_add_up_as_a_list_or_a_formula(given, expected):
    assert flags.terms(given, ["age", "odd", "x,y"]) == expected


def test_repeated_flags_add_up(panel, command):
    done = command("--covariates=log(w)", "--cluster=state", "--cluster=fold", "--format=csv")
    expected = fit(panel, covariates="x + z + log(w)", cluster=["state", "fold"]).to_frame()
    found = pd.read_csv(io.StringIO(done.stdout))
    pd.testing.assert_series_equal(found["se"], expected["se"], rtol=1e-12)
    more = ["--placebo", "--show=sensitivity", "--format=csv"]
    assert (
        command(*more, "--bounds=1", "--bounds=2").stdout == command(*more, "--bounds=1,2").stdout
    )
    terms = json.loads(command("--heterogeneity=x", "--heterogeneity=z", "--format=json").stdout)
    assert [row["term"] for row in terms["rows"]] == ["Intercept", "x", "z"]
    assert flags.start(["06=3", "12=2019Q1"]) == {"06": 3, "12": "2019Q1"}
    for clashing in (["3", "4"], ["AK=3", "AK=4"]):
        with pytest.raises(jidid.InputError, match="--start"):
            flags.start(clashing)


def test_the_demo_shows_the_truth():
    done = CliRunner().invoke(app, ["demo"])
    pooled = next(line for line in done.stdout.splitlines() if line.startswith("pooled"))
    assert float(pooled.split()[1]) == pytest.approx(1, abs=0.1)
    assert "The true effect is 1.000" in done.stdout


def test_a_note_in_the_summary_is_not_said_again(command):
    done = command("--cluster=cohort", "--show=summary")
    assert (done.stdout + done.stderr).count("Note: There is no interval") == 1
    assert (
        "Note: There is no interval"
        in command("--cluster=cohort", "--show=summary", "--format=csv").stderr
    )


def test_a_regression_table_takes_its_options_from_flags(panel, command, tmp_path):
    more = ["--outcome=count", "--show=table", "--panels", "--stars", "--digits=2"]
    more += ["--beneath=se,p_value", "--labels=count=Visits >= 1", r"--latex-labels=x=$x_1$"]
    done = command(*more, "--output", tmp_path / "a.tex", "--caption=Main")
    labels = {"count": "Visits >= 1", "x": jidid.Latex("$x_1$")}
    options = {"panels": True, "stars": True, "digits": 2, "beneath": ["se", "p_value"]}
    expected = jidid.table(fit(panel, outcome=["outcome", "count"]), labels=labels, **options)
    assert (tmp_path / "a.tex").read_text() == expected.to_latex(caption="Main") + "\n"
    assert "Panel B: Visits >= 1" in done.stdout


def test_the_suffix_of_the_output_chooses_its_format(panel, command, tmp_path):
    for suffix in ("docx", "XLSX", "md", "html", "txt", "csv", "json"):
        done = command("--aggregate=dynamic", "--bands", "--output", tmp_path / f"a.{suffix}")
        assert "adjusted p" in done.stdout
    expected = fit(panel).aggregate().bands()["p_adjusted"].tolist()
    for frame in (
        pd.read_excel(tmp_path / "a.XLSX", "Unrounded", engine="openpyxl"),
        pd.read_csv(tmp_path / "a.csv"),
        pd.DataFrame(json.loads((tmp_path / "a.json").read_text())["rows"]),
    ):
        assert frame["p_adjusted"].tolist() == pytest.approx(expected, rel=1e-6, abs=0)
    assert "adjusted p" in [
        c.text for c in docx.Document(tmp_path / "a.docx").tables[0].rows[0].cells
    ]
    assert "<table>" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (["--output=a.pdf"], "'.docx'"),
        (["--stars"], "--stars needs --show table"),
        (["--show=table", "--labels=earn"], "earn=Earnings"),
        (["--show=table", "--beneath=t"], "'p_value'"),
        (["--digits=2", "--format=csv"], "unrounded"),
    ],
)
def test_table_flags_that_cannot_work_are_refused(command, more, message):
    done = command(*more)
    assert done.exit_code == 2 and message in done.stderr


def test_a_second_file_gives_the_first_stage_and_is_never_overwritten(panel, command, tmp_path):
    second = panel[panel["unit"] % 3 > 0].drop(columns="outcome")
    second.to_csv(path := tmp_path / "second.csv", index=False)
    found = pd.read_csv(io.StringIO(command("--treatment-data", path, "--format=csv").stdout))
    expected = fit(panel, treatment_data=second).to_frame()
    pd.testing.assert_frame_equal(found[["estimate", "se"]], expected[["estimate", "se"]])
    assert "already the input" in command("--treatment-data", path, "--save", path).stderr


@pytest.mark.slow
@pytest.mark.guard
def test_a_tax_that_moves_goes_from_its_file_to_a_report(tmp_path):
    data, page = taxes(600, 1), tmp_path / "page.html"
    data.to_csv(tmp_path / "taxes.csv", index=False)
    options = TAX_CALL | {"moves": "all", "control": "dose"}
    given = [f"--{option}={name}" for option, name in options.items()]
    command = ["estimate", str(tmp_path / "taxes.csv"), *given, "--format=csv", f"--report={page}"]
    found = pd.read_csv(io.StringIO(CliRunner().invoke(app, command).stdout))
    columns = ["estimate", "se", "mean_move", "n_up", "n_down"]
    expected = jidid.estimate(data, **options).to_frame()
    pd.testing.assert_frame_equal(found[columns], expected[columns])
    assert "larger against smaller" in page.read_text()
