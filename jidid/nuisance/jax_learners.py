"""The package's own learners: a ridge GLM and a multilayer perceptron."""

from __future__ import annotations

import dataclasses
from collections.abc import Sized
from dataclasses import dataclass
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jidid.errors import InputError, check_choice, check_fraction, check_integer
from jidid.influence.settings import EXACT_MATH, own_settings
from jidid.nuisance.families import FAMILIES, MEAN_MODELS, Family
from jidid.nuisance.glm import fit_coefficients
from jidid.nuisance.learners import Learner, Predictor, Training

# Each limit is far above what a nuisance needs, and stops a slip before it takes the memory.
MOST_VALIDATION_FOLDS = 1_000
MOST_PENALTIES = 1_000
MOST_LAYERS = 100  # each is compiled separately
MOST_UNITS = 10_000  # in a layer
MOST_BATCH_ROWS = 1_000_000
MOST_STEPS = 10_000_000
MOST_CHECKS = 1_000_000
# Training keeps five copies of the weights, and a few of a batch's activations: about 2 GB each.
MOST_WEIGHTS = 50_000_000
MOST_ACTIVATIONS = 100_000_000


def _padded(array: np.ndarray) -> np.ndarray:
    """Zero rows up to a power of two, so that samples of similar size share compiled code."""
    size = max(256, 1 << (len(array) - 1).bit_length())
    return np.pad(array, [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1))


@dataclass(frozen=True, kw_only=True)
class _FamilyLearner(Learner):
    family: str | None = None

    def __post_init__(self) -> None:
        if self.family is not None:
            check_choice("family", self.family, MEAN_MODELS)

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family or "linear"]

    @property
    def in_levels(self) -> bool:
        return self._family.in_levels

    @property
    def support(self) -> tuple[float, float]:
        return self._family.support

    def as_classifier(self) -> Learner:
        if self.family not in (None, "logit"):
            raise InputError(f"A propensity needs family='logit', not {self.family!r}.")
        return dataclasses.replace(self, family="logit")


@dataclass(frozen=True, kw_only=True)
class Ridge(_FamilyLearner):
    """A GLM with a squared penalty on its standardised coefficients.

    The penalty is the one among `penalties` with the least loss in `cv`-fold cross-validation
    inside the training rows. `family` defaults to logit for a propensity, and linear otherwise.
    There may be up to 1,000 penalties, and `cv` may be up to 1,000.

    >>> jidid.estimate(..., method="dml", outcome_model=Ridge(), propensity_model=Ridge())
    """

    penalties: tuple[float, ...] = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0)
    cv: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("cv", self.cv, 2, MOST_VALIDATION_FOLDS)
        if isinstance(self.penalties, Sized) and len(self.penalties) > MOST_PENALTIES:
            raise InputError(
                f"penalties lists {len(self.penalties):,} numbers, above the limit of "
                f"{MOST_PENALTIES:,}. List fewer."
            )
        if np.ndim(self.penalties) != 1 or not len(self.penalties) or min(self.penalties) < 0:
            raise InputError(f"penalties={self.penalties!r} must list numbers, none negative.")
        object.__setattr__(self, "penalties", tuple(self.penalties))

    def train(self, rows: Training) -> Predictor:
        """Fit to the training folds. `estimate` calls this, and you need not."""
        standardise = rows.standardiser()

        def design(x: np.ndarray) -> np.ndarray:
            return _padded(np.column_stack([np.ones(len(x)), standardise(x)])).T

        held_out = _padded(rows.split(self.cv)) == np.arange(self.cv)[:, None]
        data = design(rows.x), _padded(rows.y), _padded(rows.normalised_weight())
        with own_settings():
            fitted = _tuned_ridge(self._family, *data, held_out, np.array(self.penalties, float))

        def predict(x: np.ndarray) -> np.ndarray:
            with own_settings():
                return np.asarray(self._family.mean(np.asarray(fitted) @ design(x)))[: len(x)]

        return predict


@partial(jax.jit, static_argnums=0, compiler_options=EXACT_MATH)
def _tuned_ridge(
    family: Family,
    design: Float[Array, "k n"],
    y: Float[Array, " n"],
    weight: Float[Array, " n"],
    held_out: Array,
    penalties: Float[Array, " penalties"],
) -> Float[Array, " k"]:
    slopes = jnp.arange(len(design)) > 0

    def validation_loss(penalty: Array, out: Array) -> Array:
        fitted = fit_coefficients(family, design, y, weight * ~out, penalty * slopes)
        return (weight * out) @ family.loss(y, fitted @ design)

    losses = jax.lax.map(
        lambda penalty: jax.vmap(partial(validation_loss, penalty))(held_out).sum(), penalties
    )
    return fit_coefficients(family, design, y, weight, penalties[jnp.nanargmin(losses)] * slopes)


@dataclass(frozen=True, kw_only=True)
class MLP(_FamilyLearner):
    """A multilayer perceptron, trained with AdamW and stopped early.

    A fifth of the training rows is held out. The loss there is checked every 25 steps, training
    ends after `patience` checks without a gain, and the best weights are kept. `family` defaults
    to logit for a propensity, and linear otherwise.

    `width` may be up to 10,000, `depth` up to 100 and `batch_size` up to 1,000,000. Their product
    may be up to 100,000,000, and the weights between layers may number up to 50,000,000.
    `max_steps` may be up to 10,000,000, and `patience` up to 1,000,000.

    >>> jidid.estimate(..., method="dml", outcome_model=MLP(), propensity_model=MLP(width=16))
    """

    width: int = 32
    depth: int = 2
    learning_rate: float = 0.005
    batch_size: int = 128
    max_steps: int = 5000
    patience: int = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        check_integer("width", self.width, 1, MOST_UNITS)
        check_integer("depth", self.depth, 1, MOST_LAYERS)
        check_integer("batch_size", self.batch_size, 1, MOST_BATCH_ROWS)
        check_integer("max_steps", self.max_steps, 1, MOST_STEPS)
        check_integer("patience", self.patience, 1, MOST_CHECKS)
        check_fraction("learning_rate", self.learning_rate, 0.005)
        self._check_size()

    def _check_size(self) -> None:
        """Counts that are each within their limit can still multiply to too much."""
        width, depth, batch_size = int(self.width), int(self.depth), int(self.batch_size)
        weights, activations = width**2 * (depth - 1), batch_size * width * depth
        if weights > MOST_WEIGHTS:
            raise InputError(
                f"width={width:,} and depth={depth} make {weights:,} weights, above the limit of "
                f"{MOST_WEIGHTS:,}. Ask for a smaller network."
            )
        if activations > MOST_ACTIVATIONS:
            raise InputError(
                f"batch_size times width times depth is {activations:,}, above the limit of "
                f"{MOST_ACTIVATIONS:,}. Ask for a smaller batch or network."
            )

    def train(self, rows: Training) -> Predictor:
        """Fit to the training folds. `estimate` calls this, and you need not."""
        standardise, weight = rows.standardiser(), rows.normalised_weight()
        average = np.average(rows.y, weights=weight)
        # The network learns departures from the mean, in units that do not depend on the data's.
        shift, unit = (0.0, 1.0) if self.in_levels else (average, rows.y.std())
        offset = self._family.link(average - shift)
        data = standardise(rows.x), (rows.y - shift) / unit, weight
        held_out = rows.split(5) == 0
        training = tuple(_padded(array[~held_out]) for array in data)
        validation = tuple(_padded(array[held_out]) for array in data)
        with own_settings():
            count, key = jnp.asarray((~held_out).sum()), jax.random.key(rows.seed)
            network = _train(self, training, validation, count, jnp.asarray(offset), key)

        def predict(x: np.ndarray) -> np.ndarray:
            with own_settings():
                mean = self._family.mean(offset + _forward(network, _padded(standardise(x))))
            return shift + unit * np.asarray(mean)[: len(x)]

        return predict


_STEPS_PER_CHECK = 25


@eqx.filter_jit
def _forward(network: eqx.nn.MLP, x: Float[Any, "n k"]) -> Float[Array, " n"]:
    return jax.vmap(network)(x)


@eqx.filter_jit(compiler_options=EXACT_MATH)  # type: ignore[call-overload]
def _train(
    settings: MLP, training: Any, validation: Any, count: Array, offset: Array, key: Array
) -> eqx.nn.MLP:
    key, first = jax.random.split(key)
    shape = training[0].shape[1], "scalar", settings.width, settings.depth
    network = eqx.nn.MLP(*shape, activation=jax.nn.silu, key=first)  # type: ignore[arg-type]
    initial, structure = eqx.partition(network, eqx.is_array)
    optimiser = optax.adamw(settings.learning_rate, weight_decay=0.01)

    def loss(params: Any, x: Array, y: Array, weight: Array) -> Array:
        index = offset + _forward(eqx.combine(params, structure), x)
        return jnp.mean(weight * settings._family.loss(y, index))

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        params, state = carry
        batch = jax.random.randint(key, (settings.batch_size,), 0, count)
        gradient = jax.grad(loss)(params, *(array[batch] for array in training))
        updates, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), None

    def check(carry: Any) -> Any:
        current, best, least, checks, idle = carry
        keys = jax.random.split(jax.random.fold_in(key, checks), _STEPS_PER_CHECK)
        current, _ = jax.lax.scan(step, current, keys)
        score = loss(current[0], *validation)
        best, least, idle = optax.tree.where(
            score < least, (current[0], score, 0), (best, least, idle + 1)
        )
        return current, best, least, checks + 1, idle

    def going(carry: Any) -> Array:
        return (carry[3] * _STEPS_PER_CHECK < settings.max_steps) & (carry[4] < settings.patience)

    start = (initial, optimiser.init(initial)), initial, jnp.inf, 0, 0
    return eqx.combine(jax.lax.while_loop(going, check, start)[1], structure)
