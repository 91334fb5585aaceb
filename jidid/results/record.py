"""All that a result knows without the rows, and its link to the rows while they are at hand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jidid.design.design import Design
from jidid.errors import InputError, check_integer, listing, show
from jidid.estimands.presets import PRESETS
from jidid.inference.cells import CellTable
from jidid.inference.state import FEW_CLUSTERS, Function, State, StateParts
from jidid.influence.block import basis
from jidid.notes import warn
from jidid.options import Options
from jidid.passes.refit import bootstrap_states
from jidid.passes.solution import Solution
from jidid.reading.source import Supply
from jidid.report import wording
from jidid.results.cautions import BORROWING


class Call(NamedTuple):
    """What a fit was made from, and the stages, for a result that reads the table again."""

    supply: Supply
    options: Options
    solve: Callable[[Supply, Options], AbstractContextManager[Solution]]
    record: Callable[[Supply, Options], Record]


@dataclass(frozen=True)
class Link:
    call: Call
    design: Design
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


class Own(NamedTuple):
    """What differs between the outcomes of one result."""

    sample: pd.DataFrame
    small: bool
    link: Link | None


@dataclass(frozen=True)
class Part:
    """One outcome, subgroup and component."""

    key: dict[str, Any]  # those three, as far as there are several
    notes: tuple[str, ...]
    own: Own | None = None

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
        return (*self.notes, *self.by_part([part.notes for part in self.parts]))

    def by_part(self, notes: Sequence[Sequence[str]]) -> list[str]:
        """Each part's notes. One that several have is given once, with where it holds."""
        found = []
        for note in dict.fromkeys(note for own in notes for note in own):
            where = [str(p) for p, own in zip(self.parts, notes, strict=True) if note in own]
            found.append(
                note if len(where) == len(notes) else f"Where {listing(where, 12, ' or ')}: {note}"
            )
        return found

    def header(self) -> list[str]:
        lines = wording.design_lines(self.options, self.sample, self.state.draw_count)
        return [*lines, wording.inference(self.state.inference, self.state.fewest)]

    def require_preset(self, call: str) -> None:
        if self.options["method"] not in PRESETS:
            raise InputError(
                f"{call} is about the outcome's own effect, and this fit is of "
                f"{self.options['method']}. Call it on a fit with method='dr'."
            )

    def require_placebos(self, call: str, *, universal: bool) -> None:
        if self.options.get("rebase") or "difference" in self.parts[0].key:
            made = "has been rebased" if self.options.get("rebase") else "is a difference"
            raise InputError(
                f"{call} needs a fit's own placebo cells, and this one {made}. Call it on the "
                "fit that this was made from."
            )
        if not (~self.cells.post & ~self.cells.anticipating & ~self.cells.failed).any():
            raise InputError(
                f"{call} needs placebo cells, and this fit has none. Estimate with placebo=True, "
                "on data in which a cohort has two periods before exposure."
            )
        if universal and self.options["base_period"] != "universal":
            raise InputError(
                f"{call} needs each cohort's cells to start from one base period. Estimate with "
                "base_period='universal'."
            )
        if universal and np.isnan(self.cells.base_event_time).any():
            raise InputError(
                f"{call} needs the base periods, which an older release did not save with this "
                "fit. Estimate it again."
            )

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
        record = replace(
            self,
            cells=replace(cells, share=share, part=np.searchsorted(parts, cells.part)),
            state=self.state.take(entries),
            several=several,
            parts=tuple(self.parts[part] for part in parts),
            link=self.link and self.link.then(lambda x: x[entries], rows),
        )
        part = record.parts[0]
        if several or part.own is None:
            return record
        return replace(
            record,
            state=record.state if part.own.small else replace(record.state, working=None),
            options=self.options | {"outcome": part.key["outcome"]},
            parts=(replace(part, own=None),),
            sample=part.own.sample,
            link=record.link or part.own.link,
        )

    def linked(self, call: str, *, own_cells: bool = False) -> Link:
        if self.link is None and any(part.own and part.own.link for part in self.parts):
            raise InputError(
                f"{call} needs one set of rows, and these outcomes are missing in different ones. "
                "Call it on each outcome's fit, or keep the rows that have them all."
            )
        if self.link is None:
            raise InputError(
                f"{call} needs the rows, which a saved fit does not hold. Call it on the result of "
                "jidid.estimate, where the data is."
            )
        if own_cells and self.link.cells is None:
            raise InputError(f"{call} describes one group. Call it on each, not on a difference.")
        return self.link

    @contextmanager
    def rows(self, call: str, *, own_cells: bool = False) -> Iterator[tuple[Solution, Link]]:
        link = self.linked(call, own_cells=own_cells)
        with link.reopen() as solution:
            yield solution, link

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
        record = self.without_notes([BORROWING])
        return replace(record, state=state, failed_draws=failed, notes=(*record.notes, *notes))

    def without_notes(self, marks: Sequence[str]) -> Record:
        def kept(notes: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(note for note in notes if not any(mark in note for mark in marks))

        parts = tuple(replace(part, notes=kept(part.notes)) for part in self.parts)
        return replace(self, parts=parts, notes=kept(self.notes))
