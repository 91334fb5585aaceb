"""An estimand bound to a call's models and data. A model that it would ignore is refused."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from jidid.design.choices import Method
from jidid.design.columns.variables import Extent
from jidid.design.design import Design
from jidid.errors import InputError, show
from jidid.estimands.cell import Setting
from jidid.estimands.dose import DOSE
from jidid.estimands.nuisances import Propensity, Regression
from jidid.estimands.program import Program
from jidid.estimands.tracing import trace
from jidid.nuisance.learners import Learner, Model, ScikitLearner, resolve_model

DEFAULT_MODELS = {
    "outcome_model": "linear",
    "treatment_model": "linear",
    "propensity_model": "logit",
}

# A preset cannot change between calls, as a user's estimand can.
_trace_preset = lru_cache(maxsize=64)(trace)


class Estimator(NamedTuple):
    program: Program
    method: Method


def bind(method: Method, design: Design, processes: int) -> Estimator:
    models, between_doses = {}, design.rules.control == "dose"
    for option, default in DEFAULT_MODELS.items():
        if between_doses and default == "logit":
            models[option] = _dose_model(method.models[option])
        else:
            models[option] = resolve_model(
                option, method.models[option], propensity=default == "logit"
            )
    options = {None: "propensity_model", "treatment": "treatment_model"}
    options |= {DOSE: "propensity_model"} if between_doses else {}
    propensities, regressions, from_option = [], [], {}
    declarations = method.estimand.nuisances()
    if not isinstance(declarations, list | tuple):
        raise InputError("An estimand's nuisances() must return a list.")
    for declared in declarations:
        if not isinstance(declared, Propensity | Regression):
            raise InputError(f"nuisances() must list Propensity and Regression, not {declared!r}.")
        variable = declared.variable if isinstance(declared, Regression) else None
        option = options.get(variable, "outcome_model")
        if declared.model is None:
            model, from_option[variable] = models[option], option
        else:
            model = resolve_model("model", declared.model, propensity=variable is None)
        if isinstance(declared, Regression):
            regressions.append(replace(declared, model=model))
        else:
            propensities.append(replace(declared, model=model))

    setting = Setting(
        design.names.panel,
        tuple(design.positions[0]),
        tuple(propensities),
        tuple(regressions),
        method.trim,
    )
    program = (_trace_preset if method.preset else trace)(method.estimand, setting)
    used = {from_option.get(nuisance.variable) for nuisance in program.nuisances}
    for option, default in DEFAULT_MODELS.items():
        if option not in used and method.models[option] != default:
            raise InputError(
                f"{option} has no effect with method={method!r}, which does not fit that "
                "model. Leave it out, or use method='dr'."
            )
    if method.trim is not None and not program.propensities:
        raise InputError(f"trim has no effect with method={method!r}: it has no propensity.")
    if design.columns and not program.nuisances:
        raise InputError(f"covariates have no effect with {method!r}, which fits no model.")
    _check_learners(program, method, design, processes)
    _check_responses(program, design)
    return Estimator(program, method)


def _dose_model(given: Any) -> Model:
    """The dose's mean given the covariates takes the place of the propensity."""
    name = "linear" if isinstance(given, str) and given == "logit" else given
    if not isinstance(name, str) or name == "linear":
        model = resolve_model("propensity_model", name, propensity=False)
        if not model.in_levels:
            return model
    raise InputError(
        f"With control='dose', propensity_model predicts the dose, which {given!r} cannot. Leave "
        "it out for a linear model, or pass a regressor with method='dml'."
    )


def centred_variables(estimator: Estimator, design: Design) -> set[int]:
    """Where the variables are from which `absorb` subtracts each group's mean.

    A logit or a Poisson model needs its response as it is, and so may a user's formula.
    """
    if not vars(type(estimator.method.estimand)).get("levels_cancel"):
        return set()
    linear = {r.variable for r in estimator.program.setting.regressions if not r.model.in_levels}
    return {at for own in design.positions for name, at in own.items() if name in linear - {DOSE}}


def _check_learners(program: Program, method: Method, design: Design, processes: int) -> None:
    for nuisance in program.nuisances:
        parent = nuisance.weighted_by
        if parent and (isinstance(nuisance.model, Learner) or isinstance(parent.model, Learner)):
            raise InputError("A regression that is weighted by odds takes GLMs only. Use 'dml'.")
        if not isinstance(nuisance.model, Learner):
            continue
        if not method.cross_fitted:
            raise InputError(
                f"The learner {nuisance.model!r} needs cross-fitting for valid inference. Use "
                "method='dml' (or folds=5 with your own estimand)."
            )
        if not design.columns:
            raise InputError(f"The learner {nuisance.model!r} needs covariates to learn from.")
        if processes > 1:
            raise InputError("A learner needs all rows in one process. Across hosts, use GLMs.")


def _check_responses(program: Program, design: Design) -> None:
    """Refuse a model whose response is outside its range, or whose `where` is not 0 or 1."""
    for at, positions in enumerate(design.positions):
        names = dict(zip(program.variables, program.reads[at % len(program.reads)], strict=True))
        for nuisance in program.nuisances:
            if nuisance.variable is None:
                continue
            if nuisance.where is not None:
                _check_where(
                    names[nuisance.where], design.extents[positions[names[nuisance.where]]]
                )
            variable, model = names[nuisance.variable], nuisance.model
            extent, (low, high) = design.extents[positions[variable]], model.support
            binary = high == 1 and (variable == "treatment" or isinstance(model, ScikitLearner))
            wrong = extent.not_binary if binary else None
            wrong = extent.low if extent.low < low else extent.high if extent.high > high else wrong
            if wrong is not None:
                column = design.names.of_variables(at, len(design.positions))
                allowed = "0 or 1" if binary else f"from {low:g} to {high:g}"
                raise InputError(
                    f"The {getattr(model, 'name', model)} model needs values that are {allowed}, "
                    f"but column {show(column.get(variable, variable))} holds {show(wrong)}. "
                    "Recode it, or use the linear model."
                )


def _check_where(variable: str, extent: Extent) -> None:
    if extent.not_binary is not None:
        raise InputError(
            f"A regression's where={variable!r} must be 0 or 1 in every row, but it holds "
            f"{show(extent.not_binary)}. Make such a variable in the estimand's variables()."
        )


def check_unchanged(estimator: Estimator) -> None:
    """A copy of an estimand still reads the globals and closures that its formula did."""
    program = estimator.program
    if not estimator.method.preset and trace(program.estimand, program.setting) != program:
        raise InputError(
            f"The formula of the estimand {program.estimand!r} has changed since this fit was "
            "made. Estimate again."
        )
