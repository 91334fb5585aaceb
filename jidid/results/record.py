"""All that a result knows without the rows, and its link to the rows while they are at hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.errors import InputError, check_integer, show, warn
from jidid.inference.cells import CellTable
from jidid.inference.state import FEW_CLUSTERS, Function, State, StateParts
from jidid.influence.block import basis
from jidid.passes.refit import bootstrap_states
from jidid.passes.solution import Solution
from jidid.results.cautions import BORROWING


@dataclass(frozen=True)
class Link:
    reopen: Callable[[], AbstractContextManager[Solution]]
    value: Float[np.ndarray, " root"]  # the whole solution's state
    transform: Function  # from that state to the result's own
    cells: (
        Int[np.ndarray, " cells"] | None
    )  # the result's cells among the solution's; None if derived

    def then(self, function: Function, cells: np.ndarray | None) -> Link:
        own = None if cells is None or self.cells is None else self.cells[cells]
        return replace(self, transform=lambda x: function(self.transform(x)), cells=own)

    def gradient(self) -> Float[np.ndarray, "entries root"]:
        return self.transform(basis(self.value)).influence

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled fit, like a saved one, leaves its rows behind."""
        return type(None), ()

    def __deepcopy__(self, memo: Any) -> Link:
        return self


@dataclass(frozen=True)
class Part:
    """One subgroup and component."""

    key: dict[str, Any]  # the `by` column's value and the component, as far as there are any
    notes: tuple[str, ...]

    @property
    def label(self) -> Any:
        values = tuple(self.key.values())
        return values[0] if len(values) == 1 else values

    def __str__(self) -> str:
        return ", ".join(f"{name} = {show(value)}" for name, value in self.key.items())


@dataclass(frozen=True)
class Record:
    cells: CellTable
    state: State
    options: dict[str, Any]
    form: str  # "ratio"; "level", without a first stage; or "difference", of two ratios
    several: bool  # whether the parts are subgroups or components, to be looked up by label
    parts: tuple[Part, ...]
    sample: pd.DataFrame
    notes: tuple[str, ...]
    failed_draws: int = 0
    link: Link | None = None

    @property
    def level(self) -> float:
        return self.options["level"]

    @property
    def all_notes(self) -> tuple[str, ...]:
        own = (
            f"Where {p}: {note}" if self.several else note for p in self.parts for note in p.notes
        )
        return (*self.notes, *own)

    def entries(self, parts: Any) -> Int[np.ndarray, " entries"]:
        """Where the state of some parts is in this one."""
        rows = np.flatnonzero(np.isin(self.cells.part, parts))
        at = StateParts.of(np.arange(len(self.state.value)), len(self.cells))
        sizes = at.size[np.unique(self.cells.share[rows])]
        return StateParts(at.reduced_form[rows], at.first_stage[rows], sizes).joined()

    def restricted(self, parts: Any, several: bool = False) -> Record:
        rows, entries = np.flatnonzero(np.isin(self.cells.part, parts)), self.entries(parts)
        cells = self.cells.take(rows)
        share = np.unique(cells.share, return_inverse=True)[1]
        return replace(
            self,
            cells=replace(cells, share=share, part=np.searchsorted(parts, cells.part)),
            state=self.state.take(entries),
            several=several,
            parts=tuple(self.parts[part] for part in parts),
            link=self.link and self.link.then(lambda x: x[entries], rows),
        )

    @contextmanager
    def rows(self, call: str, *, own_cells: bool = False) -> Iterator[tuple[Solution, Link]]:
        if self.link is None:
            raise InputError(
                f"{call} needs the rows, which a saved fit does not hold. Call it on the result of "
                "jidid.estimate, where the data is."
            )
        if own_cells and self.link.cells is None:
            raise InputError(f"{call} describes one group. Call it on each, not on a difference.")
        with self.link.reopen() as solution:
            yield solution, self.link

    def bootstrapped(self, draws: int, seed: int) -> Record:
        check_integer("draws", draws, 10)
        check_integer("seed", seed, 0)
        with self.rows("bootstrap()") as (solution, link):
            states = bootstrap_states(solution, draws, seed)
        with np.errstate(divide="ignore", invalid="ignore"):
            states = link.transform(states)
        states = states[:, np.isfinite(states).all(0)]
        exact = np.diag(self.state.covariance) == 0
        states[exact] = self.state.value[exact, None]
        failed = draws - states.shape[1]
        if 2 * failed > draws:
            raise InputError(
                f"{failed:,} of {draws:,} bootstrap draws failed, as overlap is poor. Use fewer "
                "covariates, or the fit's own standard errors."
            )
        notes = [f"{failed:,} of {draws:,} bootstrap draws failed, and are left out."] * (
            failed > 0
        )
        if self.state.fewest < FEW_CLUSTERS:
            notes.append(
                f"A cohort or control group has under {FEW_CLUSTERS} effective clusters, so the "
                "bootstrap's intervals are too narrow. Report the fit's own small-sample intervals."
            )
        warn(notes)
        covariance = np.cov(states - self.state.value[:, None])
        state = State(self.state.value, covariance, states, effective=self.state.effective)
        kept = (note for note in self.notes if not note.endswith(BORROWING))
        return replace(self, state=state, failed_draws=failed, notes=(*kept, *notes))
