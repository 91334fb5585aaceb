"""Numbers and labels, as a reader sees them."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jidid.errors import check_integer, counted, show
from jidid.specification import Specification

Format = Callable[[float], str]

MOST_DIGITS = 99
_MOST_DECIMALS = 7  # that are chosen unasked; beyond, numbers are written with an exponent
# Rows that differ in these columns may be in different units, and get decimals of their own.
_SCALES = ("outcome", "component", "term")
_COUNTS = ("rows", "units", "clusters", "trimmed", "moves")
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


def number_format(errors: Any, digits: int | None) -> Format:
    """Decimals that show about three figures of a typical error, and two of the smallest.

    The smallest counts since a few weak cells can make the typical error enormous.
    """
    if digits is None:
        sizes = np.asarray(errors, float)
        sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
        typical = np.median(sizes) if len(sizes) else 0.1
        smallest = sizes[sizes > 1e-9 * typical].min(initial=typical)  # above rounding error
        digits = max(_decimals(typical, figures=3), _decimals(smallest, figures=2))
        if digits > _MOST_DECIMALS:
            return lambda x: "" if np.isnan(x) else f"{x:.3e}"
    check_integer("digits", digits, 0, MOST_DIGITS)
    return lambda x: "" if np.isnan(x) else f"{x:z.{digits}f}" if abs(x) < 1e12 else f"{x:.3e}"


def _decimals(size: float, figures: int) -> int:
    """A size that begins with a 5 or more counts as one figure longer."""
    return max(figures - 1 - int(np.floor(np.log10(size) + 0.3)), 0)


def precision(values: Any, errors: Any) -> np.ndarray:
    """The errors or, if no row has one, a tenth of the values."""
    errors = np.asarray(errors, float)
    return errors if (errors > 0).any() else np.abs(np.asarray(values, float)) / 10


def _scales(frame: pd.DataFrame) -> np.ndarray:
    """A code for each row, which rows in the same units share."""
    keys = [frame[name] for name in _SCALES if name in frame]
    return pd.MultiIndex.from_arrays(keys).factorize()[0] if keys else np.zeros(len(frame), int)


def _formats(values: Any, errors: Any, scales: np.ndarray, digits: int | None) -> list[Format]:
    """Each row's."""
    values, errors = np.asarray(values, float), np.asarray(errors, float)
    by_scale = {
        scale: number_format(precision(values[scales == scale], errors[scales == scale]), digits)
        for scale in np.unique(scales)
    }
    return [by_scale[scale] for scale in scales]


def _formatted(formats: list[Format], values: Any) -> list[str]:
    return [number(value) for number, value in zip(formats, values, strict=True)]


def p_value(p: float) -> str:
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def p_is(p: float) -> str:
    return "no p-value" if np.isnan(p) else "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def drift(size: float, digits: int | None = None) -> str:
    """One that is infinite means that none can be detected."""
    return "infinite" if np.isinf(size) else number_format([size], digits)(size)


def strength(f: float) -> str:
    return "" if np.isnan(f) else f"{f:.1f}" if f < 1e5 else ">1e5"


def _with_errors(
    frame: pd.DataFrame, side: str, scales: np.ndarray, digits: int | None
) -> list[str]:
    values, errors = frame[side], frame[f"{side}_se"]
    formats = _formats(values, errors, scales, digits)
    pairs = zip(_formatted(formats, values), _formatted(formats, errors), strict=True)
    return [f"{value} ({se})" if se else value for value, se in pairs]


def sets(frame: pd.DataFrame, digits: int | None) -> list[str]:
    """Each row's `shape`, `low` and `high`, as the set that they stand for."""
    widths = (frame["high"] - frame["low"]).to_numpy(float)
    bounded = (frame["shape"] == "interval").to_numpy(bool, na_value=False)
    # An interval is about four standard errors wide. Rays count only if there is no interval.
    errors = np.where(bounded | ~bounded.any(), widths / 4, np.nan)
    formats = _formats(frame["low"], errors, _scales(frame), digits)
    return list(map(_set, formats, frame["shape"], frame["low"], frame["high"]))


def _set(number: Format, shape: Any, low: float, high: float) -> str:
    def span(low: float, high: float) -> str:
        left = "(-inf" if np.isinf(low) else f"[{number(low)}"
        right = "inf)" if np.isinf(high) else f"{number(high)}]"
        return f"{left}, {right}"

    if not isinstance(shape, str):
        return ""
    if shape != "rays":
        return span(low, high)
    return "empty" if np.isinf(low) else f"{span(-np.inf, low)} or {span(high, np.inf)}"


def degrees_of_freedom(df: float) -> str:
    return f"{df:,.1f}" if np.isfinite(df) else ""


def estimates(
    frame: pd.DataFrame,
    keys: list[str],
    specification: Specification,
    digits: int | None,
    scales: np.ndarray | None = None,
) -> pd.DataFrame:
    """A result's frame as it is shown to a reader. Rows of one scale share their decimals."""
    scales = _scales(frame) if scales is None else scales
    formats = _formats(frame["estimate"], frame["se"], scales, digits)
    body = {key.replace("_", " "): list(map(label, frame[key])) for key in keys}
    body |= {name: _formatted(formats, frame[name]) for name in ("estimate", "se")}
    for prefix, name in (("ci", "interval"), ("band", "band")):
        if f"{prefix}_low" in frame:
            ends = (_formatted(formats, frame[f"{prefix}_{end}"]) for end in ("low", "high"))
            shown = [f"[{low}, {high}]" if low else "" for low, high in zip(*ends, strict=True)]
            body[f"{100 * specification.level:g}% {name}"] = shown
    body["p"] = list(map(p_value, frame["p_value"]))
    if "p_adjusted" in frame:
        body["adjusted p"] = list(map(p_value, frame["p_adjusted"]))
    if np.isfinite(frame["df"]).any():
        body["df"] = [degrees_of_freedom(df) for df in frame["df"]]
    cells = "status" in frame
    # An aggregate with many rows keeps the sides of its ratios to its frame.
    if "first_stage" in frame and (cells or keys[-1] in ("aggregate", "estimator", "row")):
        if specification.one_ratio or (cells and (frame["status"] == "placebo").any()):
            body["reduced form (se)"] = _with_errors(frame, "reduced_form", scales, digits)
        if specification.ratio:
            body["first stage (se)"] = _with_errors(frame, "first_stage", scales, digits)
            squares = (frame["first_stage"] / frame["first_stage_se"]) ** 2
            body["F"] = list(map(strength, frame.get("F", squares)))
    if not cells:
        return pd.DataFrame(body)
    body |= {name: [f"{n:,}" for n in frame[f"n_{name}"]] for name in ("exposed", "control")}
    if "mean_move" in frame:
        body["mean move"] = list(
            map(number_format([frame["mean_move"].median()], None), frame["mean_move"])
        )
        if frame["n_down"].any():
            body |= {name: [f"{n:,}" for n in frame[f"n_{name}"]] for name in ("up", "down")}
    if (frame["status"] != "ok").any():
        body["status"] = list(frame["status"])
    return pd.DataFrame(body)


def _statistic(test: str, statistic: float, restrictions: int) -> str:
    """A sup-t test's statistic is a squared t, which must not pass for a chi-squared."""
    if np.isnan(statistic):
        return ""
    if test == "sup-t":
        return f"|t| = {statistic**0.5:.2f} ({counted(restrictions, 'lead')})"
    return f"chi-squared({restrictions}) = {statistic:.2f}"


def plain(frame: pd.DataFrame, digits: int | None = None) -> pd.DataFrame:
    """Any other frame, as strings, with one precision to a column."""
    body, shown_elsewhere = {}, set()
    if "shape" in frame:
        shown_elsewhere |= {"low", "high"}
    if tests := {"test", "statistic", "df"} <= set(frame):
        shown_elsewhere.add("df")
    for name, column in frame.items():
        if name in shown_elsewhere:
            continue
        if name == "shape":
            body["set"] = sets(frame, digits)
        elif name == "statistic" and tests:
            body[name] = list(map(_statistic, frame["test"], column, frame["df"]))
        elif name in _COUNTS:
            body[name] = [f"{count:,}" for count in column]
        elif column.dtype.kind != "f" or name in _KEYS:
            body[name] = ["" if pd.isna(value) is True else label(value) for value in column]
        elif name == "p_value":
            body[name] = list(map(p_value, column))
        elif name == "detectable_drift":  # whose rows are in different units
            body[name] = [drift(each, digits) for each in column]
        elif name == "df":
            if np.isfinite(column).any():
                body[name] = list(map(degrees_of_freedom, column))
        else:
            sizes = column.abs()[np.isfinite(column) & (column != 0)]
            body[name] = list(map(number_format([sizes.median()], digits), column))
    return pd.DataFrame({str(name).replace("_", " "): texts for name, texts in body.items()})


def overall_line(overall: Any, level: float) -> str:
    number = number_format(precision([overall.estimate], [overall.se]), None)
    estimate, se, low, high = map(number, overall[:4])
    if not se:
        return f"Overall: {estimate}, with no interval"
    line = f"Overall: {estimate} (se {se}), {100 * level:g}% interval [{low}, {high}]"
    df = degrees_of_freedom(overall.df)
    return f"{line}, {df} df" if df else line
