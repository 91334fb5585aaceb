"""What all plots share. Series differ in marker and line as well as colour, for greyscale."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jidid.errors import InputError
from jidid.report.display import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEIGHT = 3.9  # of a panel, in inches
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


def axes_for(
    given: Sequence[Axes] | None, count: int, width: float = 6.4, height: float = HEIGHT
) -> list[Axes]:
    if given is None:
        import matplotlib.pyplot as plt

        size = (width if count == 1 else HEIGHT * count, height)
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
    first = int(np.abs(x).argmin()) % step if numeric else 0  # so that 0 has a tick
    ax.set_xticks(x[first::step], names[first::step])
    return x


def legend(axes: Sequence[Axes], handles: Sequence[Any]) -> None:
    """One for all panels, above them."""
    figure, look = axes[0].figure, dict[str, Any](frameon=False, fontsize="small", handles=handles)
    if len(axes) > 1 and figure.axes == list(axes) and figure.figure.get_constrained_layout():
        figure.legend(loc="outside upper center", ncols=min(len(handles), 6), **look)
    else:
        columns = 1 if len(axes) > 1 else 3
        axes[0].legend(
            loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, borderaxespad=0.2, **look
        )


def picture(
    rows: dict[str, tuple[Callable[[Any], Any], int]],
    width: float,
    kind: str,
    height: float = HEIGHT,
) -> bytes:
    """A file's contents, made without pyplot. Each row has a title, a plot and its panels.

    A plot with 0 panels takes one axes, and not a list.
    """
    from matplotlib.figure import Figure

    figure, image = Figure(figsize=(width, height * len(rows)), layout="constrained"), io.BytesIO()
    parts = [figure] if len(rows) == 1 else list(np.ravel(figure.subfigures(len(rows))))  # type: ignore[arg-type]
    for part, (title, (draw, panels)) in zip(parts, rows.items(), strict=True):
        axes = part.subplots(1, panels or 1, squeeze=False)[0]
        draw(axes if panels else axes[0])
        if len(rows) > 1:
            part.supylabel(text(title), fontweight="bold")
    figure.savefig(image, format=kind, dpi=192)
    return image.getvalue()
