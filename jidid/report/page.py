"""One self-contained HTML page on a fit."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from jidid.errors import InputError
from jidid.report import tables

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc; }
.jidid { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px; }
th, td { padding: .2rem .6rem; } td { white-space: nowrap; }
th { border-bottom: 1px solid #555; vertical-align: bottom; }
tbody tr:nth-child(even) { background: #f4f4f4; }
img { max-width: 100%; height: auto; margin-top: 1rem; }
.absent { color: #555; font-style: italic; }
"""


def page(result: Any) -> str:
    """Of a `Fit`, or of `Fits`, group by group."""
    sheet = result._sheet()
    title = html.escape(f"{result._quantity()}: {result.options['outcome']}")
    notes = "".join(f"<li>{html.escape(note)}</li>" for note in result.notes)
    blocks = [
        f"<h1>{title}</h1><h2>Design</h2><p>{'<br>'.join(map(html.escape, sheet.lines))}</p>",
        "<h2>Notes</h2>" + (f"<ul>{notes}</ul>" if notes else "<p>None.</p>"),
        "<h2>Sample</h2>" + _table(result.sample.reset_index()),
    ]
    for name, fit in result.items() if isinstance(result, Mapping) else [(None, result)]:
        suffix = "" if name is None else html.escape(f": {tables.label(name)}")
        for heading, contents in _sections(fit):
            blocks += [f"<h2>{heading}{suffix}</h2>", *map(_or_why_not, contents)]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{title}</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(blocks) + "\n</body></html>\n"
    )


def _sections(fit: Any) -> Iterator[tuple[str, list[Callable[[], str]]]]:
    form = fit._record.form
    yield "Cells", [lambda: _result(fit), lambda: _figure(fit.plot, "The cells", 1, 8)]
    panels = 3 if form == "ratio" else 1
    yield (
        "Event study",
        [
            lambda: _result(fit.aggregate("dynamic")),
            lambda: _figure(fit.plot_event_study, "The event study", panels),
        ],
    )
    yield (
        "Pre-trends",
        [lambda: _table(fit.pretest().rename_axis("placebo cells of").reset_index())],
    )
    if form == "ratio":
        yield "Anderson-Rubin sets", [lambda: _table(fit.anderson_rubin())]
    variables = 1 + (fit.options["treatment"] is not None)
    yield (
        "Diagnostics",
        [
            lambda: _table(fit.diagnostics()),
            lambda: _figure(fit.plot_means, "The cohorts' means", variables),
            lambda: (
                _figure(fit.plot_overlap, "Overlap", 1, 4.8)
                + _figure(fit.plot_balance, "Balance", 1, 4.8)
            ),
        ],
    )


def _or_why_not(content: Callable[[], str]) -> str:
    try:
        return content()
    except InputError as error:
        return f'<p class="absent">{html.escape(str(error))}</p>'


def _result(result: Any) -> str:
    sheet = result._sheet()
    shared = result._record.all_notes
    return tables.as_html(
        sheet._replace(lines=[], notes=[n for n in sheet.notes if n not in shared])
    )


def _table(frame: pd.DataFrame) -> str:
    return tables.as_html(tables.Sheet("", [], tables.plain(frame)))


def _figure(draw: Callable[[Any], Any], description: str, panels: int, width: float = 0) -> str:
    from matplotlib.figure import Figure

    figure = Figure(
        figsize=(width or 3 + 2.6 * panels + 0.8 * (panels == 1), 3.6), layout="constrained"
    )
    axes = figure.subplots(1, panels, squeeze=False)[0]
    draw(axes[0] if width else axes)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=192)
    source = "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{description}" width="{96 * figure.get_figwidth():.0f}" src="{source}">'
