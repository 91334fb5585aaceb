"""Estimates, with their pointwise intervals and simultaneous bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.report import style
from jidid.report.comparison import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval this many times as wide as the typical one is allowed to leave the picture.
_WILD = 5


def plot(results: Any, ax: Axes | None = None, *, bands: bool = True) -> Axes:
    """Overlay fits, or aggregates of one kind: a list, or a dict from legend labels to them."""
    named = labelled(results)
    keys = list(next(iter(named.values()))._keys())
    if any(list(result._keys()) != keys for result in named.values()) or {
        "group",
        "component",
    } & set(keys):
        raise InputError("Overlay results with the same rows: all fits, or aggregates of one kind.")
    if len({result.level for result in named.values()}) > 1:
        raise InputError("These results have different confidence levels. Estimate with one level.")
    frames = {n: r.bands() if bands else r.to_frame() for n, r in named.items()}
    frames = {name: frame.dropna(subset="estimate") for name, frame in frames.items()}
    rows = pd.concat(frames.values(), ignore_index=True)
    if rows.empty:
        raise InputError("There is no estimate to plot. See the status column of to_frame().")

    distinct = rows[keys].drop_duplicates()
    if len(keys) > 1 or pd.api.types.is_numeric_dtype(distinct[keys[0]]):
        distinct = distinct.sort_values(keys)
    (ax,) = style.axes_for(None if ax is None else [ax], 1, np.clip(len(distinct) * 0.3, 6.4, 14))
    x = (
        _cell_positions(ax, distinct)
        if len(keys) > 1
        else style.positions(ax, pd.Index(distinct[keys[0]]))
    )
    gap = np.diff(x).min() if len(x) > 1 else 1.0
    limits, width = _limits(rows), gap * min(0.3, 0.7 / len(frames))
    for at, (name, frame) in enumerate(frames.items()):
        own = frame.merge(distinct.assign(x=x + (at - (len(frames) - 1) / 2) * width), on=keys)
        _draw(ax, own, at, style.text(name) if len(frames) > 1 else None, width, limits)

    first = next(iter(named.values()))
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    if keys == ["event_time"] and x.min() < 0 <= x.max():
        ax.axvline(-gap / 2, color="0.4", linewidth=0.8, linestyle=":", zorder=0)
    ax.set(xlim=(x.min() - 0.6 * gap, x.max() + 0.6 * gap), ylim=limits)
    ax.set_xlabel("period, within each cohort" if len(keys) > 1 else keys[0].replace("_", " "))
    ax.set_ylabel(style.text(first._quantity()))
    key = f"lines: {100 * first.level:g}% intervals" + "; bars: simultaneous band" * bands
    ax.set_title(key, loc="right", fontsize="x-small", color="0.3")
    if len(frames) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax


def side_by_side(studies: Sequence[Any], axes: Sequence[Axes] | None, *, bands: bool) -> list[Axes]:
    panels = style.axes_for(axes, len(studies))
    for study, ax in zip(studies, panels, strict=True):
        plot([study], ax, bands=bands)
    for ax in panels[1:]:  # the LATT has no placebos, and must still line up
        ax.set_xticks(panels[0].get_xticks(), [t.get_text() for t in panels[0].get_xticklabels()])
        ax.set_xlim(panels[0].get_xlim())
    return panels


def _cell_positions(ax: Axes, cells: pd.DataFrame) -> np.ndarray:
    cohort, names = cells["cohort"].factorize()
    x = np.arange(len(cells)) + 1.0 * cohort
    crowded = len(cells) > 60
    times = [style.text(time) for time in cells["time"]]
    upright = max(map(len, times)) > 2 and len(cells) > 8
    ax.set_xticks([] if crowded else x, [] if crowded else times, rotation=90 * upright)
    for at, name in enumerate(names):
        own = x[cohort == at]
        if at % 2:
            ax.axvspan(own[0] - 1, own[-1] + 1, color="0.95", linewidth=0, zorder=-1)
        heading = style.text(name) if at or crowded else f"cohort {style.text(name)}"
        tight = len(own) / x[-1] < 0.012 * len(heading) if x[-1] else False
        ax.text(
            own.mean(),
            0.99,
            heading,
            transform=ax.get_xaxis_transform(),
            ha="center",
            va="top",
            fontsize="x-small",
            rotation=90 * tight,
        )
    return x


def _limits(rows: pd.DataFrame) -> tuple[float, float]:
    """A range that holds zero and the ordinary rows."""
    low, high = (rows.get(f"band_{end}", rows[f"ci_{end}"]) for end in ("low", "high"))
    low, high = low.fillna(rows["estimate"]), high.fillna(rows["estimate"])
    width = high - low
    typical = width[width > 0].quantile(0.5, interpolation="lower")
    ordinary = ~(width > _WILD * typical)
    bottom, top = min(low[ordinary].min(), 0.0), max(high[ordinary].max(), 0.0)
    span = (top - bottom) or 1.0
    return bottom - 0.08 * span, top + 0.12 * span


def _draw(
    ax: Axes,
    rows: pd.DataFrame,
    at: int,
    name: str | None,
    width: float,
    limits: tuple[float, float],
) -> None:
    look = style.series(at)
    if "band_low" in rows:
        height = rows["band_high"] - rows["band_low"]
        ax.bar(
            rows["x"],
            height,
            0.9 * width,
            rows["band_low"],
            color=look["color"],
            alpha=0.22,
            linewidth=0,
        )
    ax.vlines(rows["x"], rows["ci_low"], rows["ci_high"], color=look["color"], linewidth=1.3)
    ax.plot(rows["x"], rows["estimate"], linestyle="none", label=name, **look)
    for x, value in rows.loc[~rows["estimate"].between(*limits), ["x", "estimate"]].to_numpy():
        above = value > limits[1]
        ax.annotate(
            f"{value:.3g} {'↑' if above else '↓'}",
            (x, 0.93 if above else 0.02),
            xycoords=ax.get_xaxis_transform(),
            ha="center",
            va="top" if above else "bottom",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": look["color"], "pad": 1.5},
        )
