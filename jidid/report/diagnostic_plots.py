"""The data behind the estimates: cohort means, overlap, balance, and single clusters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_COVARIATES = 25
_MOST_NAMES = 60


class Means(NamedTuple):
    variable: str
    frame: pd.DataFrame  # periods by cohorts
    starts: dict[str, int]  # the position of each cohort's first exposed period


def cohort_means(means: list[Means], axes: Sequence[Axes] | None, *, by_moves: bool) -> list[Axes]:
    panels = style.axes_for(axes, len(means))
    # Two tables may have different cohorts, and one legend serves both.
    order = list(dict.fromkeys(cohort for each in means[::-1] for cohort in each.frame))
    for (name, frame, starts), ax in zip(means, panels, strict=True):
        x = style.positions(ax, frame.index)
        for cohort in frame:
            at = order.index(cohort)
            look = style.series(at)
            look.update(linestyle=style.dashes(at), linewidth=1.1)
            if cohort == "never":
                look = {"color": "black", "linewidth": 2.2}
            ax.plot(x, frame[cohort], label=style.text(cohort.strip("'")), **look)
        for cohort in (each for each in frame if each in starts and each != "never"):
            color = style.series(order.index(cohort))["color"]
            ax.axvline(x[starts[cohort]], color=color, linestyle=":", linewidth=1, zorder=0)
        ax.set(xlabel=style.text(frame.index.name), ylabel=f"mean {style.text(name)}")
    columns = 1 + (len(order) - 1) // 14
    panels[-1].legend(
        title="first move\n(dotted)" if by_moves else "cohort\n(dotted: exposed)",
        title_fontsize="small",
        frameon=False,
        fontsize="small",
        ncols=columns,
        loc="upper left",
        bbox_to_anchor=(1, 1),
    )
    return panels


def overlap(shares: Float[np.ndarray, "2 bins"], cell: str, ax: Axes | None) -> Axes:
    (ax,) = style.axes_for(None if ax is None else [ax], 1)
    edges = np.linspace(0, 1, shares.shape[1] + 1)
    ax.stairs(shares[0], edges, fill=True, color="0.78", label="controls")
    ax.stairs(shares[1], edges, color=style.series(0)["color"], linewidth=1.8, label="exposed")
    ax.set(xlim=(0, 1), xlabel="propensity", ylabel="share of the group")
    ax.set_title(f"cell {style.text(cell)}", loc="right", fontsize="small")
    ax.legend(frameon=False)
    return ax


def balance(table: pd.DataFrame, ax: Axes | None) -> Axes:
    (ax,) = style.axes_for(None if ax is None else [ax], 1)
    worst = (
        table[["before", "after"]].abs().max(axis=1).groupby(table["covariate"], sort=False).max()
    )
    names = worst.sort_values().index[-_MOST_COVARIATES:]
    shown = table[table["covariate"].isin(names)]
    y = names.get_indexer(shown["covariate"])
    ax.axvspan(-0.1, 0.1, color="0.93", linewidth=0, zorder=0)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=1)
    for at, offset, column in ((1, 0.13, "before"), (0, -0.13, "after")):
        look = style.series(at)
        ax.plot(shown[column], y + offset, label=f"{column} weighting", linestyle="none", **look)
    ax.set_yticks(range(len(names)), [style.text(name) for name in names])
    ax.set(ylim=(-0.6, len(names) - 0.4), xlabel="standardised difference, one point for each cell")
    if len(names) < len(worst):
        ax.set_ylabel(f"the {len(names)} least balanced of {len(worst)}")
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return ax


def left_out(
    table: pd.DataFrame, overall: Any, quantity: str, level: float, ax: Axes | None
) -> Axes:
    table = table.dropna(subset="estimate").sort_values("estimate", ignore_index=True)
    (ax,) = style.axes_for(None if ax is None else [ax], 1, np.clip(len(table) * 0.17, 6.4, 10))
    ax.axhline(overall.estimate, color="0.3", linewidth=0.9, label="all clusters")
    if overall.se > 0:
        shade: dict[str, Any] = {"color": "0.92", "linewidth": 0, "zorder": 0}
        ax.axhspan(overall.ci_low, overall.ci_high, label=f"its {100 * level:g}% interval", **shade)
    never = table["cohort"] == "never"
    for at, (name, own) in enumerate({"ever exposed": ~never, "never exposed": never}.items()):
        if own.any():
            ax.plot(table["estimate"][own], linestyle="none", label=name, **style.series(at))
    if len(table) <= _MOST_NAMES:
        ax.set_xticks(table.index, map(style.text, table["cluster"]), rotation=90, size="x-small")
    else:
        ax.set_xticks([])
        for at, side in ((0, "left"), (len(table) - 1, "right")):
            point, name = (at, table["estimate"][at]), style.text(table["cluster"][at])
            ax.annotate(f"  {name}  ", point, ha=side, va="center", fontsize="small")
    ax.set(xlabel="cluster left out", ylabel=style.text(quantity))
    ax.legend(frameon=False, fontsize="small", ncols=4, loc="lower right", bbox_to_anchor=(1, 1))
    return ax
