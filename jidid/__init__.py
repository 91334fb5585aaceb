"""Doubly robust instrumented difference-in-differences in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jidid import estimands, influence
from jidid.api import estimate, load
from jidid.errors import InputError, JididWarning
from jidid.estimands import Estimand
from jidid.nuisance.glm import GLM
from jidid.reading.file import read
from jidid.report.comparison import table
from jidid.report.plots import plot
from jidid.results.aggregate import Aggregate
from jidid.results.fit import Fit
from jidid.results.fits import Aggregates, Fits
from jidid.runtime.cache import enable_compilation_cache

if TYPE_CHECKING:
    from jidid import simulate
    from jidid.analyses.orthogonality import check_orthogonality
    from jidid.nuisance.jax_learners import MLP, Ridge

# A plain fit needs none of these.
_ON_DEMAND = {
    "simulate": "simulate",
    "MLP": "nuisance.jax_learners",
    "Ridge": "nuisance.jax_learners",
    "check_orthogonality": "analyses.orthogonality",
}

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "MLP",
    "Aggregate",
    "Aggregates",
    "Estimand",
    "Fit",
    "Fits",
    "InputError",
    "JididWarning",
    "Ridge",
    "check_orthogonality",
    "enable_compilation_cache",
    "estimands",
    "estimate",
    "influence",
    "load",
    "plot",
    "read",
    "simulate",
    "table",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'jidid' has no attribute {name!r}")
    module = importlib.import_module(f"jidid.{_ON_DEMAND[name]}")
    return module if name == "simulate" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
