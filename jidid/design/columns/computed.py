"""The parts of expressions that are computed as the table is read, before any row is dropped."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jidid.design.columns.expression import evaluate_column
from jidid.design.columns.history import Histories
from jidid.design.columns.syntax import Computed, Expression, called, is_history, walk
from jidid.errors import InputError, counted
from jidid.notes import Kind, Note
from jidid.reading.clock import Clock, Ticks, agreed_clock
from jidid.reading.columns import Table
from jidid.reading.headers import Headers, find_header
from jidid.reading.source import Source, Supply
from jidid.runtime.team import Team


@dataclass(frozen=True)
class Computing:
    """A supply that makes any `Computed` column when it is asked for one."""

    supply: Supply
    unit: Any  # None in cross-sections
    time: Any
    team: Team

    @property
    def columns(self) -> Sequence[Any]:
        headers = Headers.of(self.supply.columns)
        return replace(headers, on_demand=lambda name: isinstance(name, Computed))

    @contextmanager
    def read(self, names: list[Any], together: Any) -> Iterator[Source]:
        available = self.supply.columns
        wanted = [n for n in names if isinstance(n, Computed) and n not in available]
        if not wanted:
            with self.supply.read(names, together) as source:
                yield source
            return

        stored = [name for name in names if name not in wanted]
        expressions = list(map(Expression.parse, wanted))
        for expression in expressions:
            if not (inputs := expression.columns(available)):
                raise InputError(
                    f"{expression.text} names no column of the table. Check its spelling."
                )
            for name in inputs:
                find_header(expression.text, name, available)
            stored += inputs
        nodes = [node for each in expressions for node in walk(each.tree, lambda node: False)]
        in_time = self.unit is not None and any(map(is_history, nodes))
        if in_time:
            stored, together = [*stored, *self._id_parts, self.unit, self.time], self.unit

        with self.supply.read(list(dict.fromkeys(stored)), together) as source:
            whole, notes = self.team.size == 1 and not source.streamed, []
            if in_time:
                clock = agreed_clock(source, self.time, self.team)
                periods = self._periods(source, clock)
                if "cumulative" in map(called, nodes):
                    notes = self._late_entrants(source, clock, periods)

            def extended(table: Table) -> Table:
                histories = None
                if in_time:
                    parts = [table[name].rename(name) for name in self._id_parts]
                    histories = Histories.of(
                        table[self.unit], table[self.time], clock, periods, parts
                    )
                return {
                    name: evaluate_column(name, table, whole=whole, histories=histories)
                    if name in wanted
                    else table[name]
                    for name in names
                }

            yield source.mapped(extended)._replace(notes=(*source.notes, *notes))

    @property
    def _id_parts(self) -> tuple[Any, ...]:
        return getattr(self.unit, "parts", (self.unit,))

    def _periods(self, source: Source, clock: Clock) -> Ticks:
        """Those of every batch and process, in order."""
        own = []
        for table in source.tables("Periods"):
            ticks = clock.ticks(table[self.time])
            own.append(pd.unique(ticks[np.isfinite(ticks) & table[self.unit].notna().to_numpy()]))
        return np.unique(np.concatenate(self.team.concatenate(own)))

    def _late_entrants(self, source: Source, clock: Clock, periods: Ticks) -> list[Note]:
        own = 0
        for table in source.tables("Units"):
            ids, ticks = table[self.unit], clock.ticks(table[self.time])
            own += ids[np.isfinite(ticks)].nunique() - ids[np.isin(ticks, periods[:1])].nunique()
        if not (count := sum(self.team.gather(own))):
            return []
        text = (
            f"For {counted(count, 'unit')} with no row in the first period, a running sum begins "
            "at the unit's own first row."
        )
        return [Note(Kind.READING, text, "If the earlier values were not zero, add those rows.")]
