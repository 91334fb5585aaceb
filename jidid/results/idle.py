"""Notes on options that are accepted and change nothing.

Most idle options are refused, in `options.py` and `design/estimator.py`. These ones are not, since
a released version took them, and a program that ran then must still run.
"""

from __future__ import annotations

from collections.abc import Iterator

from jidid.design.estimator import DEFAULT_MODELS
from jidid.errors import check_window
from jidid.inference.selection import Request
from jidid.notes import Kind, Note
from jidid.nuisance.learners import Learner
from jidid.options import Options
from jidid.passes.solution import Solution

# Without covariates, each of these methods is the same difference of four means as "dr".
_SAME_WITHOUT_COVARIATES = ("reg", "std_ipw", "improved")


def idle_options(options: Options, solution: Solution) -> Iterator[Note]:
    """Of a call of `estimate`."""
    if options.folds is not None and not options.cross_fitted:
        text = f"The option folds has no effect, since the method {options.method!r} has no folds."
        yield Note(Kind.METHOD, text, "Use method='dml' to cross-fit.")
    has_learner = any(isinstance(each.model, Learner) for each in solution.program.nuisances)
    if options.seed and options.folding.folds == 1 and not has_learner:
        text = "The option seed has no effect, since this fit draws nothing at random."
        yield Note(Kind.IDLE, text, "bands() and bootstrap() each take their own seed.")
    if options.horizon is not None:
        yield from _on_horizon(options)
    if isinstance(options.method, str) and not solution.design.columns:
        yield from _without_covariates(options)


def _on_horizon(options: Options) -> Iterator[Note]:
    low, _ = check_window("horizon", options.horizon)
    if options.placebo and low >= 0:
        text = "The option placebo has no effect, since the horizon starts at exposure or later."
        yield Note(Kind.IDLE, text, "Give horizon= a negative lower end.")
    if not options.placebo and -float("inf") < low < 0:
        text = "The negative lower end of the horizon has no effect without placebo cells."
        yield Note(Kind.IDLE, text, "Add placebo=True for the periods before exposure.")


def _without_covariates(options: Options) -> Iterator[Note]:
    """Every model is then a constant, so no way of fitting or using one differs from another."""
    defaults = DEFAULT_MODELS | {"composition": "stable", "variance": "full"}
    idle = [name for name, default in defaults.items() if getattr(options, name) != default]
    if options.method in _SAME_WITHOUT_COVARIATES:
        idle.append("method")
    for name in idle:
        text = f"Without covariates, the choice of {name} has no effect on the estimates."
        yield Note(Kind.IDLE, text)
    if options.trim is not None:
        text = (
            "Without covariates, a cell's controls all have the same propensity, so the option "
            "trim has no effect unless it drops them all."
        )
        yield Note(Kind.IDLE, text)


def idle_weighting(request: Request, *, ratio: bool) -> Iterator[Note]:
    """Of a call of `aggregate`. `ratio` says whether the fit has a first stage."""
    if request.complier_weighted is None:
        return
    idle = "The option complier_weighted has no effect"
    if request.of != "estimate":
        yield Note(Kind.IDLE, f"{idle} on an average of reduced forms or of first stages.")
    elif not ratio and request.kind != "custom":  # there it makes the weights sum to one
        yield Note(Kind.IDLE, f"{idle}, since this fit has no first stage.")
    elif request.kind == "simple" and request.complier_weighted:
        text = f"{idle} on the simple average, which weights by cohort size alone."
        yield Note(Kind.METHOD, text, "Use aggregate('pooled') to weight by compliers.")
