"""The benchmark's sections that time jidid beside another package."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from benchmark_tools import Bench, Worker, agree
from benchmark_worker import REPLICATIONS
from speed_page import PEERS, PROCESS, Row, seconds
from workloads import (
    EVERY_MOVE,
    Columns,
    complete_units,
    four_cohorts,
    register_columns,
    shuffled_with_gaps,
    staggered_columns,
    survey_columns,
    tax_columns,
    with_dummies,
    without,
)

MILLION = partial(staggered_columns, 1_000_000)


@dataclass(frozen=True)
class Workload:
    title: str
    draw: Callable[[], Columns] = MILLION
    options: dict[str, Any] = field(default_factory=dict)
    panel: bool = True
    bands: bool = False
    real: bool = False  # jidid gets text, weights and clusters; the peer, dummies and whole units


WORKLOADS = {
    "survey": Workload("Survey: 2,000,000 rows", survey_columns, panel=False, real=True),
    "register": Workload("Register: 300,000 units x 12 years", register_columns, real=True),
    "never": Workload("Clean panel: 1,000,000 units"),
    "notyet": Workload("Clean panel, not-yet-exposed controls", options={"control": "notyet"}),
    "bands": Workload("Clean panel, with event study and 1,000-draw bands", bands=True),
    "cross": Workload(
        "Cross-sections, 1,100,000 rows, 4 cohorts, 9 periods, 4 covariates",
        lambda: without(four_cohorts(1_100_000, panel=False), "state", "w"),
        panel=False,
    ),
    "wide": Workload(
        "50,000 units x 30 periods, 20 covariates", partial(staggered_columns, 50_000, 30, 20)
    ),
    "dml": Workload("`dml`, 100,000 units", partial(staggered_columns, 100_000), {"method": "dml"}),
    "small": Workload(
        "3,000 units x 15 periods, 4 covariates", partial(staggered_columns, 3_000, 15, 4)
    ),
}


def fit(name: str, bench: Bench) -> Iterator[Row]:
    work = WORKLOADS[name]
    columns = work.draw()
    spec = {"panel": work.panel, "options": work.options, "bands": work.bands}
    spec["event_study"] = work.bands
    plain = with_dummies(complete_units(columns)) if work.real else columns
    with (
        bench.worker("jidid", columns, **spec, real=work.real) as ours,
        bench.worker("idid", plain, **spec) as peer,
    ):
        replies = ours.ask(), peer.ask()
        # idid's cross-section dr is a different estimator.
        if work.real or not work.panel:
            check = "run" if work.panel else "ipw"
            replies = ours.ask(f"{check} as the peer"), peer.ask(f"{check} as the peer")
        # The two draw different folds, which moves dml by a fraction of a standard error.
        agree(*replies, 0.02 if name == "dml" else 1e-6)
        bench.take_turns([ours], peer)
        yield _row(work.title, "idid", ours, peer)
        if name == "never":
            with bench.worker("jidid", shuffled_with_gaps(columns)) as gappy:
                gappy.ask()
                bench.take_turns([gappy])
                yield _row("Clean panel, shuffled, 5% of rows missing", "idid", gappy, peer)


def moves(bench: Bench) -> Iterator[Row]:
    columns = tax_columns(100_000)
    with (
        bench.worker("jidid", columns, options=EVERY_MOVE, task="pooled", frame="pandas") as ours,
        bench.worker("did-multiplegt-stat", columns, frame="pandas") as peer,
    ):
        agree(ours.ask(), peer.ask(), 1e-3)  # their propensity models differ
        bench.take_turns([ours], peer)
    yield _row("Every move of a tax, 100,000 units", "did-multiplegt-stat", ours, peer)


def plain(bench: Bench) -> Iterator[Row]:
    columns = MILLION()
    # diff-diff always estimates the cells before exposure too.
    options = {"treatment": None, "treatment_model": "linear"}
    options |= {"placebo": True, "base_period": "varying"}
    with (
        bench.worker("jidid", columns, options=options, frame="pandas") as ours,
        bench.worker("diff-diff", columns, frame="pandas") as peer,
    ):
        estimates = [each for each in ours.ask()["estimates"] if not np.isnan(each)]
        agree({"estimates": estimates}, peer.ask(), 1e-6)
        bench.take_turns([ours], peer)
    yield _row("Plain DiD, 1,000,000 units, 81 cells", "diff-diff", ours, peer)


def monte_carlo(bench: Bench) -> Iterator[Row]:
    for shape, drawn in product(((5_000, 2, 2), (10_000, 5, 1)), (False, True)):
        columns, spec = staggered_columns(*shape), {"shape": shape, "drawn": drawn}
        with (
            bench.worker("jidid", columns, **spec, task="replications") as ours,
            bench.worker("idid", columns, **spec, task="replications") as peer,
        ):
            agree(ours.ask(), peer.ask(), 1e-5)
            for worker in (ours, peer, ours, ours):
                worker.ask()
        drawing = "left out" if drawn else "included"
        title = f"{REPLICATIONS} replications of {shape[0]:,} x {shape[1]}, drawing {drawing}"
        yield _row(title, "idid", ours, peer)


def sensitivity(bench: Bench) -> Iterator[Row]:
    columns = staggered_columns(20_000, 8)
    columns = {name: values[np.isin(columns["E"], (0, 7))] for name, values in columns.items()}
    with bench.worker("jidid", columns) as ours:
        study = np.reshape(ours.ask("event study")["estimates"], (8, 7))
    inputs = {f"v{at}": values for at, values in enumerate(study)}
    for name in ("relative", "smoothness"):
        with (
            bench.worker("jidid", columns, task=f"{name} level") as ours,
            bench.worker("moderndid", inputs, task=f"{name} level") as peer,
        ):
            agree(ours.ask(), peer.ask(), 0.01)  # its ends lie on a grid
            for worker in (ours, peer, ours, ours):
                worker.ask()
        yield _row(f"Five {name} bounds, five leads", "moderndid", ours, peer)


def process(bench: Bench) -> Iterator[Row]:
    columns = staggered_columns(3_000, 15, 4)
    for task, title in (("run", "One study"), ("specifications", "Eight specifications")):
        times = []
        for _ in range(bench.rounds + 2):
            cache, replies = tempfile.mkdtemp(dir=bench.folder), []
            for tool in ("jidid", "jidid", "idid"):
                with bench.worker(tool, columns, event_study=True, cache=cache) as worker:
                    replies.append(worker.ask(task))
            agree(*replies[1:], 1e-6)
            times.append([reply["since import"] for reply in replies])
        *ours, peer = np.median(times, axis=0)
        ratios = (f"{seconds(each)} ({peer / each:.2f}x)" for each in ours)
        yield Row(PROCESS, (title,), (seconds(peer), *ratios))


def _row(title: str, peer_name: str, ours: Worker, peer: Worker) -> Row:
    warm = seconds(ours.warm), seconds(peer.warm), f"**{peer.warm / ours.warm:.1f}x**"
    first = seconds(ours.first), seconds(peer.first), f"{peer.first / ours.first:.1f}x"
    return Row(PEERS, (title, peer_name), (*warm, *first, f"{ours.memory:.2f} GB"))


SECTIONS: dict[str, Callable[[Bench], Iterator[Row]]] = {
    **{name: partial(fit, name) for name in WORKLOADS},
    **{each.__name__: each for each in (moves, plain, monte_carlo, sensitivity, process)},
}
