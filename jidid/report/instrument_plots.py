"""The instrument itself: a map of its paths, and changes against its dose."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMES = 60  # on the axis of units


class PathMap(NamedTuple):
    values: pd.DataFrame  # units by periods; NaN where the instrument is not known
    moves: Float[np.ndarray, "units periods"]  # 1 for a move up, -1 for one down
    units: int  # all of them, of which these may be a sample
    instrument: Any


class Bins(NamedTuple):
    variable: str
    dose: Float[np.ndarray, " bins"]
    change: Float[np.ndarray, " bins"]
    slope: float


def path_map(paths: PathMap, ax: Axes | None) -> Axes:
    """Shades show the instrument's level, and a mark shows each move."""
    from matplotlib.colors import LinearSegmentedColormap

    table, moves = paths.values, paths.moves
    named = len(table) <= _MOST_NAMES
    (ax,) = style.axes_for(None if ax is None else [ax], 1, 8.0, map_height(len(table)))
    shades = LinearSegmentedColormap.from_list("levels", ["#eef1f5", "#6f86a0"])
    image = ax.imshow(table.to_numpy(), cmap=shades, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=style.text(paths.instrument), fraction=0.04, pad=0.02)
    size = float(np.clip(min(330 / len(table), 330 / table.shape[1]), 2.5, 7))
    for sign, name, marker, colour in (
        (1, "moves up", "^", "#d55e00"),
        (-1, "moves down", "v", "black"),
    ):
        unit, period = np.nonzero(moves == sign)
        if not len(unit):
            continue
        if named:
            look: dict[str, Any] = {"marker": marker, "markersize": size, "markeredgewidth": 0}
            ax.plot(period, unit, linestyle="none", color=colour, label=name, **look)
        else:
            ax.vlines(period - 0.5, unit - 0.5, unit + 0.5, colour, linewidth=3, label=name)
    style.positions(ax, pd.Index(list(map(style.text, table.columns))))
    label = style.text(table.index.name)
    if named:
        ax.set_yticks(
            range(len(table)), map(style.text, table.index), size="small" if len(table) < 20 else 6
        )
    else:
        ax.set_yticks([])
        shown = (
            f"{len(table):,} of {paths.units:,}"
            if len(table) < paths.units
            else f"all {len(table):,}"
        )
        label = f"{label} ({shown}), in the order of their first moves"
    ax.set(xlabel=style.text(table.columns.name), ylabel=label)
    if table.isna().any(axis=None):
        ax.set_title("white: not known", loc="right", fontsize="small")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return ax


def map_height(units: int) -> float:
    """In inches: room for a name on each line."""
    return float(np.clip(1.5 + 0.1 * units, 2.6, 7.0))


def dose_bins(panels: list[Bins], axes: Sequence[Axes] | None) -> list[Axes]:
    found = style.axes_for(axes, len(panels))
    for bins, ax in zip(panels, found, strict=True):
        ends = np.array([bins.dose.min(), bins.dose.max()])
        ax.axhline(0, color="0.8", linewidth=0.8, zorder=0)
        ax.plot(
            ends, bins.slope * ends, color=style.series(1)["color"], label=f"slope {bins.slope:.3g}"
        )
        ax.plot(bins.dose, bins.change, linestyle="none", label="mean of a bin", **style.series(0))
        ax.set(
            xlabel="dose, less its mean given the covariates",
            ylabel=f"change in {style.text(bins.variable)},\nless its mean given the covariates",
        )
        ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
    return found
