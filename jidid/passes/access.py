"""Open a study's rows, for the fit and again for whatever is asked of it later."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jidid.errors import InputError
from jidid.options import Options
from jidid.passes.solution import Run, execute
from jidid.reading.file import is_parquet
from jidid.reading.source import open_supply
from jidid.runtime.hardware import Hardware
from jidid.runtime.team import Team


@dataclass
class Microdata:
    """Tiles in memory are kept. Tiles on disk are removed after each use, and made again."""

    data: Any
    options: Options
    abreast: int | None = None
    _run: Run | None = None
    _signature: Any = None

    @contextmanager
    def open(self) -> Iterator[Run]:
        team = Team.current() if self._run is None else self._run.team
        with team.together():
            if self._run is not None:
                yield self._run
            elif isinstance(self.data, str | os.PathLike) and is_parquet(self.data):
                yield from self._from_parquet(team)
            else:
                yield self._keep(
                    execute(open_supply(self.data), self.options, self._hardware(), team)
                )

    def _hardware(self) -> Hardware:
        hardware = Hardware.resolve(self.options.devices)
        return Hardware(hardware.devices, self.abreast or hardware.abreast)

    def _keep(self, run: Run) -> Run:
        self._run, self.data = run, None
        return run

    def _from_parquet(self, team: Team) -> Iterator[Run]:
        from jidid.reading.parquet import Parquet

        self.data = Path(self.data).expanduser().resolve()
        with tempfile.TemporaryDirectory(prefix="jidid-", ignore_cleanup_errors=True) as folder:
            source = Parquet.open(self.data, Path(folder))
            if self._signature not in (None, source.signature()):
                raise InputError(
                    f"{self.data} has changed since this fit was made. Estimate again."
                )
            self._signature = source.signature()
            if source.streamed:
                yield execute(source, self.options, self._hardware(), team, Path(folder))
            else:
                yield self._keep(execute(source, self.options, self._hardware(), team))
