"""Doubly robust instrumented difference-in-differences in JAX."""

from jidid import estimands, influence, simulate
from jidid.api import estimate, load
from jidid.errors import InputError, JididWarning
from jidid.estimands import Estimand
from jidid.nuisance.glm import GLM
from jidid.nuisance.jax_learners import MLP, Ridge
from jidid.reading.file import read
from jidid.report.comparison import table
from jidid.report.plots import plot
from jidid.results.aggregate import Aggregate
from jidid.results.fit import Fit
from jidid.results.fits import Aggregates, Fits
from jidid.results.orthogonality import check_orthogonality
from jidid.runtime.cache import enable_compilation_cache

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
