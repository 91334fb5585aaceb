"""The processes that benchmark.py times, and the environment of its peers."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from workloads import Columns

HERE = Path(__file__).parent
PEERS = ("idid-py==0.1.1", "diff-diff", "moderndid[didhonest]", "did-multiplegt-stat==0.1.2")


class Worker:
    def __init__(self, python: str, tool: str, table: Path, spec: dict[str, Any]) -> None:
        command = [python, str(HERE / "benchmark_worker.py"), tool, str(table), json.dumps(spec)]
        # Without bytecode, a tool's import would be mostly Python's compiler.
        settings = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        self.process = subprocess.Popen(command, stdin=-1, stdout=-1, text=True, env=settings)
        self.replies: list[dict[str, Any]] = []

    def ask(self, task: str = "run") -> dict[str, Any]:
        print(task, file=self.process.stdin, flush=True)
        reply = json.loads(self.process.stdout.readline() or sys.exit("A worker failed."))
        self.replies += [reply] * (task == "run")
        return reply

    @property
    def first(self) -> float:
        return self.replies[0]["seconds"]

    @property
    def memory(self) -> float:
        """The peak above the table in the first call, in GB."""
        return self.replies[0]["peak"]

    @property
    def warm(self) -> float:
        return float(np.median([reply["seconds"] for reply in self.replies[1:]]))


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
        usual |= {"real": False, "cache": None, "task": None}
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


def agree(ours: dict[str, Any], peer: dict[str, Any], tolerance: float) -> None:
    np.testing.assert_allclose(ours["estimates"], peer["estimates"], rtol=0, atol=tolerance)


def peer_environment() -> str:
    """A virtual environment with the peers, kept in the user's cache."""
    import platformdirs

    folder = platformdirs.user_cache_path("jidid") / "peers"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        bases = (
            [sys.executable]
            if sys.version_info >= (3, 12)
            else map(shutil.which, ("python3.13", "python3.12"))
        )
        if not any(
            base and subprocess.run([base, "-m", "venv", folder]).returncode == 0 for base in bases
        ):
            sys.exit("idid needs Python 3.12 or later. Run this with one, or pass --peer-python.")
    subprocess.run([python, "-m", "pip", "install", "-q", *PEERS], check=True)
    return str(python)
