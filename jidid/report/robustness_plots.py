"""Sets under bounded trends, and the comparisons inside two-way fixed effects."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jidid.errors import counted
from jidid.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def sets(
    frame: pd.DataFrame, estimate: float, breakdown: float, labels: tuple[str, str], ax: Axes | None
) -> Axes:
    (ax,) = style.axes_for(None if ax is None else [ax], 1)
    ends = np.r_[0.0, estimate, frame["low"], frame["high"]]
    ends, colour = ends[np.isfinite(ends)], style.series(0)["color"]
    margin = 0.15 * (np.ptp(ends) or 1.0)
    bottom, top = ends.min() - margin, ends.max() + margin
    for bound, shape, low, high in frame.itertuples(index=False):
        for piece in [(-np.inf, low), (high, np.inf)] if shape == "rays" else [(low, high)]:
            drawn = np.clip(piece, bottom, top)
            ax.plot([bound] * 2, drawn, color=colour, linewidth=2, solid_capstyle="butt")
            for end, y, arrow in zip(piece, drawn, "v^", strict=True):
                ax.plot(
                    bound,
                    y,
                    arrow if np.isinf(end) else "_",
                    color=colour,
                    markersize=8,
                    markeredgewidth=1.5,
                )
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=0)
    handles = [
        ax.axhline(estimate, color="0.3", linewidth=0.9, linestyle="--", label="estimate", zorder=0)
    ]
    if 0 < breakdown <= frame["bound"].max():
        look = {"color": style.series(1)["color"], "label": f"breakdown: {breakdown:.3g}"}
        handles.append(ax.axvline(breakdown, linestyle=":", **look))
    if len(frame) <= 9:
        ax.set_xticks(frame["bound"], [f"{bound:g}" for bound in frame["bound"]])
    ax.margins(x=0.1)
    ax.set(xlabel=labels[0], ylabel=textwrap.fill(style.text(labels[1]), 36))
    style.legend([ax], handles)
    return ax


def two_way(
    estimates: pd.DataFrame, comparisons: pd.DataFrame | None, quantity: str, ax: Axes | None
) -> Axes:
    (ax,) = style.axes_for(None if ax is None else [ax], 1)
    ax.set_ylabel(textwrap.fill(style.text(quantity), 42))
    ax.axhline(0, color="0.75", linewidth=0.8, zorder=0)
    if comparisons is None:
        look = style.series(0)
        ax.vlines([0, 1], estimates["ci_low"], estimates["ci_high"], color=look["color"])
        ax.plot([0, 1], estimates["estimate"], linestyle="none", **look)
        ax.set(xlim=(-0.6, 1.6), xticks=[0, 1], xticklabels=estimates.index)
        return ax
    handles = []
    for at, (kind, own) in enumerate(comparisons.groupby("kind")):
        handles += ax.plot(
            own["weight"],
            own["estimate"],
            linestyle="none",
            label=f"against {kind}",
            **style.series(at),
        )
    for dashes, (name, value) in zip(("-", "--"), estimates["estimate"].items(), strict=True):
        handles.append(ax.axhline(value, color="0.25", linewidth=1, linestyle=dashes, label=name))
    if (comparisons["weight"] < 0).any():
        ax.axvline(0, color="0.75", linewidth=0.8, zorder=0)
    # A comparison with next to no first stage has no weight and a wild estimate.
    heavy = comparisons["estimate"][comparisons["weight"].abs() >= 0.1 / len(comparisons)]
    ends = np.r_[0, heavy, estimates["estimate"].dropna()]
    limits = ends.min() - 0.15 * (np.ptp(ends) or 1), ends.max() + 0.15 * (np.ptp(ends) or 1)
    beyond = int((~comparisons["estimate"].dropna().between(*limits)).sum())
    ax.set(
        ylim=limits,
        xlabel="weight" + f" ({counted(beyond, 'light comparison')} off the scale)" * bool(beyond),
    )
    style.legend([ax], handles)
    return ax
