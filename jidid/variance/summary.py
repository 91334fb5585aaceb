"""From a correction, which knows every small cluster, to the working model, which knows none."""

import numpy as np
from jaxtyping import Float

from jidid.design.timing.cells import Cells
from jidid.inference.state import StateParts
from jidid.inference.working import WorkingModel
from jidid.tiles.arms import Arms
from jidid.variance.correction import Correction
from jidid.variance.noise import fit_variance


def working_model(
    correction: Correction,
    arms: Arms,
    cells: Cells,
    *,
    outputs: int,
    small: np.ndarray,
    shared_waves: bool,
) -> WorkingModel:
    """`shared_waves`: whether a cluster's rows are in both of a cell's periods."""
    count, per_subgroup = len(cells), arms.shape[1] * arms.shape[2]
    whole = StateParts.of(np.diag(correction.covariance), count)
    variance = whole.of_cells(slice(None))
    # Own variance, its wobble, and borrowed variance, for each arm and output.
    parts, sign = np.zeros((3, per_subgroup, 2, count)), np.ones((per_subgroup, 1, count))
    for side in correction.sides:
        for arm in side.arms:
            sign[arm % per_subgroup, 0, side.cells] = 1 if side.exposed else -1
            if arm not in correction.contributions:
                window = arms.windows.of_cell[side.cells]
                weight, rows, squares = (each[arm, window] for each in arms.in_window)
                whole_side = arms.in_window.weight[list(side.arms)].sum(0)[window]
                own = np.stack([squares, rows, weight], -1) @ correction.by_size[arms.subgroup(arm)]
                own /= whole_side**2
                wobble = own / np.sqrt(np.maximum(arms.in_window.effective[arm, window], 1))
                wobble = wobble.sum(1) if shared_waves else np.linalg.norm(wobble, axis=1)
                parts[0, arm % per_subgroup, :, side.cells] = own.sum(1)[:, None]
                parts[1, arm % per_subgroup, :, side.cells] = (
                    wobble[:, None] * small[arms.subgroup(arm)]
                )
    for arm, each in correction.contributions.items():
        at = each.sums.cells
        # Controls that are never treated add nothing to a first stage, and no df either.
        varies = (each.sums.influence**2).sum((2, 3)) > 1e-20 * variance[:outputs, at]
        own = parts[:, arm % per_subgroup, :outputs]
        own[0][:, at] = varies * (each.own * each.loading**2).sum((1, 2))
        own[1][:, at] = varies * np.linalg.norm(each.wobble.sum(1), axis=-1)
        own[2][:, at] = (each.borrowed**2).sum((1, 2))

    series = np.unique(
        cells.by * (cells.component.max() + 1) + cells.component, return_inverse=True
    )[1]
    series = 2 * series + np.arange(2)[:, None]
    steps, total = np.zeros((2, 2, count)), (parts[0] + parts[2]).sum(0)
    lags = np.column_stack([np.full(count, 2), np.abs(cells.time - cells.base)])
    for output, own in ((at % 2, series[at % 2] == at) for at in np.unique(series)):
        known = own & (total[output] > 0) & (variance[output] > 0)
        if known.any():
            squares = variance[output, known] / total[output, known]
            steps[:, output, known] = fit_variance(squares, lags[known], np.ones(known.sum()))[
                :, None
            ]

    def entries(by_cell: np.ndarray) -> np.ndarray:
        """Reduced forms and first stages, and then zeros for the cohort sizes."""
        both = np.moveaxis(
            np.broadcast_to(by_cell, (*by_cell.shape[:-2], 2, count)), (-2, -1), (0, 1)
        )
        sizes = np.zeros((len(whole.size), *both.shape[2:]), both.dtype)
        return np.moveaxis(StateParts(both[0], both[1], sizes).joined(), 0, -1)

    blind = correction.donor_df == 0
    random = np.arange(2)[:, None] < outputs
    return WorkingModel(
        subgroup=entries(cells.by),
        series=entries(series),
        periods=entries(np.stack([cells.time, cells.base])[:, None]),
        steps=entries(steps),
        loadings=entries(sign * np.sqrt(parts)),
        donor_wobble=entries(1 / np.where(blind, np.inf, correction.donor_df)),
        blind=entries(blind & random),
        overlap=_overlap(correction, arms),
    )


def _overlap(correction: Correction, arms: Arms) -> Float[np.ndarray, "arms arms"] | None:
    """The cosine between arms' wobbles by cluster, or None if no cluster is in two small arms."""
    rosters = {arm: correction.rosters[arm].cluster for arm in correction.contributions}
    clusters = np.unique(np.concatenate([np.zeros(0, int), *rosters.values()]))
    if len(clusters) == sum(map(len, rosters.values())):
        return None
    wobble = np.zeros((len(rosters), len(clusters)))
    for row, (arm, own) in zip(wobble, rosters.items(), strict=True):
        row[np.searchsorted(clusters, own)] = correction.contributions[arm].wobble.sum((0, 1))
    wobble /= np.maximum(np.linalg.norm(wobble, axis=1, keepdims=True), 1e-300)
    overlap = np.eye(len(arms))
    overlap[np.ix_(list(rosters), list(rosters))] = wobble @ wobble.T
    return overlap
