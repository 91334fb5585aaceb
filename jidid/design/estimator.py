"""Bind an estimand to a call's models and data, refusing options that it would ignore."""

from dataclasses import replace
from functools import lru_cache

from jidid.design.design import Design
from jidid.errors import InputError, show
from jidid.estimands.cell import Setting
from jidid.estimands.estimand import Propensity, Regression
from jidid.estimands.program import Program
from jidid.estimands.tracing import trace
from jidid.nuisance.learners import Learner, ScikitLearner, resolve_model
from jidid.options import Options
from jidid.runtime.team import Team

_DEFAULT_MODELS = {
    "outcome_model": "linear",
    "treatment_model": "linear",
    "propensity_model": "logit",
}

# A preset cannot change between calls, as a user's estimand can.
_trace_preset = lru_cache(maxsize=64)(trace)


def bind(options: Options, variables: tuple[str, ...], team: Team) -> Program:
    models = {
        option: resolve_model(option, getattr(options, option), propensity=default == "logit")
        for option, default in _DEFAULT_MODELS.items()
    }
    propensities, regressions, from_option = [], [], {}
    declarations = options.estimand.nuisances()
    if not isinstance(declarations, list | tuple):
        raise InputError("An estimand's nuisances() must return a list.")
    for declared in declarations:
        if not isinstance(declared, Propensity | Regression):
            raise InputError(f"nuisances() must list Propensity and Regression, not {declared!r}.")
        variable = declared.variable if isinstance(declared, Regression) else None
        option = {None: "propensity_model", "treatment": "treatment_model"}.get(
            variable, "outcome_model"
        )
        if declared.model is None:
            model, from_option[variable] = models[option], option
        else:
            model = resolve_model("model", declared.model, propensity=variable is None)
        if isinstance(declared, Regression):
            regressions.append(replace(declared, model=model))
        else:
            propensities.append(replace(declared, model=model))

    setting = Setting(
        options.panel, variables, tuple(propensities), tuple(regressions), options.trim
    )
    program = (_trace_preset if isinstance(options.method, str) else trace)(
        options.estimand, setting
    )
    used = {from_option.get(nuisance.variable) for nuisance in program.nuisances}
    for option, default in _DEFAULT_MODELS.items():
        if option not in used and getattr(options, option) != default:
            raise InputError(
                f"{option} has no effect with method={options.method!r}, which does not fit that "
                "model. Leave it out, or use method='dr'."
            )
    if options.trim is not None and not program.propensities:
        raise InputError(
            f"trim has no effect with method={options.method!r}: it has no propensity."
        )
    if options.covariates is not None and len(options.covariates) and not program.nuisances:
        raise InputError(f"covariates have no effect with {options.method!r}, which fits no model.")
    _check_learners(program, options, team)
    return program


def _check_learners(program: Program, options: Options, team: Team) -> None:
    for nuisance in program.nuisances:
        parent = nuisance.weighted_by
        if parent and (isinstance(nuisance.model, Learner) or isinstance(parent.model, Learner)):
            raise InputError("A regression that is weighted by odds takes GLMs only. Use 'dml'.")
        if not isinstance(nuisance.model, Learner):
            continue
        if not options.cross_fitted:
            raise InputError(
                f"The learner {nuisance.model!r} needs cross-fitting for valid inference. Use "
                "method='dml' (or folds=5 with your own estimand)."
            )
        if options.covariates is None or not len(options.covariates):
            raise InputError(f"The learner {nuisance.model!r} needs covariates to learn from.")
        if team.size > 1:
            raise InputError("A learner needs all rows in one process. Across hosts, use GLMs.")


def check_responses(program: Program, design: Design, options: Options) -> list[str]:
    """Refuse a model whose response is outside its range, and note a non-binary treatment."""
    for nuisance in program.nuisances:
        variable, model = nuisance.variable, nuisance.model
        for slots in design.slots if variable is not None else ():
            extent, (low, high) = design.extents[slots[str(variable)]], model.support
            binary = high == 1 and (variable == "treatment" or isinstance(model, ScikitLearner))
            wrong = extent.not_binary if binary else None
            wrong = extent.low if extent.low < low else extent.high if extent.high > high else wrong
            if wrong is not None:
                column = {"outcome": options.outcome, "treatment": options.treatment}
                allowed = "0 or 1" if binary else f"from {low:g} to {high:g}"
                raise InputError(
                    f"The {getattr(model, 'name', model)} model needs values that are {allowed}, "
                    f"but column {show(column.get(str(variable), variable))} holds {show(wrong)}. "
                    "Recode it, or use the linear model."
                )
    if options.treatment is None or design.extents[1].not_binary is None:
        return []
    return [
        f"The treatment {show(options.treatment)} is not binary, so each ratio is an average "
        "causal response: the effect of one unit of treatment, among those whom exposure moves."
    ]
