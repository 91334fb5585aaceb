"""Doubly robust instrumented difference-in-differences in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jidid.runtime.collector import paused as _paused
from jidid.runtime.loaded import recording as _recording

# Kernels on disk are keyed by the code that is loaded here.
with _recording(), _paused():
    from jidid import estimands, influence
    from jidid.analyses.bloom import Bloom
    from jidid.analyses.heterogeneity import Heterogeneity
    from jidid.analyses.leave_one_out import LeaveOneOut
    from jidid.analyses.quantiles import Quantiles
    from jidid.analyses.sensitivity import Sensitivity
    from jidid.analyses.summary import Summary
    from jidid.analyses.twfe import TWFE
    from jidid.api import estimate, load
    from jidid.errors import InputError, JididWarning
    from jidid.estimands import Estimand
    from jidid.inference.hypotheses import LargestT, Test
    from jidid.nuisance.families import Family
    from jidid.nuisance.glm import GLM
    from jidid.reading.file import read
    from jidid.report.markup import Latex
    from jidid.report.tables import PrintedFrame
    from jidid.results.aggregate import Aggregate, Overall, SensitivityInputs
    from jidid.results.comparison import Table, plot, table
    from jidid.results.fit import Fit
    from jidid.results.fits import Aggregates, Fits
    from jidid.results.result import Applied
    from jidid.runtime.cache import enable_compilation_cache

if TYPE_CHECKING:
    from jidid import simulate
    from jidid.analyses.orthogonality import Orthogonality, check_orthogonality
    from jidid.nuisance.jax_learners import MLP, Ridge

# A plain fit needs none of these.
_ON_DEMAND = {
    "simulate": "simulate",
    "MLP": "nuisance.jax_learners",
    "Ridge": "nuisance.jax_learners",
    "Orthogonality": "analyses.orthogonality",
    "check_orthogonality": "analyses.orthogonality",
}

__version__ = "0.1.0"

__all__ = [
    "GLM",
    "MLP",
    "TWFE",
    "Aggregate",
    "Aggregates",
    "Applied",
    "Bloom",
    "Estimand",
    "Family",
    "Fit",
    "Fits",
    "Heterogeneity",
    "InputError",
    "JididWarning",
    "LargestT",
    "Latex",
    "LeaveOneOut",
    "Orthogonality",
    "Overall",
    "PrintedFrame",
    "Quantiles",
    "Ridge",
    "Sensitivity",
    "SensitivityInputs",
    "Summary",
    "Table",
    "Test",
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
