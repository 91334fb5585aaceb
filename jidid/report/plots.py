"""Estimates, with their pointwise intervals and simultaneous bands."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.report import style, wording
from jidid.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An interval this many times as wide as the typical one is allowed to leave the picture.
_WILD = 5
_LABEL_ROOM = 10  # in points: the width of a label that is turned on its side
UNLIKE_ROWS = "Overlay results with the same rows: all fits, or aggregates of one kind."
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 0.8, "zorder": 0}
_BASE: dict[str, Any] = {"marker": "D", "color": "0.35", "markersize": 4.5, "linestyle": "none"}


class Picture(NamedTuple):
    """What a plot shows of one result."""

    # The keys, the estimates, their intervals, any bands, and whether each is a `scaled` lead.
    rows: pd.DataFrame
    keys: list[str]
    base: float | None  # the event time of the base period, if it is to be marked
    specification: Specification
    of: str
    axis: str = ""  # what the rows are, if not the specification's own quantity


def overlay(pictures: Mapping[str, Picture], ax: Axes | None) -> Axes:
    ax, handles = _panel(pictures, ax)
    style.legend([ax], list(handles.values()))
    return ax


def side_by_side(pictures: Sequence[Picture], axes: Sequence[Axes] | None) -> list[Axes]:
    panels, handles = style.axes_for(axes, len(pictures)), dict[str, Any]()
    for picture, ax in zip(pictures, panels, strict=True):
        handles |= _panel({"": picture}, ax)[1]
    for ax in panels[1:]:  # the LATT may lack a row, and must still line up
        ax.set_xticks(panels[0].get_xticks(), [t.get_text() for t in panels[0].get_xticklabels()])
        ax.set_xlim(panels[0].get_xlim())
    style.legend(panels, list(handles.values()))
    return panels


def _panel(pictures: Mapping[str, Picture], ax: Axes | None) -> tuple[Axes, dict[str, Any]]:
    first = next(iter(pictures.values()))
    keys, level = first.keys, first.specification.level
    if any(picture.keys != keys for picture in pictures.values()):
        raise InputError(UNLIKE_ROWS)
    if any(picture.specification.level != level for picture in pictures.values()):
        raise InputError("These results have different confidence levels. Estimate with one level.")
    frames = [picture.rows for picture in pictures.values()]
    rows = pd.concat(frames, ignore_index=True)
    if rows.empty:
        advice = "Widen the window, or see the cells' status."
        raise InputError("There is no estimate to plot.", advice=advice)

    places, bases = rows[keys].drop_duplicates(), []
    numeric = pd.api.types.is_numeric_dtype(rows[keys[0]])
    in_event_time = keys == ["event_time"] and numeric
    if in_event_time:
        bases = sorted({each.base for each in pictures.values() if each.base is not None})
        places = pd.DataFrame({"event_time": np.union1d(rows["event_time"], bases)})
        frames = [frame.astype({"event_time": float}) for frame in frames]
    elif len(keys) > 1 or numeric:
        places = places.sort_values(keys)
    (ax,) = style.axes_for(None if ax is None else [ax], 1, np.clip(len(places) * 0.3, 6.4, 14))
    if len(keys) > 1:
        x = _cell_positions(ax, places)
    else:
        x = style.positions(ax, pd.Index(places[keys[0]]))
    gap = np.diff(x).min() if len(x) > 1 else 1.0
    ax.set(xlim=(x.min() - 0.6 * gap, x.max() + 0.6 * gap), ylim=_limits(rows))

    width, drawn = gap * min(0.3, 0.7 / len(frames)), []
    for series, frame in enumerate(frames):
        dodge = (series - (len(frames) - 1) / 2) * width
        drawn.append(frame.merge(places.assign(x=x + dodge), on=keys).assign(series=series))
        _draw(ax, drawn[-1], series, width)
    _mark_outliers(ax, pd.concat(drawn))

    handles = _handles(list(pictures), rows, level)
    ax.axhline(0, **_GUIDE)
    if bases:
        (handles["base"],) = ax.plot(bases, np.zeros(len(bases)), label="base period", **_BASE)
    if in_event_time and x.min() < 0 <= x.max():
        handles["start"] = ax.axvline(-gap / 2, linestyle=":", label="exposure begins", **_GUIDE)
    ax.set(xlabel=_x_label(first), ylabel=_y_label(list(pictures.values())))
    return ax, handles


def _x_label(picture: Picture) -> str:
    time = style.text(picture.specification.time)
    if len(picture.keys) > 1:
        return f"{time}, within each cohort"
    (key,) = picture.keys
    return {"event_time": "event time (exposure begins at 0)", "time": time}.get(key, key)


def _y_label(pictures: list[Picture]) -> str:
    axes = {each.axis or wording.axis(each.specification, each.of) for each in pictures}
    first = pictures[0]
    label = axes.pop() if len(axes) == 1 else wording.quantity(first.specification, first.of)
    return textwrap.fill(style.text(label), 42)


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
    low, high = low.fillna(rows["ci_low"]), high.fillna(rows["ci_high"])
    low, high = low.fillna(rows["estimate"]), high.fillna(rows["estimate"])
    width = high - low
    typical = width[width > 0].quantile(0.5, interpolation="lower")
    ordinary = ~(width > _WILD * typical)
    bottom, top = min(low[ordinary].min(), 0.0), max(high[ordinary].max(), 0.0)
    span = (top - bottom) or 1.0
    return bottom - 0.08 * span, top + 0.12 * span


def _draw(ax: Axes, rows: pd.DataFrame, series: int, width: float) -> None:
    look = style.series(series)
    if "band_low" in rows:
        height = rows["band_high"] - rows["band_low"]
        shade = {"color": look["color"], "alpha": 0.22, "linewidth": 0}
        ax.bar(rows["x"], height, 0.9 * width, rows["band_low"], **shade)
    ax.vlines(rows["x"], rows["ci_low"], rows["ci_high"], color=look["color"], linewidth=1.3)
    for scaled, some in rows.groupby("scaled"):
        fill: dict[str, Any] = {"markerfacecolor": "0.85"} if scaled else {}
        ax.plot(some["x"], some["estimate"], linestyle="none", **look | fill)


def _mark_outliers(ax: Axes, rows: pd.DataFrame) -> None:
    """An arrow at the edge for each estimate beyond it, with its value where there is room."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    points = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 72
    room = _LABEL_ROOM / points * (right - left)
    edge = ax.get_xaxis_transform()
    for above, beyond in ((True, rows["estimate"] > top), (False, rows["estimate"] < bottom)):
        labelled_at, y = -np.inf, 0.93 if above else 0.02
        for row in rows[beyond].sort_values("x").itertuples():
            colour = style.series(row.series)["color"]
            ax.plot(row.x, y, "^" if above else "v", color=colour, markersize=5, transform=edge)
            if row.x - labelled_at < room:
                continue
            labelled_at = row.x
            ax.annotate(
                f"{row.estimate:.3g}",
                (row.x, y),
                xycoords=edge,
                xytext=(0, -6 if above else 6),
                textcoords="offset points",
                rotation=90,
                ha="center",
                va="top" if above else "bottom",
                fontsize="x-small",
                bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
            )
