"""One-sided compliance: the LATT against the Bloom identity, and DiD on the treatment cohorts."""

from functools import partial

import pandas as pd
from experiments import boxes, call, covers, experiment, grid, print_table, save, with_error

from jidid import Fit, simulate

SIMULATOR = partial(simulate.one_sided, 10_000, truth=True)


def oracle(seed: int) -> pd.DataFrame:
    """The right side of the identity, from the potential outcomes: ATT(g, t, e) and its weight."""
    data = SIMULATOR(seed=seed).query("treatment == 1")
    effect = data["outcome_treated"] - data["outcome_untreated"]
    att = effect.groupby([data["cohort"], data["time"], data["first_treated"]]).agg(
        ["mean", "size"]
    )
    weight = att["size"] / att["size"].groupby(["cohort", "time"]).transform("sum")
    return (weight * att["mean"]).groupby(["cohort", "time"]).sum().rename("oracle").reset_index()


def cells_and_weights(fit: Fit) -> pd.DataFrame:
    weights = fit.bloom().weights.query("cohort == 2 and time == 4")
    return pd.concat([fit.to_frame(), weights])


def main() -> None:
    with experiment(__doc__, 3, 1_499) as settings:
        run = partial(simulate.monte_carlo, SIMULATOR, replications=settings.replications)
        results = run({"latt": call(True, "x")}, summary=cells_and_weights)
        plain = run({"did": call(True, "x", cohort="first_treated", treatment=None)})
        oracles = pd.concat(oracle(r).assign(replication=r) for r in range(settings.replications))
        cells = results.dropna(subset="estimate").merge(oracles)

        lines, latt, did = [], cells.groupby(["cohort", "time"]), plain.groupby(["cohort", "time"])
        for (cohort, time), rows in latt:
            own, att = did.get_group((cohort, time)), (time - cohort + 1) / 2
            lines.append(
                {
                    "Cell": f"({cohort}, {time})",
                    "LATT": with_error(rows["estimate"]),
                    "Oracle": with_error(rows["oracle"]),
                    "Coverage": with_error(covers(rows, rows["oracle"].mean())),
                    "True ATT(g, t)": att,
                    "Plain DiD": with_error(own["estimate"]),
                    "Its coverage": with_error(covers(own, att)),
                }
            )
        print_table("For plain DiD the cohort is the first treated period g.", lines)
        weights = results.groupby("treatment_cohort")["weight"].apply(with_error, digits=4)
        print(f"The weights of LATT(2, 4) on g = 2, 3, 4: {', '.join(weights)}.\n")

        figure, (axes,) = grid(1, 2)
        truths = latt["oracle"].mean(), [line["True ATT(g, t)"] for line in lines]
        titles = (
            "LATT(e, t), and the Bloom oracle",
            "DiD on treatment cohorts, and the true ATT(g, t)",
        )
        for ax, grouped, truth, title in zip(axes, (latt, did), truths, titles, strict=True):
            boxes(ax, {f"{e},{t}": own["estimate"] for (e, t), own in grouped}, truth, title)
        save(figure, settings, "experiment-3.png")


if __name__ == "__main__":
    main()
