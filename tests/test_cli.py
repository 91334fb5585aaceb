import io
import json

import pandas as pd
import pytest
from common import COLUMNS, fit
from typer.testing import CliRunner

from jidid.cli import app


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
    assert "Note: No interval in" in done.stderr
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
