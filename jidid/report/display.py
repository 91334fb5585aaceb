"""Numbers and labels, as a reader sees them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import check_integer, show

_COUNTS = ("rows", "units", "clusters", "trimmed")
_KEYS = ("cohort", "time", "event_time", "group", "cluster", "exposed", "control")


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


def p_is(p: float) -> str:
    return "no p-value" if np.isnan(p) else "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def strength(f: float) -> str:
    return "" if np.isnan(f) else f"{f:.1f}" if f < 1e5 else ">1e5"


def with_errors(frame: pd.DataFrame, part: str, digits: int | None) -> list[str]:
    number = number_format(frame[f"{part}_se"], digits)
    pairs = zip(map(number, frame[part]), map(number, frame[f"{part}_se"]), strict=True)
    return [f"{value} ({se})" if se else value for value, se in pairs]


def sets(frame: pd.DataFrame, digits: int | None) -> list[str]:
    """Each row's `shape`, `low` and `high`, as the set that they stand for."""
    widths = (frame["high"] - frame["low"]).to_numpy(float)
    bounded = np.isfinite(widths) & (frame["shape"] == "interval").to_numpy(bool, na_value=False)
    number = number_format(widths[bounded if bounded.any() else np.isfinite(widths)] / 4, digits)

    def span(low: float, high: float) -> str:
        left = "(-inf" if np.isinf(low) else f"[{number(low)}"
        return f"{left}, " + ("inf)" if np.isinf(high) else f"{number(high)}]")

    def text(shape: Any, low: float, high: float) -> str:
        if not isinstance(shape, str):
            return ""
        if shape != "rays":
            return span(low, high)
        return "empty" if np.isinf(low) else f"{span(-np.inf, low)} or {span(high, np.inf)}"

    return list(map(text, frame["shape"], frame["low"], frame["high"]))


def degrees_of_freedom(df: float) -> str:
    return f"{df:,.1f}" if np.isfinite(df) else ""


def estimates(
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
    cells = "status" in frame
    # An aggregate with many rows keeps its parts to its frame.
    if "first_stage" in frame and (cells or keys[-1] in ("aggregate", "estimator", "row")):
        if form == "ratio" or (cells and (frame["status"] == "placebo").any()):
            body["reduced form (se)"] = with_errors(frame, "reduced_form", digits)
        if form != "level":
            body["first stage (se)"] = with_errors(frame, "first_stage", digits)
            squares = (frame["first_stage"] / frame["first_stage_se"]) ** 2
            body["F"] = list(map(strength, frame.get("F", squares)))
    if not cells:
        return pd.DataFrame(body)
    body |= {name: [f"{n:,}" for n in frame[f"n_{name}"]] for name in ("exposed", "control")}
    if (frame["status"] != "ok").any():
        body["status"] = list(frame["status"])
    return pd.DataFrame(body)


def plain(frame: pd.DataFrame, digits: int | None = None) -> pd.DataFrame:
    """Any other frame, as strings, with one precision to a column."""
    body = {}
    for name, column in frame.items():
        if name == "shape":
            body["set"] = sets(frame, digits)
        elif name in ("low", "high") and "shape" in frame:
            continue
        elif name in _COUNTS:
            body[name] = [f"{count:,}" for count in column]
        elif column.dtype.kind != "f" or name in _KEYS:
            body[name] = ["" if pd.isna(value) is True else label(value) for value in column]
        else:
            special = {"df": degrees_of_freedom, "p_value": p_value}
            number = special.get(
                str(name), number_format(column.abs()[np.isfinite(column)], digits)
            )
            body[name] = list(map(number, column))
    shown = {
        str(name).replace("_", " "): own for name, own in body.items() if name != "df" or any(own)
    }
    return pd.DataFrame(shown)


def overall_line(overall: Any, level: float) -> str:
    estimate, se, low, high = map(number_format([overall.se], None), overall[:4])
    if not se:
        return f"Overall: {estimate}, with no interval"
    return f"Overall: {estimate} (se {se}), {100 * level:g}% interval [{low}, {high}]" + (
        f", {df} df" if (df := degrees_of_freedom(overall.df)) else ""
    )
