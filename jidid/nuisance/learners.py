"""What the engine asks of a learner, and the adapter for scikit-learn style estimators."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jidid.errors import InputError, check_choice
from jidid.nuisance.families import FAMILIES, MEAN_MODELS, PROPENSITY_MODELS, Family
from jidid.nuisance.traced import completed

Predictor = Callable[[Float[np.ndarray, "m k"]], Float[np.ndarray, " m"]]


class Training(NamedTuple):
    """A learner's training rows."""

    x: Float[np.ndarray, "n k"]
    y: Float[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"] | None
    cluster: np.ndarray  # a learner's own validation split keeps clusters whole
    seed: int

    def normalised_weight(self) -> Float[np.ndarray, " n"]:
        return np.ones(len(self.y)) if self.weight is None else self.weight / self.weight.mean()

    def split(self, parts: int) -> np.ndarray:
        """A random part, from 0 to parts - 1, for each row."""
        clusters, codes = np.unique(self.cluster, return_inverse=True)
        if len(clusters) < parts:
            codes = np.arange(len(self.y))
        return np.random.default_rng(self.seed).permutation(codes.max() + 1)[codes] % parts

    def standardiser(self) -> Callable[[np.ndarray], np.ndarray]:
        centre, spread = self.x.mean(0), self.x.std(0)
        spread = np.where(np.ptp(self.x, axis=0) > 0, spread, np.inf)
        return lambda x: (x - centre) / spread


class Learner:
    """A model that is trained on rows and predicts a conditional mean."""

    @property
    def in_levels(self) -> bool:
        """Whether a panel is fitted period by period, and not to the change."""
        raise NotImplementedError

    @property
    def support(self) -> tuple[float, float]:
        """The range in which the response must lie."""
        raise NotImplementedError

    def as_classifier(self) -> "Learner":
        """This learner, set up to predict a propensity."""
        raise NotImplementedError

    def train(self, rows: Training) -> Predictor:
        raise NotImplementedError


Model = Family | Learner


@dataclass(frozen=True, eq=False)
class ScikitLearner(Learner):
    estimator: Any

    @property
    def in_levels(self) -> bool:
        return hasattr(self.estimator, "predict_proba")

    @property
    def support(self) -> tuple[float, float]:
        return (0.0, 1.0) if self.in_levels else (-np.inf, np.inf)

    def as_classifier(self) -> Learner:
        if not self.in_levels:
            raise InputError(
                f"The propensity model {self!r} has no predict_proba. Pass a classifier that "
                "predicts probabilities."
            )
        return self

    def train(self, rows: Training) -> Predictor:
        try:
            from sklearn.base import clone
        except ImportError as error:
            raise InputError(
                'Outside learners need scikit-learn: pip install "jidid[learners]".'
            ) from error
        if self.in_levels and not np.isin(rows.y, (0, 1)).all():
            raise InputError(
                f"The classifier {self!r} needs a 0/1 response, but met "
                f"{rows.y[~np.isin(rows.y, (0, 1))][0]}. Pass a regressor instead."
            )
        model = clone(self.estimator, safe=False)
        if hasattr(model, "get_params"):
            unseeded = [
                name
                for name, value in model.get_params().items()
                if name.endswith("random_state") and value is None
            ]
            if unseeded:
                model.set_params(**dict.fromkeys(unseeded, rows.seed))
        if rows.weight is None:
            model.fit(rows.x, rows.y)
        else:
            self._fit_weighted(model, rows)
        if self.in_levels:
            return lambda x: np.asarray(model.predict_proba(x))[:, 1]
        return lambda x: np.ravel(model.predict(x))

    def _fit_weighted(self, model: Any, rows: Training) -> None:
        import sklearn

        weight = rows.normalised_weight()
        if sklearn.get_config()["enable_metadata_routing"] and _requests_weights(model):
            # Some step may have left its request unset, and then they go by name.
            with suppress(sklearn.exceptions.UnsetMetadataPassedError, NotImplementedError):
                model.fit(rows.x, rows.y, sample_weight=weight)
                return
        try:
            with sklearn.config_context(enable_metadata_routing=False):
                model.fit(rows.x, rows.y, **{_weight_keyword(model): weight})
        except TypeError as error:
            if "weight" not in str(error):
                raise
            raise InputError(
                f"The learner {self!r} cannot take sampling weights ({error}). Choose a learner "
                "whose fit has sample_weight, or leave out weights=."
            ) from error

    def __repr__(self) -> str:
        return type(self.estimator).__name__


def _requests_weights(model: Any) -> bool:
    routing = model.get_metadata_routing() if hasattr(model, "get_metadata_routing") else None
    return hasattr(routing, "route_params") and bool(routing.consumes("fit", ["sample_weight"]))  # type: ignore[union-attr]


def _weight_keyword(model: Any) -> str:
    if hasattr(model, "steps"):
        return f"{model.steps[-1][0]}__{_weight_keyword(model.steps[-1][1])}"
    parameters = inspect.signature(model.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    # A wrapper, such as a search, hands its keywords on.
    if any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
        for inner in (getattr(model, name, None) for name in ("estimator", "regressor")):
            if inner is not None:
                return _weight_keyword(inner)
        if type(model).__module__.startswith("sklearn."):
            return "sample_weight"
    raise TypeError(f"{type(model).__name__}.fit has no sample_weight")


def resolve_model(option: str, model: Any, *, propensity: bool) -> Model:
    """The family or learner that an option names."""
    if isinstance(model, type):
        raise InputError(f"{option} is the class {model.__name__}. Pass {model.__name__}().")
    if hasattr(model, "fit") and (hasattr(model, "predict") or hasattr(model, "predict_proba")):
        model = ScikitLearner(model)
    if isinstance(model, Learner):
        return model.as_classifier() if propensity else model
    if isinstance(model, Family):
        family = completed(model)
        if propensity and not 0 <= family.support[0] < family.support[1] <= 1:
            raise InputError(
                f"{option} predicts a probability, but the mean of {family.name} runs from "
                f"{family.support[0]:g} to {family.support[1]:g}. Keep it between 0 and 1."
            )
        return family
    check_choice(option, model, PROPENSITY_MODELS if propensity else MEAN_MODELS)
    return FAMILIES[model]
