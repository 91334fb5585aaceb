"""Train the learners on gathered rows, and keep their predictions tile by tile."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jidid.design.design import Design
from jidid.errors import InputError
from jidid.estimands.program import Program
from jidid.nuisance.families import Logit
from jidid.nuisance.learners import Learner, Predictor, Training
from jidid.passes.plan import FitKey, Plan
from jidid.passes.scheduler import Scheduler
from jidid.runtime.progress import progress
from jidid.tiles.rows import gather
from jidid.tiles.tiles import Tiles


@dataclass
class Predictions:
    fit: Int[np.ndarray, "pairs learners"]
    rows: int
    indices: dict[tuple[int, int], Float[np.ndarray, " rows"]] = field(default_factory=dict)
    untrained: list[int] = field(default_factory=list)

    def lookup(self, tile: int, pairs: np.ndarray) -> Float[np.ndarray, "pairs learners rows"]:
        none = np.zeros(self.rows)
        fits = self.fit[pairs].tolist()
        return np.array([[self.indices.get((fit, tile), none) for fit in own] for own in fits])


def train_learners(
    scheduler: Scheduler,
    plan: Plan,
    program: Program,
    design: Design,
    seed: int,
    needed: Bool[np.ndarray, " fits"],
) -> Predictions | None:
    learners = [j for j, n in enumerate(program.nuisances) if isinstance(n.model, Learner)]
    if not learners:
        return None
    tiles, device = scheduler.tiles, scheduler.hardware.device
    predictions = Predictions(plan.fit[:, learners], tiles.slabs[0].weight.shape[-1])
    keys = [key for key, at in plan.fits.items() if needed[at] and isinstance(key.model, Learner)]
    for key in progress(keys, "Training learners"):
        at = plan.fits[key]
        with jax.default_device(device):
            predict = _train(key, tiles, design, seed) if key.rows.groups else None
        if predict is None:
            predictions.untrained.append(at)
            continue
        rows = gather(tiles, plan.group[(plan.fit == at).any(1)].tolist(), key.rows.window)
        if not len(rows.tile):
            continue
        with jax.default_device(device):
            mean = np.asarray(predict(tiles.encoding.columns(rows.x)), float)
        if mean.shape != rows.tile.shape or not np.isfinite(mean).all():
            raise InputError(
                f"The learner {key.model!r} must predict one finite number for each row. Check its "
                "settings, or choose another."
            )
        with np.errstate(divide="ignore"):
            index = Logit().link(mean) if key.propensity else mean
        own, position = np.unique(rows.tile, return_inverse=True)
        spread = np.zeros((len(own), predictions.rows))
        spread[position, rows.row] = index
        predictions.indices.update(zip(((at, tile) for tile in own.tolist()), spread, strict=True))
    return predictions


def _train(key: FitKey, tiles: Tiles, design: Design, seed: int) -> Predictor | None:
    rows = gather(tiles, key.rows.groups, key.rows.window)
    if key.rows.where >= 0:
        chosen = rows.now[:, -1] != 0
        if not chosen.any():  # whether that matters is for the formula to say
            return lambda x: np.zeros(len(x))
        rows = jax.tree.map(lambda column: column[chosen], rows)
    if key.of is not None:
        y = np.isin(rows.group, key.of) * (1.0 if key.propensity else rows.now[:, 0])
    else:
        y = rows.now[:, 0] - key.change * rows.base[:, 0]
    constant = len(y) and (y == y[0]).all()
    if not len(y) or (constant and key.propensity):
        return None
    if constant:
        return lambda x: np.full(len(x), y[0])
    assert isinstance(key.model, Learner)
    weight = None if design.names.weights is None else rows.weight
    x = tiles.encoding.columns(rows.x)
    return key.model.train(Training(x, y, weight, rows.cluster, seed % 2**32))
