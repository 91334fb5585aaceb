"""What all plots share. Series differ in marker and line as well as colour, for greyscale."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.report.tables import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = ("#1b3a5c", "#d55e00", "#009e73", "#8c5aa8", "#56b4e9", "#7a5c00", "#cc79a7")
_MARKERS = "osD^vPX<>*"
_DASHES = ("-", "--", "-.", ":")


def series(position: int) -> dict[str, Any]:
    colour = _COLOURS[position % len(_COLOURS)]
    return {
        "color": colour,
        "marker": _MARKERS[position % len(_MARKERS)],
        "markerfacecolor": "white" if position % 2 else colour,
        "markersize": 5,
    }


def dashes(position: int) -> str:
    return _DASHES[position % len(_DASHES)]


def text(value: Any) -> str:
    """A user's label, which matplotlib must neither set as mathematics nor hide from a legend."""
    shown = label(value).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def axes_for(given: Sequence[Axes] | None, count: int, width: float = 6.4) -> list[Axes]:
    if given is None:
        import matplotlib.pyplot as plt

        size = (width if count == 1 else 3.9 * count, 3.9)
        given = plt.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]
    axes = list(np.ravel(np.array(given, object)))
    if len(axes) != count:
        raise InputError(f"This plot has {count} panels, and was given {len(axes)} axes.")
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def positions(ax: Axes, labels: pd.Index) -> np.ndarray:
    """Where distinct labels go on the x axis, with their ticks. Numbers keep their spacing."""
    numeric = pd.api.types.is_numeric_dtype(labels)
    x = labels.to_numpy(float) if numeric else np.arange(len(labels), dtype=float)
    names = [text(each) for each in labels]
    room = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi * 9
    step = max(1, int(np.ceil(len(x) * (1 + max(map(len, names))) / room)))
    ax.set_xticks(x[::step], names[::step])
    return x
