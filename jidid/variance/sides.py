"""A cell's two sides, the exposed and the controls, as linear functions of their clusters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jidid.design.timing.cells import Cells
from jidid.estimands.program import Program
from jidid.nuisance import bordered
from jidid.passes.influence import NO_REACH
from jidid.passes.totals import Split
from jidid.runtime.arrays import shares_of
from jidid.tiles.arms import Arms
from jidid.variance.changes import with_mean_changes
from jidid.variance.leverage import Hat
from jidid.variance.roster import Roster, Sums

_BATCH_FLOATS = 2**21


class Side(NamedTuple):
    """Cells whose exposed, or whose controls, are the same arms of one stratum."""

    exposed: bool
    arms: tuple[int, ...]
    cells: Int[np.ndarray, " cells"]
    samples: Int[np.ndarray, "cells waves"] | None  # of the regressions that are fitted on it


def list_sides(
    split: Split, program: Program, cells: Cells, arms: Arms, live: Int[np.ndarray, " live"]
) -> list[Side]:
    plan, groups = split.plan, split.scheduler.tiles.groups
    waves = 1 if program.setting.panel else 2
    # A cross-fitted residual comes from other clusters' regression, and loses nothing to it.
    regressed = [j for j, each in enumerate(program.nuisances) if each.variable is not None]
    in_sample = split.predictions is None and not groups.folds.any()
    sample = np.full(len(plan.cell), -1)
    for j in regressed[::-1] if in_sample and split.scheduler.shape.k > 1 else ():
        fitted_on = np.array(plan.sample_of[program.nuisances[j].among])[plan.cell]
        sample = np.where(plan.roles.in_fit[:, j], fitted_on, sample)
    wave = (groups.period[plan.group] != cells.time[plan.cell]) * (waves - 1)
    table = [
        plan.cell,
        plan.exposed,
        groups.strata[plan.group],
        arms.of_group[plan.group],
        wave,
        sample,
    ]

    found: dict[tuple[int, ...], tuple[set[int], list[int]]] = {}
    for *side, arm, at, own in np.column_stack(table)[np.isin(plan.cell, live)].tolist():
        members, samples = found.setdefault(tuple(side), (set(), [-1] * waves))
        members.add(arm)
        samples[at] = own
    alike: dict[tuple, list[list[int]]] = {}
    for (cell, exposed, _), (members, samples) in found.items():
        key = bool(exposed), tuple(sorted(members)), min(samples) >= 0
        alike.setdefault(key, []).append([cell, *samples])
    return [
        Side(exposed, members, np.array(rows)[:, 0], np.array(rows)[:, 1:] if fitted else None)
        for (exposed, members, fitted), rows in alike.items()
    ]


class Linearised(NamedTuple):
    """A side's small arms in some of its cells, with their clusters end to end."""

    side: Side
    places: list[tuple[int, Int[np.ndarray, " cells"], slice]]  # arm, rows in its sums, columns
    share: Float[np.ndarray, "cells waves n"]  # of the side's reach
    total: Float[np.ndarray, "cells waves"]  # the side's reach
    hat: Hat
    mixed: bool  # whether the side has a large arm too


def linearise(
    sides: list[Side],
    sums: dict[int, Sums],
    rosters: dict[int, Roster],
    arms: Arms,
    cells: Cells,
    split: Split,
) -> Iterator[Linearised]:
    """In batches of bounded size."""
    for whole in sides:
        small = [arm for arm in whole.arms if arm in sums]
        if not small:
            continue
        edges = np.cumsum([0, *(len(rosters[arm].cluster) for arm in small)])
        moments = np.concatenate([rosters[arm].moments for arm in small], axis=-1)
        weight = arms.in_window.weight.sum(1)
        part = weight[small].sum() / max(weight[list(whole.arms)].sum(), 1e-300) or 1.0
        mixed = len(small) < len(whole.arms)
        step = max(1, _BATCH_FLOATS // moments[0].size)
        for start in range(0, len(whole.cells), step):
            own = slice(start, start + step)
            samples = None if whole.samples is None or mixed else whole.samples[own]
            side = whole._replace(cells=whole.cells[own], samples=samples)
            places = [
                (arm, np.searchsorted(sums[arm].cells, side.cells), slice(*edges[at : at + 2]))
                for at, arm in enumerate(small)
            ]
            reach = np.concatenate([sums[arm].reach[rows] for arm, rows, _ in places], axis=-1)
            total = reach.sum(-1)
            share = shares_of(reach) * part
            hat = Hat.of_mean(share * (not mixed))
            if samples is not None:
                hat = _regression(moments, reach != 0, side, cells, split)
            yield Linearised(side, places, share, total / part, hat, mixed)


def _regression(
    moments: Float[np.ndarray, "periods k n"],
    present: np.ndarray,
    side: Side,
    cells: Cells,
    split: Split,
) -> Hat:
    assert side.samples is not None
    periods = np.column_stack([cells.time[side.cells], cells.base[side.cells]])
    periods = periods if present.shape[1] == 2 else periods.min(1, keepdims=True)
    own = moments[periods.clip(max=len(moments) - 1)].mT
    weight = own[..., 0] * present
    basis = split.moments.whiten(side.samples.ravel())[0][:, 0]
    means = own / np.where(weight > 0, weight, np.inf)[..., None]
    if split.scheduler.shape.changes:
        later = np.maximum(cells.time, cells.base)[side.cells]
        means = with_mean_changes(means, later, split.scheduler.shape)
    whitened = bordered.to_basis(basis.reshape(*periods.shape, *basis.shape[1:]), means.mT)
    return Hat.of_regression(shares_of(weight), whitened[..., whitened.any((0, 1, 3)), :].mT)


def relative_reach(total: np.ndarray, exposed: np.ndarray) -> np.ndarray:
    """The controls' reach over that of the exposed: -1 in a difference in differences."""
    known = np.abs(exposed) > NO_REACH**0.75
    return np.where(known, total / np.where(known, exposed, 1.0), -1.0)
