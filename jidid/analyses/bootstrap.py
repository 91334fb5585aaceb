"""The weighted bootstrap, which fits every GLM anew under a random weight for each cluster."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jidid.errors import InputError, check_integer
from jidid.inference.state import FEW_CLUSTERS, State, StateParts
from jidid.notes import Kind, Note, warn, without
from jidid.passes.refit import bootstrap_states
from jidid.results.cautions import single_clusters
from jidid.results.part import Part
from jidid.results.record import Bootstrap, Record
from jidid.results.rows import open_rows

MOST_DRAWS = 1_000_000
_MOST_KEPT = 2**28  # numbers in all draws of the state, which take 2 GB


def bootstrapped(record: Record, draws: int, seed: int) -> Record:
    """The same estimates, with the draws' distribution in place of the sandwich."""
    check_integer("draws", draws, 10, min(MOST_DRAWS, _MOST_KEPT // len(record.state.value)))
    check_integer("seed", seed, 0)
    with open_rows(record, "bootstrap()") as rows:
        root = bootstrap_states(rows.solutions, draws, seed)
    with np.errstate(divide="ignore", invalid="ignore"):
        states = rows.state(root)
    states = states[:, np.isfinite(states).all(0)]
    failed = draws - states.shape[1]
    if 2 * failed > draws:
        raise InputError(
            f"{failed:,} of {draws:,} bootstrap draws failed, as overlap is poor. Use fewer "
            "covariates, or the fit's own standard errors."
        )
    value = record.state.value
    exact = np.diag(record.state.covariance) == 0
    states[exact] = value[exact, None]  # their draws differ by rounding error alone

    unknown = _without_noise(record)
    state = State(
        value,
        np.cov(states - value[:, None]),
        states,
        effective=record.state.effective,
        unknown=unknown if unknown.any() else None,
    )
    added = [_notes(part, failed, draws) for part in record.parts]
    warn(record.by_part(added))
    notes = [
        (*without(part.notes, Kind.BORROWING, Kind.STEP), *new)
        for part, new in zip(record.parts, added, strict=True)
    ]
    return replace(record.with_notes(notes), state=state, bootstrap=Bootstrap(failed, seed))


def _without_noise(record: Record) -> Bool[np.ndarray, " entries"]:
    """A group that is one cluster has the same mean under any weight, and so in every draw."""
    cells = record.cells
    lone = single_clusters(cells).all(1) & ~cells.failed
    random_first_stage = lone & record.specification.ratio
    lacking = StateParts(lone, random_first_stage, np.zeros(cells.sizes, bool)).joined()
    if record.state.working is None and record.state.unknown is None:
        return lacking
    return lacking | record.state.lacks_variance(np.eye(len(lacking)))


def _notes(part: Part, failed: int, draws: int) -> list[Note]:
    notes = []
    if failed:
        text = f"{failed:,} of {draws:,} bootstrap draws failed, and are left out."
        notes.append(Note(Kind.LEFT_OUT, text))
    if part.cells.clusters[~part.cells.failed].min(initial=np.inf) < FEW_CLUSTERS:
        text = (
            f"A cohort or control group has under {FEW_CLUSTERS} effective clusters, so the "
            "bootstrap's intervals are too narrow."
        )
        advice = "Report the small-sample intervals of the fit itself."
        notes.append(Note(Kind.TOO_NARROW, text, advice))
    return notes
