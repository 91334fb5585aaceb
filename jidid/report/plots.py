"""Estimates, with their pointwise intervals and simultaneous bands."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.errors import InputError, check_window
from jidid.report import style
from jidid.report.comparison import labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval this many times as wide as the typical one is allowed to leave the picture.
_WILD = 5


_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "zorder": 0}
_BASE: dict[str, Any] = {"marker": "D", "color": "0.35", "markersize": 4.5, "linestyle": "none"}


def plot(results: Any, ax: Axes | None = None, *, bands: bool = True, window: Any = None) -> Axes:
    """Overlay fits, or aggregates of one kind: a list, or a dict from legend labels to them.

    `window` keeps the event times from low to high.
    """
    ax, handles = _panel(labelled(results), ax, bands, window)
    style.legend([ax], list(handles.values()))
    return ax


def side_by_side(
    studies: Sequence[Any], axes: Sequence[Axes] | None, *, bands: bool, window: Any
) -> list[Axes]:
    panels, handles = style.axes_for(axes, len(studies)), dict[str, Any]()
    for study, ax in zip(studies, panels, strict=True):
        handles |= _panel({"": study}, ax, bands, window)[1]
    for ax in panels[1:]:  # the LATT may lack a row, and must still line up
        ax.set_xticks(panels[0].get_xticks(), [t.get_text() for t in panels[0].get_xticklabels()])
        ax.set_xlim(panels[0].get_xlim())
    style.legend(panels, list(handles.values()))
    return panels


def _panel(
    named: dict[str, Any], ax: Axes | None, bands: bool, window: Any
) -> tuple[Axes, dict[str, Any]]:
    first = next(iter(named.values()))
    keys = list(first._keys())
    if any(list(r._keys()) != keys or isinstance(r, Mapping) for r in named.values()):
        raise InputError("Overlay results with the same rows: all fits, or aggregates of one kind.")
    if len({result.level for result in named.values()}) > 1:
        raise InputError("These results have different confidence levels. Estimate with one level.")
    frames = {name: result._picture(window, bands) for name, result in named.items()}
    rows = pd.concat(frames.values(), ignore_index=True)
    if rows.empty:
        raise InputError(
            "There is no estimate to plot. Widen the window, or see the cells' status."
        )

    distinct, bases = rows[keys].drop_duplicates(), []
    in_time = keys == ["event_time"] and pd.api.types.is_numeric_dtype(rows[keys[0]])
    if in_time:
        low, high = check_window("window", window or (None, None))
        bases = [
            b for b in {r._base() for r in named.values()} if b is not None and low <= b <= high
        ]
        distinct = pd.DataFrame({keys[0]: np.union1d(rows[keys[0]], bases)})
        frames = {name: frame.astype({keys[0]: float}) for name, frame in frames.items()}
    elif len(keys) > 1 or pd.api.types.is_numeric_dtype(distinct[keys[0]]):
        distinct = distinct.sort_values(keys)
    (ax,) = style.axes_for(None if ax is None else [ax], 1, np.clip(len(distinct) * 0.3, 6.4, 14))
    x = (
        _cell_positions(ax, distinct)
        if len(keys) > 1
        else style.positions(ax, pd.Index(distinct[keys[0]]))
    )
    gap = np.diff(x).min() if len(x) > 1 else 1.0
    limits, width = _limits(rows), gap * min(0.3, 0.7 / len(frames))
    for at, frame in enumerate(frames.values()):
        own = frame.merge(distinct.assign(x=x + (at - (len(frames) - 1) / 2) * width), on=keys)
        _draw(ax, own, at, width, limits)

    handles = _handles(list(frames), rows, first.level)
    ax.axhline(0, **_GUIDE)
    if bases:
        (handles["base"],) = ax.plot(bases, np.zeros(len(bases)), label="base period", **_BASE)
    if in_time and x.min() < 0 <= x.max():
        handles["start"] = ax.axvline(-gap / 2, linestyle=":", label="exposure begins", **_GUIDE)
    ax.set(xlim=(x.min() - 0.6 * gap, x.max() + 0.6 * gap), ylim=limits)
    time = style.text(first.options["time"])
    names = {"event_time": f"event time ({time} since exposure)", "time": time}
    ax.set_xlabel(f"{time}, within each cohort" if len(keys) > 1 else names.get(keys[0], keys[0]))
    alike = len({result._axis() for result in named.values()}) == 1
    ax.set_ylabel(textwrap.fill(style.text(first._axis() if alike else first._quantity()), 42))
    return ax, handles


def _handles(names: list[str], rows: pd.DataFrame, level: float) -> dict[str, Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: dict[str, Any] = {}
    for at, name in enumerate(names if len(names) > 1 else ()):
        handles[f"series {at}"] = Line2D(
            [], [], linestyle="none", label=style.text(name), **style.series(at)
        )
    colour = style.series(0)["color"] if len(names) == 1 else "0.3"
    handles["interval"] = Line2D(
        [],
        [],
        marker="|",
        markersize=11,
        markeredgewidth=1.3,
        linestyle="none",
        color=colour,
        label=f"{100 * level:g}% interval",
    )
    if "band_low" in rows:
        handles["band"] = Patch(color=colour, alpha=0.22, linewidth=0, label="simultaneous band")
    if rows["scaled"].any():
        look: dict[str, Any] = style.series(0) | {"markerfacecolor": "0.85", "color": colour}
        handles["scaled"] = Line2D(
            [], [], linestyle="none", label="reduced form / pooled first stage", **look
        )
    return handles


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
    for scaled, own in rows.groupby("scaled"):
        fill: dict[str, Any] = {"markerfacecolor": "0.85"} if scaled else {}
        ax.plot(own["x"], own["estimate"], linestyle="none", **look | fill)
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
