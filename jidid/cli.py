"""The command line. Results go to standard output; notes and progress go to standard error."""

from __future__ import annotations

import contextlib
import io
import json
import re
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jidid
from jidid.errors import InputError, JididWarning, check_choice
from jidid.inference.selection import KINDS
from jidid.options import Options
from jidid.reading.file import File, is_parquet
from jidid.report import tables
from jidid.results.saving import write_atomically

app = typer.Typer(
    help="Doubly robust instrumented difference-in-differences.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_SETTERS = {"table": tables.as_text, "markdown": tables.as_markdown, "latex": tables.as_latex}
_LEARNERS = {"ridge": jidid.Ridge, "mlp": jidid.MLP}
_READING = ("encoding", "separator", "decimal", "day_first", "header_row", "sheet")


def _flag(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text)


Text = str | None
Aggregate = Annotated[
    Text, _flag("Show this in place of the cells: dynamic, cohort, calendar, cumulative or simple.")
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
Bands = Annotated[bool, _flag("Add simultaneous bands.", "--bands")]
Format = Annotated[str, _flag("table, csv, json, markdown or latex.")]
Plot = Annotated[Path | None, _flag("Write a plot: .png, .pdf or .svg.")]
Report = Annotated[Path | None, _flag("Write one self-contained HTML page.")]


@app.command()
def estimate(
    file: Annotated[
        Path, typer.Argument(help="CSV, TSV, Parquet, Feather, Stata, SPSS, SAS or Excel.")
    ],
    outcome: Annotated[str, _flag("The outcome's column.")],
    time: Annotated[str, _flag("The period's column.")],
    treatment: Annotated[Text, _flag("Left out: plain difference-in-differences.")] = None,
    cohort: Annotated[Text, _flag("The first exposed period; 0 or empty for never.")] = None,
    exposed: Annotated[Text, _flag("A group's column, with --start in place of --cohort.")] = None,
    start: Annotated[Text, _flag("A period, as in 2014; or a list, as in AK=2015,LA=2016.")] = None,
    instrument: Annotated[Text, _flag("A 0/1 column of exposure, in place of --cohort.")] = None,
    instrument_by: Annotated[Text, _flag("The column at which exposure is assigned.")] = None,
    unit: Annotated[Text, _flag("Left out: repeated cross-sections.")] = None,
    covariates: Annotated[Text, _flag("Columns, as in x0,x1, or a formula.")] = None,
    weights: Annotated[Text, _flag("Sampling weights.")] = None,
    cluster: Annotated[Text, _flag("By default, the units or rows.")] = None,
    control: Annotated[str, _flag("never or notyet.")] = "never",
    method: Annotated[str, _flag("dr, dml, reg, ipw, std_ipw or improved.")] = "dr",
    outcome_model: Annotated[str, _flag("linear, logit, poisson, ridge or mlp.")] = "linear",
    treatment_model: Annotated[str, _flag("linear, logit, ridge or mlp.")] = "linear",
    propensity_model: Annotated[str, _flag("logit, tilting, ridge or mlp.")] = "logit",
    variance: Annotated[str, _flag("full or eif.")] = "full",
    inference: Annotated[str, _flag("auto, small or asymptotic.")] = "auto",
    placebo: Annotated[bool, _flag("Add the cells before exposure.", "--placebo")] = False,
    base_period: Annotated[str, _flag("universal or varying.")] = "universal",
    anticipation: Annotated[int, _flag("Periods before exposure that it may affect.")] = 0,
    horizon: Annotated[Text, _flag("An event-time window, as in --horizon=-3,5.")] = None,
    unbalanced: Annotated[str, _flag("pairs, complete or pooled.")] = "pairs",
    trim: Annotated[float | None, _flag("Drop controls above this propensity.")] = None,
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
    with _session():
        output = _Output(file, **{f.name: given[f.name] for f in fields(_Output)[1:]})
        reading = {name: given[name] for name in _READING if given[name] is not None}
        data: Any = file if is_parquet(file) and not reading else File(file, **reading)
        options = {field.name: given[field.name] for field in fields(Options)}
        options |= {
            "covariates": _covariates(covariates, getattr(data, "columns", ())),
            "horizon": _pair(horizon),
            "start": _start(start),
        }
        for name in ("folds", "devices"):
            options[name] = int(given[name]) if (given[name] or "").isdecimal() else given[name]
        for name in ("outcome_model", "treatment_model", "propensity_model"):
            options[name] = _LEARNERS[given[name]]() if given[name] in _LEARNERS else given[name]
        output.write(jidid.estimate(data, **options))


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
) -> None:
    """Show a saved fit."""
    with _session():
        output = _Output(
            fit, aggregate, of, complier_weighted, balance, bands, format, None, plot, report
        )
        loaded = jidid.load(fit)
        for note in loaded.notes:
            _say(f"Note: {note}")
        output.write(loaded)


@app.command()
def demo() -> None:
    """Simulate the paper's staggered design, and show the estimates beside the truth."""
    with _session():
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
        )
        for result in (fit, fit.aggregate("dynamic")):
            sheet = result._sheet()
            sheet.body.insert(list(sheet.body).index("estimate"), "true", f"{effect:.3f}")
            print(
                tables.as_text(
                    sheet._replace(lines=sheet.lines if result is fit else [], notes=())
                ),
                end="\n\n",
            )


@dataclass(frozen=True)
class _Output:
    """What to print and write. It is checked before the work that it would otherwise waste."""

    source: Path
    aggregate: str | None
    of: str | None
    complier_weighted: bool | None
    balance: float | None
    bands: bool
    format: str
    save: Path | None
    plot: Path | None
    report: Path | None

    def __post_init__(self) -> None:
        check_choice("--format", self.format, ("csv", "json", *_SETTERS))
        if self.aggregate is not None:
            check_choice("--aggregate", self.aggregate, KINDS[:-1])
        elif (self.of, self.complier_weighted, self.balance) != (None, None, None):
            raise InputError("--of, --balance and --complier-weighted need --aggregate.")
        if self.plot is not None:
            check_choice("--plot's extension", self.plot.suffix.lower(), (".png", ".pdf", ".svg"))
        taken = {self.source.resolve()}
        for path in filter(None, (self.save, self.plot, self.report)):
            if path.resolve() in taken:
                raise InputError(
                    f"{path} is already the input or another output. Name another file."
                )
            if path.is_dir() or not path.resolve().parent.is_dir():
                raise InputError(f"{path} cannot be written. Name a file in a folder that exists.")
            taken.add(path.resolve())

    def write(self, fit: Any) -> None:
        if self.save is not None:
            fit.save(self.save)
        result = fit
        if self.aggregate is not None:
            chosen = {"complier_weighted": self.complier_weighted, "balance": self.balance}
            result = fit.aggregate(self.aggregate, of=self.of or "estimate", **chosen)
        print(tables.printable(self._text(result).rstrip("\n")))
        if self.report is not None:
            fit.report(self.report)
        if self.plot is not None:
            from matplotlib.figure import Figure

            figure, image = Figure(figsize=(7, 4), layout="constrained"), io.BytesIO()
            result.plot(figure.subplots())
            figure.savefig(image, format=self.plot.suffix[1:].lower(), dpi=200)
            write_atomically(self.plot, image.getvalue())

    def _text(self, result: Any) -> str:
        frame = result.bands() if self.bands else result.to_frame()
        if self.format == "csv":
            return tables.as_csv(frame)
        if self.format != "json":
            return _SETTERS[self.format](result._sheet(frame=frame)._replace(notes=()))
        document = {"options": result.options, "inference": result.inference}
        document["rows"] = list(map(_plain, frame.to_dict("records")))
        if hasattr(result, "overall"):
            document["overall"] = _plain(result.overall._asdict() | {"df": result.overall.df})
        return json.dumps(document | {"notes": result.notes}, indent=1, default=tables.label)


def _plain(row: dict[Any, Any]) -> dict[Any, Any]:
    """JSON has no NaN."""
    return {k: None if isinstance(v, float) and not np.isfinite(v) else v for k, v in row.items()}


def _covariates(text: str | None, columns: Any) -> list[str] | str | None:
    if text is None or text in columns:
        return text
    names = [name.strip() for name in text.split(",")]
    is_formula = any(sign in name and name not in columns for name in names for sign in "+*:(~`")
    return text if is_formula else list(filter(None, names))


def _start(text: str | None) -> Any:
    def typed(word: str) -> Any:
        word = word.strip()
        return json.loads(word) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", word) else word

    if text is None or "=" not in text:
        return text and typed(text)
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(group.strip() and date.strip() for group, _, date in pairs):
        raise InputError(f"--start {text} must be one period, or pairs as in AK=2015,LA=2016.")
    return {typed(group): typed(date) for group, _, date in pairs}


def _pair(text: str | None) -> Any:
    try:
        return text and tuple(float(end) if end.strip() else None for end in text.split(","))
    except ValueError:
        raise InputError(f"--horizon {text} must be two numbers, as in --horizon=-3,5.") from None


def _say(message: str) -> None:
    print(message, file=sys.stderr)


@contextlib.contextmanager
def _session() -> Iterator[None]:
    said = set[str]()

    def say_once(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say(f"Note: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", JididWarning)
        warnings.showwarning = say_once
        try:
            yield
        except InputError as error:
            _say(f"Error: {error}")
            raise typer.Exit(2) from None


def main() -> None:
    app(prog_name="jidid")
