"""The command line. Results go to standard output; notes and progress go to standard error."""

from __future__ import annotations

from dataclasses import fields, replace
from pathlib import Path
from typing import Annotated, Any

import typer

import jidid
from jidid.cli import flags
from jidid.cli.output import Output
from jidid.cli.session import open_session
from jidid.errors import InputError
from jidid.notes import warn
from jidid.options import Options
from jidid.reading.file import File, is_parquet
from jidid.reading.supply import open_supply

app = typer.Typer(
    help="Doubly robust instrumented difference-in-differences.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_LEARNERS = {"ridge": jidid.Ridge, "mlp": jidid.MLP}
_READING = ("encoding", "separator", "decimal", "day_first", "header_row", "sheet")


def _flag(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text)


def _list_flag(text: str) -> Any:
    return typer.Option(metavar="<str>", help=f"{text} Repeat it to add more.")


Text = str | None
Texts = list[str] | None
Aggregate = Annotated[
    Text, _flag("In place of the cells: pooled, dynamic, cohort, calendar, cumulative or simple.")
]
Of = Annotated[Text, _flag("Aggregate the estimate, reduced_form or first_stage.")]
Weighted = Annotated[
    bool | None,
    _flag(
        "Weight an aggregate by first stages (the default).",
        "--complier-weighted/--no-complier-weighted",
    ),
]
Balance = Annotated[float | None, _flag("Keep the cohorts that reach this event time.")]
Show = Annotated[
    Text, _flag("summary, table, pretest, anderson-rubin, sensitivity, twfe or leave-one-out.")
]
Window = Annotated[Text, _flag("The event times to show, as in --window=-3,5.")]
Restriction = Annotated[Text, _flag("For sensitivity: relative (the default) or smoothness.")]
Bounds = Annotated[Texts, _list_flag("For sensitivity, as in 0.5,1,2.")]
EventTime = Annotated[Text, _flag("For sensitivity: an event time (0 by default), or overall.")]
Rebase = Annotated[Text, _flag("Measure from all earlier periods: mean, trend or efficient.")]
RebaseWindow = Annotated[
    Text, _flag("The placebos that --rebase takes, as in --rebase-window=-4,.")
]
Caption = Annotated[Text, _flag("Of the table, in LaTeX, Word or Excel.")]
Label = Annotated[Text, _flag("Of the LaTeX table.")]
OutputFile = Annotated[
    Path | None,
    _flag("Write what is shown: .docx, .xlsx, .tex, .md, .html, .txt, .csv or .json.", "--output"),
]
Digits = Annotated[int | None, _flag("The number of decimals.")]
Beneath = Annotated[Texts, _list_flag("For --show table: se (the default), interval or p_value.")]
Stars = Annotated[bool, _flag("For --show table: mark p under 0.1, 0.05 and 0.01.", "--stars")]
Cells = Annotated[bool, _flag("For --show table: the cells, not the pooled effect.", "--cells")]
Panels = Annotated[bool, _flag("For --show table: a panel for each outcome or group.", "--panels")]
Labels = Annotated[Texts, _list_flag("For --show table: what to call a name, as in earn=Earnings.")]
LatexLabels = Annotated[Texts, _list_flag("The same, with a label that is written in LaTeX.")]
EventStudy = Annotated[Path | None, _flag("Plot the first stage, the reduced form and the LATT.")]
Bands = Annotated[bool, _flag("Add simultaneous bands.", "--bands")]
Format = Annotated[str, _flag("table, csv, json, markdown or latex.")]
Plot = Annotated[Path | None, _flag("Write a plot: .png, .pdf or .svg.")]
Report = Annotated[Path | None, _flag("Write one self-contained HTML page.")]


@app.command()
def estimate(
    file: Annotated[
        Path, typer.Argument(help="CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel.")
    ],
    outcome: Annotated[
        list[str],
        typer.Option(metavar="<str>", help="A column or an expression. Repeat it for several."),
    ],
    time: Annotated[str, _flag("The period's column.")],
    treatment: Annotated[Text, _flag("Left out: plain difference-in-differences.")] = None,
    cohort: Annotated[Text, _flag("The first exposed period; 0 or empty for never.")] = None,
    exposed: Annotated[Text, _flag("A group's column, with --start in place of --cohort.")] = None,
    start: Annotated[
        Texts, _list_flag("A period, as in 2014; or a list, as in AK=2015,LA=2016.")
    ] = None,
    instrument: Annotated[
        Text, _flag("In place of --cohort: its value in each period, as a column or an expression.")
    ] = None,
    instrument_by: Annotated[Text, _flag("The column at which exposure is assigned.")] = None,
    moves: Annotated[Text, _flag("If the instrument moves again: first or all.")] = None,
    absorb: Annotated[
        Texts, _list_flag("In cross-sections, the groups with their own levels.")
    ] = None,
    treatment_data: Annotated[Path | None, _flag("Another file, for the first stage.")] = None,
    unit: Annotated[
        Texts, _list_flag("The id's column or columns. Left out: cross-sections.")
    ] = None,
    covariates: Annotated[Texts, _list_flag("Columns, as in age,log(pay), or a formula.")] = None,
    weights: Annotated[Text, _flag("Sampling weights.")] = None,
    cluster: Annotated[
        Texts, _list_flag("One id, from one or more columns. By default, the units.")
    ] = None,
    control: Annotated[str, _flag("never, notyet or dose.")] = "never",
    method: Annotated[str, _flag("dr, dml, reg, ipw, std_ipw or improved.")] = "dr",
    outcome_model: Annotated[
        str, _flag("linear, logit, probit, poisson, ridge or mlp.")
    ] = "linear",
    treatment_model: Annotated[str, _flag("linear, logit, probit, ridge or mlp.")] = "linear",
    propensity_model: Annotated[str, _flag("logit, probit, tilting, ridge or mlp.")] = "logit",
    composition: Annotated[str, _flag("Of cross-sections: stable or changing.")] = "stable",
    variance: Annotated[str, _flag("full or eif.")] = "full",
    inference: Annotated[str, _flag("auto, small or asymptotic.")] = "auto",
    placebo: Annotated[bool, _flag("Add the cells before exposure.", "--placebo")] = False,
    base_period: Annotated[str, _flag("universal or varying.")] = "universal",
    anticipation: Annotated[int, _flag("Periods before exposure that it may affect.")] = 0,
    horizon: Annotated[Text, _flag("An event-time window, as in --horizon=-3,5.")] = None,
    unbalanced: Annotated[str, _flag("pairs, complete or pooled.")] = "pairs",
    trim: Annotated[float | None, _flag("Drop controls above this propensity.")] = None,
    overlap: Annotated[str, _flag("For a category without controls: fail or drop.")] = "fail",
    by: Annotated[Text, _flag("Estimate within each value of this column.")] = None,
    folds: Annotated[Text, _flag("For dml: a count (5 by default) or a column.")] = None,
    repeats: Annotated[int, _flag("For dml: splits to average.")] = 1,
    seed: Annotated[int, _flag("For folds and learners.")] = 0,
    level: Annotated[float, _flag("Of intervals and bands.")] = 0.95,
    devices: Annotated[Text, _flag("all, a platform or a count.")] = None,
    aggregate: Aggregate = None,
    of: Of = None,
    complier_weighted: Weighted = None,
    balance: Balance = None,
    bands: Bands = False,
    format: Format = "table",
    save: Annotated[Path | None, _flag("Write the fit as JSON, for `jidid show`.")] = None,
    plot: Plot = None,
    report: Report = None,
    show: Show = None,
    window: Window = None,
    restriction: Restriction = None,
    bounds: Bounds = None,
    event_time: EventTime = None,
    rebase: Rebase = None,
    rebase_window: RebaseWindow = None,
    caption: Caption = None,
    label: Label = None,
    output_file: OutputFile = None,
    digits: Digits = None,
    beneath: Beneath = None,
    stars: Stars = False,
    cells: Cells = False,
    panels: Panels = False,
    labels: Labels = None,
    latex_labels: LatexLabels = None,
    plot_event_study: EventStudy = None,
    heterogeneity: Annotated[
        Texts, _list_flag("Show the effect's projection on this formula.")
    ] = None,
    quantiles: Annotated[
        Texts, _list_flag("Show the compliers' effects at these quantiles, as in 0.25,0.5.")
    ] = None,
    encoding: Annotated[Text, _flag("The file's encoding.")] = None,
    separator: Annotated[Text, _flag("The file's field separator.")] = None,
    decimal: Annotated[Text, _flag("The file's decimal mark.")] = None,
    day_first: Annotated[
        bool | None, _flag("How to read 01/02/2020.", "--day-first/--month-first")
    ] = None,
    header_row: Annotated[int | None, _flag("The header's line, from 1.")] = None,
    sheet: Annotated[Text, _flag("A workbook's sheet.")] = None,
) -> None:
    """Estimate LATT(e, t) from a file."""
    given = dict(locals())
    with open_session() as session:
        output = _output(file, given)
        reading = {name: given[name] for name in _READING if given[name] is not None}
        data = _table(file, reading)
        options = {field.name: given[field.name] for field in fields(Options)}
        columns = open_supply(data).columns
        options |= {
            "covariates": flags.terms(covariates, columns),
            "horizon": flags.numbers("--horizon", horizon, pair=True),
            "start": flags.start(start),
            "treatment_data": treatment_data and _table(treatment_data, reading),
        }
        for name in ("outcome", "unit", "cluster", "absorb"):
            options[name] = flags.one_or_several(given[name], columns)
        if heterogeneity:
            terms = flags.terms(heterogeneity, columns)
            output = replace(output, heterogeneity=terms or heterogeneity[0])
        for name in ("folds", "devices"):
            options[name] = int(given[name]) if (given[name] or "").isdecimal() else given[name]
        for name in ("outcome_model", "treatment_model", "propensity_model"):
            options[name] = _LEARNERS[given[name]]() if given[name] in _LEARNERS else given[name]
        output.write(jidid.estimate(data, **options), session)


@app.command()
def show(
    fit: Annotated[Path, typer.Argument(help="A fit written by --save or fit.save.")],
    aggregate: Aggregate = None,
    of: Of = None,
    complier_weighted: Weighted = None,
    balance: Balance = None,
    bands: Bands = False,
    format: Format = "table",
    plot: Plot = None,
    report: Report = None,
    show: Show = None,
    window: Window = None,
    restriction: Restriction = None,
    bounds: Bounds = None,
    event_time: EventTime = None,
    rebase: Rebase = None,
    rebase_window: RebaseWindow = None,
    caption: Caption = None,
    label: Label = None,
    output_file: OutputFile = None,
    digits: Digits = None,
    beneath: Beneath = None,
    stars: Stars = False,
    cells: Cells = False,
    panels: Panels = False,
    labels: Labels = None,
    latex_labels: LatexLabels = None,
    plot_event_study: EventStudy = None,
) -> None:
    """Show a saved fit."""
    given = dict(locals())
    with open_session() as session:
        output = _output(fit, given)
        loaded = jidid.load(fit)
        warn(loaded._facts.notes)
        output.write(loaded, session)


@app.command()
def demo() -> None:
    """Simulate the paper's staggered design, and show its summary beside the truth."""
    with open_session():
        effect = 1.0
        data = jidid.simulate.staggered(50_000, effect=effect)
        fit = jidid.estimate(
            data,
            outcome="outcome",
            treatment="treatment",
            time="time",
            cohort="cohort",
            unit="unit",
            covariates=["x"],
            placebo=True,
        )
        print(fit.summary(), f"The true effect is {effect:.3f} in every period.", sep="\n\n")


def _table(file: Path, reading: dict[str, Any]) -> Path | File:
    return file if is_parquet(file) and not reading else File(file, **reading)


def _output(source: Path, given: dict[str, Any]) -> Output:
    values: dict[str, Any] = {field.name: given.get(field.name) for field in fields(Output)[1:]}
    for name in ("window", "rebase_window"):
        values[name] = flags.numbers("--" + name.replace("_", "-"), given[name], pair=True)
    values["beneath"] = flags.names(given["beneath"], ()) or None
    marked = flags.labels("--latex-labels", given["latex_labels"])
    values["labels"] = flags.labels("--labels", given["labels"])
    values["labels"] |= {name: jidid.Latex(source) for name, source in marked.items()}
    for name in ("bounds", "quantiles"):
        values[name] = flags.numbers(f"--{name}", ",".join(given.get(name) or ()) or None)
    if given["event_time"] not in (None, "overall"):
        values["event_time"] = flags.numbers("--event-time", given["event_time"])[0]
        if "," in given["event_time"]:
            raise InputError("--event-time takes one event time, or overall.")
    return Output(source=source, **values)


def main() -> None:
    app(prog_name="jidid")
