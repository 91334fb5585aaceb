"""Staggered exposure: cells, the event study and a group difference, under both control groups."""

from functools import partial
from itertools import product
from typing import Any

import pandas as pd
from experiments import (
    DESIGNS,
    boxes,
    call,
    covers,
    experiment,
    grid,
    number,
    print_table,
    save,
    with_error,
)

from jidid import Fit, Fits, simulate

HORIZON = (0, 2)


def cells_and_event_study(fit: Fit) -> pd.DataFrame:
    return pd.concat([fit.to_frame(), fit.aggregate(window=HORIZON).bands(2_000)])


def group_difference(fits: Fits) -> pd.DataFrame:
    return fits.difference(0, 1).aggregate(window=HORIZON).bands(2_000)


def event_lines(setting: dict[str, str], rows: pd.DataFrame, truth: float) -> dict[str, Any]:
    by_event = rows.groupby("event_time")
    pointwise, band = covers(rows, truth), covers(rows, truth, "band")
    return setting | {
        "Mean bias at 0, 1, 2": ", ".join(
            with_error(own["estimate"] - truth) for _, own in by_event
        ),
        "Pointwise coverage": ", ".join(map(number, pointwise.groupby(rows["event_time"]).mean())),
        "All three intervals": with_error(pointwise.groupby(rows["replication"]).all()),
        "Band": with_error(band.groupby(rows["replication"]).all()),
    }


def main() -> None:
    with experiment(__doc__, 2, 1_499) as settings:
        figure, axes = grid(4, 3, 12)
        run = partial(simulate.monte_carlo, replications=settings.replications)
        cell_lines, study_lines, difference_lines = [], [], []
        for row, (design, control) in enumerate(product(DESIGNS, ("never", "notyet"))):
            panel, setting = DESIGNS[design], {"Design": design, "Controls": control}
            world = partial(simulate.staggered, panel=panel, never_exposed=control == "never")
            options = call(panel, "x", control=control)
            results = run(partial(world, 10_000), {"dr": options}, summary=cells_and_event_study)
            cells, study = results.dropna(subset="cohort"), results.dropna(subset="event_time")
            grouped = partial(world, 20_000, group=True)
            gaps = run(grouped, {"dr": options | {"by": "group"}}, summary=group_difference)

            by_cell = cells.assign(covered=covers(cells, 1)).groupby(["cohort", "time"])
            spans = {
                "Median bias": by_cell["estimate"].median() - 1,
                "Median se": by_cell["se"].median(),
                "Median F": by_cell.apply(
                    lambda c: ((c.first_stage / c.first_stage_se) ** 2).median()
                ),
                "Coverage": by_cell["covered"].mean(),
            }
            cell_lines.append(
                setting | {k: f"{v.min():z.3g} to {v.max():z.3g}" for k, v in spans.items()}
            )
            study_lines.append(event_lines(setting, study, 1.0))
            difference_lines.append(event_lines(setting, gaps, 0.5))

            samples = {f"{e:.0f},{t:.0f}": own["estimate"] for (e, t), own in by_cell}
            boxes(axes[row, 0], samples, 1.0, f"{design}, {control}: cells")
            for ax, rows, truth, title in zip(
                axes[row, 1:],
                (study, gaps),
                (1, 0.5),
                ("event study", "group difference"),
                strict=True,
            ):
                boxes(
                    ax,
                    {f"{e:.0f}": own["estimate"] for e, own in rows.groupby("event_time")},
                    truth,
                    title,
                )
        print_table("**Cells**, from the lowest to the highest.", cell_lines)
        print_table("**Event study.**", study_lines)
        print_table("**Group difference**, n = 20,000. The truth is 0.5.", difference_lines)
        save(figure, settings, "experiment-2.png")


if __name__ == "__main__":
    main()
