"""What the instrument did: who moved when, and what went with a larger dose."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jidid.analyses.paths import in_subgroup
from jidid.design.moves.paths import differ
from jidid.design.study import Study
from jidid.errors import InputError
from jidid.estimands.dose import DOSE
from jidid.passes.gateaux import fitted_indices
from jidid.passes.solution import Role, Solution
from jidid.reading.columns import hashes
from jidid.report.instrument_plots import Bins, PathMap
from jidid.results.record import Record
from jidid.results.rows import open_rows
from jidid.tiles.rows import gather_by_slab

MOST_PATHS = 400  # a page cannot show more lines
_BINS = 20
_DOSES_FOR_EDGES = 2_000  # from each slab of a cell


def path_map(record: Record) -> PathMap:
    """The instrument's paths, in the order of their first moves."""
    with open_rows(record, "plot_instrument()") as rows:
        solution, cells, _ = rows.located()[0]
        design, names = solution.design, solution.design.names
        by = design.cells.by[cells[0]]
        if design.by_moves:
            with rows.read_again(solution) as study:
                frame, count = _some_paths(study, by, solution)
            who = names.unit if names.instrument_by is None else names.instrument_by
        else:
            groups = solution.tiling.splits[0].groups
            cohorts = np.unique(design.cohorts[groups.cohort[groups.by == by]])
            labels = [design.clock.name(each).strip("'") for each in cohorts]
            frame = pd.DataFrame(1.0 * (design.periods >= cohorts[:, None]), labels, design.periods)
            count, who = len(frame), "cohort"
    values = frame.to_numpy()
    moved = differ(values[:, 1:], values[:, :-1], np.nanmax(np.abs(values)))
    moves = np.pad(np.where(moved, np.sign(np.diff(values)), 0), [(0, 0), (1, 0)])
    first = np.where(moves.any(1), (moves != 0).argmax(1), moves.shape[1])
    order = np.lexsort(
        (np.nanmean(values, 1), -moves[np.arange(len(first)), first % moves.shape[1]], first)
    )
    periods = design.clock.labels(frame.columns.to_numpy(float)).rename(names.time)
    table = pd.DataFrame(values[order], frame.index[order].rename(who), periods)
    return PathMap(table, moves[order], count, names.instrument or "exposed")


def _some_paths(study: Study, by: int, solution: Solution) -> tuple[pd.DataFrame, int]:
    """A subgroup's paths and their count. Too many are thinned by a hash of their labels."""

    def thinned(frame: pd.DataFrame) -> pd.DataFrame:
        return frame.iloc[np.sort(np.argsort(hashes(frame.index))[:MOST_PATHS])]

    frames, labels = [], []
    for batch in study.batches():
        assert batch.cut is not None
        moves, keys = (
            batch.cut.moves,
            np.unique(batch.cut.key[in_subgroup(batch.uncut, study.design, by)]),
        )
        frames.append(thinned(pd.DataFrame(moves.values[keys], moves.keys[keys], moves.periods)))
        labels.append(keys)
    frame = pd.concat(solution.team.concatenate(frames))
    if study.design.names.instrument_by is None:
        count = sum(solution.team.gather(sum(map(len, labels))))
    else:
        count = len(np.unique(np.concatenate(solution.team.concatenate(labels))))
    return thinned(frame[~frame.index.duplicated()].sort_index()), count


class _Residuals(NamedTuple):
    """Some rows of one cell, less what its covariates predict."""

    weight: Float[np.ndarray, " n"]
    dose: Float[np.ndarray, " n"]
    values: Float[np.ndarray, "variables n"]  # a panel's changes, or a cross-section's levels
    wave: int  # in cross-sections, 1 for the base period


def dose_bins(record: Record) -> list[Bins]:
    """The treatment's and the outcome's changes against the dose, over the cells after the move."""
    specification = record.specification
    if specification.control != "dose":
        raise InputError(
            "This shows changes against the size of the move, which only a fit between doses uses.",
            advice="Estimate with control='dose', or see plot_instrument().",
        )
    live, found = record.cells.post & ~record.cells.failed, {}
    with open_rows(record, "plot_dose()") as rows:
        if not live.any():
            raise InputError("No cell after the move has an estimate, so there is nothing to show.")
        for solution, cells, at in rows.located():
            second = solution.role is Role.TREATMENT
            names: list[str] = [
                name for name in ("outcome", "treatment") if name in solution.program.variables
            ]
            for name, bins in zip(names, _binned(solution, cells[live[at]], names), strict=True):
                role = "treatment" if second else name
                found[role] = bins._replace(variable=str(getattr(specification, role)))
    return [found[role] for role in ("treatment", "outcome") if role in found]


def _binned(solution: Solution, cells: np.ndarray, variables: list[str]) -> list[Bins]:
    def residuals() -> Iterator[_Residuals]:
        return (each for cell in cells.tolist() for each in _residuals(solution, cell, variables))

    some = [each.dose[:: 1 + len(each.dose) // _DOSES_FOR_EDGES] for each in residuals()]
    doses = np.concatenate(solution.team.concatenate(some))
    edges = np.unique(np.quantile(doses, np.arange(1, _BINS) / _BINS))
    # By wave and bin: the sums of w and of w times the dose and each variable. Then their products.
    sums = np.zeros((2, 2 + len(variables), len(edges) + 1))
    products = np.zeros((2, 1 + len(variables)))
    for weight, dose, values, wave in residuals():
        terms = np.vstack([weight, weight * dose, weight * values])
        sums[wave] += [np.bincount(np.searchsorted(edges, dose), t, sums.shape[2]) for t in terms]
        products[wave] += terms[1:] @ dose
    sums, products = solution.team.sum((sums, products))
    signs = np.array([1.0] if solution.design.names.panel else [1.0, -1.0])
    sums, products = sums[: len(signs)], products[: len(signs)]
    sums = sums[..., (sums[:, 0] > 0).all(0)]
    means, slopes = sums[:, 1:] / sums[:, :1], signs @ (products[:, 1:] / products[:, :1])
    changes = np.tensordot(signs, means[:, 1:], 1)
    return [
        Bins("", means[:, 0].mean(0), y, slope) for y, slope in zip(changes, slopes, strict=True)
    ]


def _residuals(solution: Solution, cell: int, variables: list[str]) -> Iterator[_Residuals]:
    split, program, design = solution.splits[0], solution.program, solution.design
    plan, tiles = split.plan, split.scheduler.tiles
    pairs = plan.pairs_of(cell)
    groups, columns = plan.group[pairs], [program.variables.index(name) for name in variables]
    for rows in gather_by_slab(tiles, groups.tolist(), plan.window[pairs][0].tolist()):
        pair = pairs.start + np.searchsorted(groups, rows.group)
        wave = (tiles.groups.period[rows.group] == design.cells.base[cell]) & (
            not design.names.panel
        )
        values = rows.now[:, columns].T - design.names.panel * rows.base[:, columns].T
        dose = rows.now[:, program.variables.index(DOSE)] * plan.exposed[pair]
        for nuisance, index in zip(
            program.nuisances, fitted_indices(solution, split, rows, pair), strict=True
        ):
            mean = np.asarray(nuisance.family.mean(index))
            if not design.names.panel:
                mean = mean * (wave == (nuisance.among.period == "base"))
            if nuisance.variable == DOSE:
                dose = dose - mean
            else:
                values[variables.index(str(nuisance.variable))] -= (
                    -mean if nuisance.period == "base" else mean
                )
        for each in np.unique(wave).tolist():
            own = wave == each
            yield _Residuals(rows.weight[own], dose[own], values[:, own], int(each))
