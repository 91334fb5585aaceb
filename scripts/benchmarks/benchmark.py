"""Time jidid beside its peers, on the same tables and models, in one run.

    env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE \\
        python scripts/benchmarks/benchmark.py [SECTION ...]

Each tool runs in a fresh process, so a first call includes compiling, with no cache. The tools take
turns, and a warm time is the median of the later calls. No time is reported unless the estimates
agree.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_tools import PEERS, Worker, peer_environment
from benchmark_worker import REPLICATIONS
from workloads import (
    Columns,
    complete_units,
    register_columns,
    shuffled_with_gaps,
    staggered_columns,
    survey_columns,
    with_dummies,
)

MILLION = partial(staggered_columns, 1_000_000)


@dataclass(frozen=True)
class Workload:
    title: str
    target: float
    draw: Callable[[], Columns] = MILLION
    options: dict[str, Any] = field(default_factory=dict)
    panel: bool = True
    bands: bool = False
    real: bool = False  # jidid gets text, weights and clusters; the peer, dummies and whole units


WORKLOADS = {
    "survey": Workload("Survey", 12, survey_columns, panel=False, real=True),
    "register": Workload("Register", 7, register_columns, real=True),
    "never": Workload("Clean panel: 1,000,000 units", 20),
    "notyet": Workload("The same, not-yet-exposed controls", 17, options={"control": "notyet"}),
    "bands": Workload("The same, with event study and 1,000-draw bands", 40, bands=True),
    "cross": Workload(
        "Cross-sections, 1,000,000 rows",
        13,
        partial(MILLION, panel=False),
        panel=False,
    ),
    "wide": Workload(
        "50,000 units x 30 periods, 20 covariates", 10, partial(staggered_columns, 50_000, 30, 20)
    ),
    "dml": Workload(
        "`dml`, 100,000 units", 10, partial(staggered_columns, 100_000), {"method": "dml"}
    ),
    "small": Workload(
        "3,000 units x 15 periods, 4 covariates", 6, partial(staggered_columns, 3_000, 15, 4)
    ),
}


@dataclass
class Bench:
    peer_python: str
    device: str | None
    rounds: int
    folder: Path

    @contextmanager
    def worker(self, tool: str, columns: Columns, **spec: Any) -> Iterator[Worker]:
        table = self.folder / f"{id(columns)}.npz"
        mine = not table.exists()
        if mine:
            np.savez(table, **columns)
        usual = {"panel": True, "options": {}, "event_study": False, "bands": False}
        usual |= {"real": False, "cache": None}
        spec = usual | {"device": self.device, "frame": "polars"} | spec
        worker = Worker(sys.executable if tool == "jidid" else self.peer_python, tool, table, spec)
        try:
            yield worker
        finally:
            worker.process.communicate()
            if mine:
                table.unlink()

    def take_turns(self, ours: list[Worker], peer: Worker | None = None) -> None:
        for _ in range(self.rounds):
            for worker in [*ours, *ours, *filter(None, [peer])]:
                worker.ask()

    def ratio(self, name: str) -> None:
        work = WORKLOADS[name]
        columns = work.draw()
        spec = {"panel": work.panel, "options": work.options, "bands": work.bands}
        spec["event_study"] = work.bands
        plain = with_dummies(complete_units(columns)) if work.real else columns
        with (
            self.worker("jidid", columns, **spec, real=work.real) as ours,
            self.worker("idid", plain, **spec) as peer,
        ):
            replies = ours.ask(), peer.ask()
            # idid's cross-section dr is a different estimator.
            if work.real or not work.panel:
                check = "run" if work.panel else "ipw"
                replies = ours.ask(f"{check} as the peer"), peer.ask(f"{check} as the peer")
            # The two draw different folds, which moves dml by a fraction of a standard error.
            agree(*replies, 0.02 if name == "dml" else 1e-6)
            self.take_turns([ours], peer)
            row(work.title, work.target, ours, peer)
            if name == "never":
                with self.worker("jidid", shuffled_with_gaps(columns)) as gappy:
                    gappy.ask()
                    self.take_turns([gappy])
                    row("The same, shuffled, 5% of rows missing", 5, gappy, peer)

    def process(self) -> None:
        columns = staggered_columns(3_000, 15, 4)
        for task in ("specifications", "run"):
            seconds = []
            for _ in range(self.rounds + 2):
                cache, replies = tempfile.mkdtemp(dir=self.folder), []
                for tool in ("jidid", "jidid", "idid"):
                    with self.worker(tool, columns, event_study=True, cache=cache) as worker:
                        replies.append(worker.ask(task))
                agree(*replies[1:], 1e-6)
                seconds.append([reply["since import"] for reply in replies])
            empty, filled, peer = np.median(seconds, axis=0)
            print(
                f"{'One study' if task == 'run' else 'Eight specifications'} on 3,000 units, from "
                f"import on: idid {peer:.2f} s; cache empty {empty:.2f} s ({peer / empty:.2f}x), "
                f"filled {filled:.2f} s ({peer / filled:.2f}x)"
            )

    def _warm(self, columns: Columns, **spec: Any) -> float:
        with self.worker("jidid", columns, **spec) as ours:
            ours.ask()
            self.take_turns([ours])
        return ours.warm

    def levels(self) -> None:
        for panel, draw in (
            (False, partial(survey_columns, 10**6)),
            (True, partial(register_columns, 88_500)),
        ):
            few, many = (self._warm(draw((n,)), panel=panel, real=True) for n in (5, 500))
            print(
                f"1,000,000 rows of a {'register' if panel else 'survey'}: {few:.2f} s with 5 "
                f"levels, {many:.2f} s with 500 ({many / few:.1f}x)"
            )

    def change(self) -> None:
        columns = register_columns()
        with self.worker("jidid", columns, real=True) as ours:
            first = [ours.ask(task)["seconds"] for task in ("run", "with a change")]
            turns = [
                [ours.ask(task)["seconds"] for task in ("run", "with a change")]
                for _ in range(2 * self.rounds)
            ]
        without, warm = np.median(turns, axis=0)
        print(
            f"Register: {without:.2f} s ({first[0]:.2f} s first), and with one change() {warm:.2f} "
            f"s ({first[1]:.2f} s first): {warm / without:.2f}x, against a target of at most 1.3x"
        )

    def scaling(self) -> None:
        for clustered in (False, True):
            found = []
            for units in (100_000, 1_000_000):
                columns = staggered_columns(units)
                columns |= {"c": columns["id"] // 2} if clustered else {}
                with self.worker(
                    "jidid", columns, options={"cluster": "c"} if clustered else {}
                ) as ours:
                    reply = ours.ask()
                    self.take_turns([ours, ours])
                found.append(ours.warm)
            print(
                f"{'Units / 2 clusters' if clustered else 'No clusters'}: {found[0]:.3f} s at "
                f"100,000 units, {found[1]:.2f} s at 1,000,000 ({found[1] / found[0]:.1f}x); peak "
                f"{reply['peak']:.2f} GB above a table of {reply['table']:.2f} GB, imports included"
            )

    def few_clusters(self) -> None:
        people = staggered_columns(2_000_000, panel=False)
        people["c"] = 5 * np.maximum(people["E"] - 1, 0) + people["id"] % 5
        units = staggered_columns(1_000_000)
        spared = np.unique(units["id"][units["E"] == 5])[:30]
        units["E"] = np.where((units["E"] == 5) & ~np.isin(units["id"], spared), 0, units["E"])
        for title, columns, panel, options in (
            ("2,000,000 rows in 50 states", people, False, {"cluster": "c"}),
            ("1,000,000 units, 30 in one cohort", units, True, {}),
        ):
            plain = options | {"inference": "asymptotic"}
            with (
                self.worker("jidid", columns, panel=panel, options=options) as small,
                self.worker("jidid", columns, panel=panel, options=plain) as usual,
            ):
                agree(small.ask(), usual.ask(), 1e-9)
                self.take_turns([small, usual])
            print(
                f"{title}: small-sample {small.warm:.2f} s ({small.first:.2f} s first), asymptotic "
                f"{usual.warm:.2f} s ({usual.first:.2f} s first): {small.warm / usual.warm:.2f}x"
            )

    def bootstrap(self) -> None:
        with self.worker("jidid", staggered_columns(10_000)) as ours:
            ours.ask()
            first, warm, separate = (
                ours.ask(t)["seconds"] for t in ("bootstrap", "bootstrap", "separate_fits")
            )
        print(
            f"999 refitting draws, 10,000 units: {warm:.1f} s ({first:.1f} s first), against "
            f"{separate:.1f} s for 999 warm fits: {warm / separate:.2f} of it"
        )

    def plain(self) -> None:
        columns = staggered_columns(1_000_000)
        # diff-diff always estimates the cells before exposure too.
        options = {
            "treatment": None,
            "treatment_model": "linear",
            "placebo": True,
            "base_period": "varying",
        }
        with (
            self.worker("jidid", columns, options=options, frame="pandas") as ours,
            self.worker("diff-diff", columns, frame="pandas") as peer,
        ):
            reply = ours.ask()
            agree(
                {"estimates": [x for x in reply["estimates"] if not np.isnan(x)]}, peer.ask(), 1e-6
            )
            self.take_turns([ours], peer)
        print(
            f"Plain DiD, 1,000,000 units, 81 cells: jidid {ours.warm:.2f} s ({ours.first:.2f} s "
            f"first), diff-diff {peer.warm:.2f} s ({peer.first:.2f} s first): "
            f"{peer.warm / ours.warm:.1f}x"
        )

    def monte_carlo(self) -> None:
        for shape, drawn in product(((5_000, 2, 2), (10_000, 5, 1)), (False, True)):
            columns = staggered_columns(*shape)
            with (
                self.worker("jidid", columns, shape=shape, drawn=drawn) as ours,
                self.worker("idid", columns, shape=shape, drawn=drawn) as peer,
            ):
                peer.ask()
                first, loop, *later = (w.ask("replications") for w in (ours, peer, *[ours] * 3))
            agree(first, loop, 1e-5)
            first, loop, *later = (1e3 * r["seconds"] / REPLICATIONS for r in (first, loop, *later))
            warm = np.median(later)
            print(
                f"A replication of {shape[0]:,} units x {shape[1]} periods, drawing "
                f"{'left out' if drawn else 'included'}: {warm:.1f} ms ({first:.1f} ms first), "
                f"idid {loop:.0f} ms: {loop / warm:.1f}x"
            )

    def outcomes(self) -> None:
        for name in ("never", "survey", "register"):
            work, rng = WORKLOADS[name], np.random.default_rng(0)
            columns = work.draw()
            columns |= {
                f"Y{at}": columns["Y"] + rng.standard_normal(len(columns["Y"])) for at in range(4)
            }
            with self.worker("jidid", columns, panel=work.panel, real=work.real) as ours:
                replies = [
                    [ours.ask(f"outcomes {how}") for how in ("together", "apart")]
                    for _ in range(self.rounds + 1)
                ]
            agree(*replies[0], 1e-8)
            together, apart = np.median([[r["seconds"] for r in pair] for pair in replies[1:]], 0)
            print(
                f"Five outcomes, {work.title}: {together:.2f} s, against {apart:.2f} s for five "
                f"fits: {together / apart:.2f} of it"
            )

    def sensitivity(self) -> None:
        columns = staggered_columns(20_000, 8)
        columns = {name: values[np.isin(columns["E"], (0, 7))] for name, values in columns.items()}
        with self.worker("jidid", columns) as ours:
            study = np.reshape(ours.ask("event study")["estimates"], (8, 7))
            with self.worker("moderndid", {f"v{at}": own for at, own in enumerate(study)}) as peer:
                for name in ("relative", "smoothness"):
                    first, level, _, latt = (
                        ours.ask(f"{name} {of}") for of in ("level", "level", "LATT", "LATT")
                    )
                    theirs = [peer.ask(f"{name} level") for _ in range(2)]
                    agree(level, theirs[1], 0.01)  # its ends lie on a grid
                    print(
                        f"Five {name} bounds with five leads: a level {level['seconds']:.2f} s "
                        f"({first['seconds']:.2f} s first), a LATT {latt['seconds']:.2f} s; "
                        f"moderndid {theirs[1]['seconds']:.2f} s ({theirs[0]['seconds']:.2f} s "
                        f"first): {theirs[1]['seconds'] / level['seconds']:.1f}x"
                    )

    def limits(self) -> None:
        subprocess.run([sys.executable, Path(__file__).parent / "machine_limits.py"], check=True)


def agree(ours: dict[str, Any], peer: dict[str, Any], tolerance: float) -> None:
    np.testing.assert_allclose(ours["estimates"], peer["estimates"], rtol=0, atol=tolerance)


def row(title: str, target: float, ours: Worker, peer: Worker) -> None:
    warm = f"{ours.warm:.2f} s | {peer.warm:.1f} s | **{peer.warm / ours.warm:.1f}x**"
    first = f"{ours.first:.2f} s | {peer.first:.1f} s | {peer.first / ours.first:.1f}x"
    memory = f"{ours.replies[0]['peak']:.2f} GB"
    print(f"| {title} | {target}x | {warm} | {first} | {memory} |", flush=True)


def main() -> None:
    others = [
        "process",
        "levels",
        "change",
        "scaling",
        "few_clusters",
        "bootstrap",
        "plain",
        "monte_carlo",
        "outcomes",
        "sensitivity",
        "limits",
    ]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join([*WORKLOADS, *others])}")
    parser.add_argument("--peer-python", help=f"a Python that has {' and '.join(PEERS)}")
    parser.add_argument("--device", help="jidid's platform, such as gpu")
    parser.add_argument("--rounds", type=int, default=3, help="warm calls of each peer")
    arguments = parser.parse_args()
    sections = arguments.sections or [*WORKLOADS, *others]
    if unknown := set(sections) - {*WORKLOADS, *others}:
        parser.error(f"there is no section {unknown.pop()}")
    print(f"Python {platform.python_version()}, JAX {version('jax')}, {os.cpu_count()} cores\n")
    alone = set(sections) <= {
        "levels",
        "change",
        "scaling",
        "few_clusters",
        "bootstrap",
        "outcomes",
        "limits",
    }
    peer = arguments.peer_python or ("" if alone else peer_environment())
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(peer, arguments.device, arguments.rounds, Path(folder))
        if set(sections) & set(WORKLOADS):
            print(
                "| Workload | Target | jidid | idid | Warm | jidid, first | idid, first | First | "
                "Memory |"
            )
            print("|---" * 9 + "|")
        for name in sections:
            bench.ratio(name) if name in WORKLOADS else getattr(bench, name)()


if __name__ == "__main__":
    main()
