"""One table of strings, set as text, HTML, Markdown or LaTeX."""

from __future__ import annotations

import html
import re
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import check_integer, show

_COUNTS = ("rows", "units", "clusters", "trimmed")


class Sheet(NamedTuple):
    title: str
    lines: Sequence[str]
    body: pd.DataFrame  # of strings
    footer: Sequence[str] = ()
    notes: Sequence[str] = ()


class Tabular:
    """A result with a frame, and a sheet to show it in any format."""

    def to_frame(self) -> pd.DataFrame:
        raise NotImplementedError

    def _sheet(self, digits: int | None = None) -> Sheet:
        raise NotImplementedError

    def to_text(self, digits: int | None = None) -> str:
        """The printed summary. `digits` is the number of decimals; by default it suits the data."""
        return as_text(self._sheet(digits))

    def to_html(self, digits: int | None = None) -> str:
        return as_html(self._sheet(digits))

    def to_markdown(self, digits: int | None = None) -> str:
        return as_markdown(self._sheet(digits))

    def to_latex(self, digits: int | None = None) -> str:
        """A booktabs tabular."""
        return as_latex(self._sheet(digits))

    def to_csv(self) -> str:
        """`to_frame()` at full precision, with labels that a spreadsheet will not run."""
        return as_csv(self.to_frame())

    def __repr__(self) -> str:
        return printable(self.to_text())

    def _repr_html_(self) -> str:
        return self.to_html()


def label(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(label, value))
    return value if isinstance(value, str) else show(value)


_IN_WORDS = {
    "&": " and ",
    "%": " percent",
    "#": "no. ",
    "$": "dollars ",
    "<": " below ",
    ">": " above ",
}


def harmless(text: str) -> str:
    """For a package that sets text as LaTeX or as HTML, and escapes it for neither."""
    plain = text.translate(str.maketrans(_IN_WORDS | dict.fromkeys("_\\{}~^", " ")))
    return " ".join(plain.split())


def printable(text: str) -> str:
    """With escapes for what standard output cannot encode."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def row_names(frame: pd.DataFrame, keys: list[str]) -> list[str]:
    rows = zip(*(frame[key] for key in keys), strict=True)
    return [
        ", ".join(f"{k.replace('_', ' ')} {label(v)}" for k, v in zip(keys, row, strict=True))
        for row in rows
    ]


def number_format(errors: Any, digits: int | None) -> Callable[[float], str]:
    """Decimals that show about three figures of a typical standard error."""
    if digits is None:
        sizes = np.asarray(errors, float)
        typical = np.median(sizes[sizes > 0]) if (sizes > 0).any() else 0.1
        digits = int(np.clip(2 - np.floor(np.log10(typical) + 0.3), 0, 99))
        if digits > 7:
            return lambda x: "" if np.isnan(x) else f"{x:.3e}"
    check_integer("digits", digits, 0)
    return lambda x: "" if np.isnan(x) else f"{x:z.{digits}f}" if abs(x) < 1e12 else f"{x:.3e}"


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def degrees_of_freedom(df: float) -> str:
    return f"{df:,.1f}" if np.isfinite(df) else ""


def display(
    frame: pd.DataFrame, keys: list[str], level: float, form: str, digits: int | None
) -> pd.DataFrame:
    """A result's frame as it is shown to a reader."""
    body = {key.replace("_", " "): list(map(label, frame[key])) for key in keys}
    number = number_format(frame["se"], digits)
    body |= {name: list(map(number, frame[name])) for name in ("estimate", "se")}
    for prefix, name in (("ci", "interval"), ("band", "band")):
        if f"{prefix}_low" in frame:
            bounds = frame[[f"{prefix}_low", f"{prefix}_high"]].map(number).to_numpy()
            body[f"{100 * level:g}% {name}"] = [f"[{a}, {b}]" if a else "" for a, b in bounds]
    body["p"] = list(map(p_value, frame["p_value"]))
    if np.isfinite(frame["df"]).any():
        body["df"] = [degrees_of_freedom(df) for df in frame["df"]]
    if "status" not in frame:
        return pd.DataFrame(body)

    def with_error(part: str) -> list[str]:
        own = number_format(frame[f"{part}_se"], digits)
        pairs = zip(map(own, frame[part]), map(own, frame[f"{part}_se"]), strict=True)
        return [f"{value} ({se})" if se else value for value, se in pairs]

    if form == "ratio" or (frame["status"] == "placebo").any():
        body["reduced form (se)"] = with_error("reduced_form")
    if form != "level":
        body["first stage (se)"] = with_error("first_stage")
        strength = (frame["first_stage"] / frame["first_stage_se"]) ** 2
        body["F"] = ["" if np.isnan(f) else f"{f:.1f}" if f < 1e5 else ">1e5" for f in strength]
    body |= {name: [f"{n:,}" for n in frame[f"n_{name}"]] for name in ("exposed", "control")}
    if (frame["status"] != "ok").any():
        body["status"] = list(frame["status"])
    return pd.DataFrame(body)


def plain(frame: pd.DataFrame) -> pd.DataFrame:
    """Any other frame, as strings."""

    def entry(name: Any, value: Any) -> str:
        if pd.isna(value) is True:
            return ""
        if name == "df" and isinstance(value, float):
            return degrees_of_freedom(value)
        if name == "p_value":
            return p_value(value)
        if isinstance(value, float):
            return f"{value:,.1f}" if abs(value) >= 100 else f"{value:z#.3g}"
        if name in _COUNTS:
            return f"{value:,}"
        return label(value)

    return pd.DataFrame({str(n).replace("_", " "): [entry(n, v) for v in frame[n]] for n in frame})


def overall_line(overall: Any, level: float) -> str:
    estimate, se, low, high = map(number_format([overall.se], None), overall[:4])
    if not se:
        return f"Overall: {estimate}, with no interval"
    return f"Overall: {estimate} (se {se}), {100 * level:g}% interval [{low}, {high}]" + (
        f", {df} df" if (df := degrees_of_freedom(overall.df)) else ""
    )


def _rows(sheet: Sheet) -> list[list[str]]:
    return [list(map(str, sheet.body.columns)), *sheet.body.to_numpy().tolist()]


def _flush_left(sheet: Sheet) -> list[bool]:
    return [name in ("", "status", "group", "component") for name in sheet.body.columns]


def as_text(sheet: Sheet) -> str:
    rows = _rows(sheet)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligned = [str.ljust if left else str.rjust for left in _flush_left(sheet)]
    table = [
        "  ".join(a(x, w) for a, x, w in zip(aligned, row, widths, strict=True)).rstrip()
        for row in rows
    ]
    notes = [
        textwrap.fill(note, 100, initial_indent="Note: ", subsequent_indent="  ")
        for note in sheet.notes
    ]
    blocks = [[sheet.title, *sheet.lines], table, sheet.footer, notes]
    return "\n\n".join("\n".join(block) for block in blocks if any(block))


def as_html(sheet: Sheet) -> str:
    def row(tag: str, entries: list[str]) -> str:
        sides = ("left" if left else "right" for left in _flush_left(sheet))
        cells = zip(sides, map(html.escape, entries), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{s}">{x}</{tag}>' for s, x in cells)
            + "</tr>"
        )

    header, *body = _rows(sheet)
    heading = [f"<b>{html.escape(sheet.title)}</b>"] * bool(sheet.title) + list(
        map(html.escape, sheet.lines)
    )
    return "\n".join(
        [
            '<div class="jidid tex2jax_ignore mathjax_ignore">',
            *[f"<p>{'<br>'.join(heading)}</p>"] * bool(heading),
            f"<table><thead>{row('th', header)}</thead><tbody>",
            *(row("td", entries) for entries in body),
            "</tbody></table>",
            *(f"<p>{html.escape(line)}</p>" for line in sheet.footer),
            *(f"<p><small>Note: {html.escape(note)}</small></p>" for note in sheet.notes),
            "</div>",
        ]
    )


def as_markdown(sheet: Sheet) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_|<>$&~]|\](?=[(\[]))", r"\\\1", " ".join(text.split()))

    header, *body = ("| " + " | ".join(map(escape, row)) + " |" for row in _rows(sheet))
    rule = "|" + "|".join(":--" if left else "--:" for left in _flush_left(sheet)) + "|"
    blocks = [f"**{escape(sheet.title)}**" * bool(sheet.title), "; ".join(map(escape, sheet.lines))]
    blocks += ["\n".join([header, rule, *body]), *map(escape, sheet.footer)]
    return "\n\n".join(filter(None, blocks + [f"Note: {escape(note)}" for note in sheet.notes]))


_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after \\ it would open an optional argument
    "*": "{*}",
}


def as_latex(sheet: Sheet) -> str:
    def escape(text: str) -> str:
        escaped = " ".join(text.split()).translate(str.maketrans(_LATEX))
        return re.sub(r"(?<!\w)-(?=\d)", "$-$", escaped)

    def comments(lines: Sequence[str]) -> list[str]:
        return ["% " + " ".join(line.split()) for line in lines if line]

    header, *body = (" & ".join(map(escape, row)) + r" \\" for row in _rows(sheet))
    columns = "".join("l" if left else "r" for left in _flush_left(sheet))
    footer = [rf"\multicolumn{{{len(columns)}}}{{l}}{{{escape(line)}}} \\" for line in sheet.footer]
    return "\n".join(
        [
            *comments([sheet.title, *sheet.lines]),
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\toprule", header, r"\midrule", *body),
            *([r"\midrule", *footer] if footer else []),
            *(r"\bottomrule", r"\end{tabular}"),
            *comments([f"Note: {note}" for note in sheet.notes]),
        ]
    )


def as_csv(frame: pd.DataFrame) -> str:
    def inert(value: Any) -> Any:
        """A spreadsheet would run text that begins like a formula."""
        return f"'{value}" if isinstance(value, str) and value[:1] in tuple("=+-@\t\r") else value

    text = {
        name: frame[name].astype(object).map(inert)
        for name in frame
        if frame[name].dtype.kind == "O"
    }
    return frame.assign(**text).to_csv(index=False, lineterminator="\n")
