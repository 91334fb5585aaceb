"""The benchmark's sections that time jidid against itself, before and after one change."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from benchmark_tools import Bench, agree
from beside_peers import WORKLOADS
from speed_page import COSTS, Row, seconds
from workloads import (
    EVERY_MOVE,
    Columns,
    four_cohorts,
    register_columns,
    staggered_columns,
    survey_columns,
    tax_columns,
)


class Work(NamedTuple):
    columns: Columns
    spec: dict[str, Any]

    def but(self, **spec: Any) -> "Work":
        return Work(self.columns, self.spec | spec)


def compare(bench: Bench, title: str, before: Work, after: Work, *, same: bool = False) -> Row:
    """With `same`, the two must give the same estimates."""
    with (
        bench.worker("jidid", before.columns, **before.spec) as old,
        bench.worker("jidid", after.columns, **after.spec) as new,
    ):
        replies = old.ask(), new.ask()
        if same:
            agree(*replies, 1e-8)
        for _ in range(bench.rounds):
            old.ask(), new.ask()
    times = (f"{seconds(each.warm)} ({seconds(each.first)})" for each in (old, new))
    memory = (f"{each.memory:.2f} GB" for each in (old, new))
    return Row(COSTS, (title,), (*times, f"{new.warm / old.warm:.2f}", *memory))


def _survey() -> Work:
    return Work(survey_columns(), {"panel": False, "real": True})


def scaling(bench: Bench) -> Iterator[Row]:
    sizes = [staggered_columns(units) for units in (100_000, 1_000_000)]
    yield compare(bench, "From 100,000 units to 1,000,000", *(Work(each, {}) for each in sizes))
    paired = (Work(c | {"pair": c["id"] // 2}, {"options": {"cluster": "pair"}}) for c in sizes)
    yield compare(bench, "From 100,000 units to 1,000,000, two to a cluster", *paired)


def levels(bench: Bench) -> Iterator[Row]:
    for name, draw in (
        ("survey", partial(survey_columns, 10**6)),
        ("register", partial(register_columns, 88_500)),
    ):
        spec = {"panel": name == "register", "real": True}
        few, many = (Work(draw((count,)), spec) for count in (5, 500))
        yield compare(bench, f"From 5 levels to 500, in 1,000,000 rows of the {name}", few, many)


def few_clusters(bench: Bench) -> Iterator[Row]:
    people = staggered_columns(2_000_000, panel=False)
    people["state"] = 5 * np.maximum(people["E"] - 1, 0) + people["id"] % 5
    units = staggered_columns(1_000_000)
    spared = np.unique(units["id"][units["E"] == 5])[:30]
    units["E"] = np.where((units["E"] == 5) & ~np.isin(units["id"], spared), 0, units["E"])
    for title, columns, panel, options in (
        ("2,000,000 rows in 50 states", people, False, {"cluster": "state"}),
        ("1,000,000 units with 30 in one cohort", units, True, {}),
    ):
        small = Work(columns, {"panel": panel, "options": options})
        usual = small.but(options=options | {"inference": "asymptotic"})
        yield compare(bench, f"Small-sample inference, {title}", usual, small, same=True)


def change(bench: Bench) -> Iterator[Row]:
    register = Work(register_columns(), {"real": True})
    yield compare(bench, "One `change()`, register", register, register.but(task="with a change"))


def absorb(bench: Bench) -> Iterator[Row]:
    survey = _survey()
    survey.columns["district"] = 50 * survey.columns["state"] + survey.columns["id"] % 50
    absorbed = survey.but(options={"absorb": "district"})
    yield compare(bench, "`absorb` with 3,000 groups, survey", survey, absorbed)


def two_samples(bench: Bench) -> Iterator[Row]:
    survey = _survey()
    title = "From two fits to one with `treatment_data`, survey"
    yield compare(bench, title, survey.but(task="two fits"), survey.but(task="two samples"))


def many_moves(bench: Bench) -> Iterator[Row]:
    few, many = (Work(tax_columns(n), {"options": EVERY_MOVE}) for n in (100_000, 1_000_000))
    yield compare(bench, "Every move of a tax, from 100,000 units to 1,000,000", few, many)
    columns = staggered_columns(1_000_000, covariates=1)
    paper = Work(columns, {"options": {"treatment_model": "linear"}})
    yield compare(bench, "From the paper's design to every move, 1,000,000 units", paper, many)


def outcomes(bench: Bench) -> Iterator[Row]:
    for name in ("never", "survey", "register"):
        work, rng = WORKLOADS[name], np.random.default_rng(0)
        columns = work.draw()
        for at in range(4):
            columns[f"Y{at}"] = columns["Y"] + rng.standard_normal(len(columns["Y"]))
        apart = Work(columns, {"panel": work.panel, "real": work.real, "task": "outcomes apart"})
        title = f"From five fits to one with five outcomes. {work.title}"
        yield compare(bench, title, apart, apart.but(task="outcomes together"), same=True)


def draws(bench: Bench) -> Iterator[Row]:
    in_states = {"cluster": "state"}
    for title, size, panel, options in (
        ("8,000 units", 8_000, True, {}),
        ("120,000 units", 120_000, True, {}),
        ("120,000 units in 60 states", 120_000, True, in_states),
        ("300,000 weighted rows in 60 states", 300_000, False, in_states | {"weights": "w"}),
    ):
        columns = four_cohorts(size, panel=panel)
        for model in ("linear", "logit"):
            fit = Work(columns, {"panel": panel, "options": options | {"treatment_model": model}})
            named = f"{title}, {model} treatment"
            drawn = fit.but(task="bootstrap")
            yield compare(
                bench, f"From a fit to 256 bootstrap draws, {named}", fit, drawn, same=True
            )
    fit = Work(four_cohorts(120_000), {"options": in_states | {"treatment_model": "linear"}})
    title = "From a fit to leaving out each of 60 states, 120,000 units, linear treatment"
    yield compare(bench, title, fit, fit.but(task="leave one out"))
    fit = Work(four_cohorts(800_000), {})
    title = "From a fit to 1,000 Mammen draws, 800,000 units"
    yield compare(bench, title, fit, fit.but(task="mammen"), same=True)


def quantiles(bench: Bench) -> Iterator[Row]:
    fit = Work(staggered_columns(100_000, 8), {})
    title = "From a fit to nine quantiles, 100,000 units x 8 periods"
    yield compare(bench, title, fit, fit.but(task="quantiles"))


def many_cells(bench: Bench) -> Iterator[Row]:
    for inference in ("auto", "asymptotic"):
        spec = {"task": "summary", "options": {"placebo": True, "inference": inference}}
        few, many = (
            Work(staggered_columns(20_000, months, 4, cohorts=cohorts), spec)
            for months, cohorts in ((30, 12), (95, 44))
        )
        title = f"A fit and its summary, from 348 cells to 4,136, inference {inference}"
        yield compare(bench, title, few, many)


SECTIONS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    each.__name__: each
    for each in (
        scaling,
        levels,
        few_clusters,
        change,
        absorb,
        two_samples,
        many_moves,
        outcomes,
        draws,
        quantiles,
        many_cells,
    )
}
