"""A result's design, in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jidid.errors import counted, listing, show
from jidid.specification import TWFE_METHOD, Facts, Inference, Sample, Specification

AGGREGATES = {
    "pooled": "pooled over the cells after exposure",
    "dynamic": "by event time",
    "cohort": "by cohort",
    "calendar": "by period",
    "cumulative": "summed over periods",
    "simple": "over all cells",
    "custom": "under custom weights",
}
_CONTROLS = {"never": "never exposed", "notyet": "not yet exposed"}
_METHODS = {
    "dr": "doubly robust",
    "dml": "cross-fitted doubly robust",
    "reg": "outcome regression",
    "ipw": "inverse probability weighting",
    "std_ipw": "normalised inverse probability weighting",
    "improved": "improved doubly robust",
    TWFE_METHOD: "two-way fixed effects",
}
_MOST_NAMES = 10  # of outcomes or covariates, in a header


def quantity(specification: Specification, of: str) -> str:
    """What the rows of a result are, where `of` is the estimate or one side of its ratio."""
    if _is_a_side(specification, of):
        return of.replace("_", " ").capitalize()
    if specification.method not in _METHODS:
        name = specification.method
    else:
        name = "LATT" if specification.ratio else "ATT"
    return f"Difference in {name}" if specification.difference else name


def _is_a_side(specification: Specification, of: str) -> bool:
    return of == "first_stage" or (of == "reduced_form" and specification.ratio)


def axis(specification: Specification, of: str) -> str:
    """The quantity, with its variables."""
    name, treatment = quantity(specification, of), specification.treatment
    outcome = names(specification.outcome, 5)
    if of == "first_stage":
        return f"{name}: {treatment or 'exposure'}"
    if specification.method not in _METHODS or _is_a_side(specification, of):
        return f"{name}: {outcome}"
    return f"{name} on {outcome}" if treatment is None else f"{name} of {treatment} on {outcome}"


def titled(title: str, facts: Facts) -> str:
    return f"{title} ({facts.part})" if facts.part else title


def header(facts: Facts) -> list[str]:
    """The variables, the data, the method and the inference, a line each."""
    specification, data = facts.specification, _data(facts.specification, facts.samples)
    design = [f"{data}; controls: {controls(specification)}"]
    if specification.by_moves:
        design = [data, f"instrument: {specification.instrument}; {_comparison(specification)}"]
    second = [sample.treatment for sample in facts.samples if sample.treatment is not None]
    if second:
        design.insert(
            1, f"first stage from {specification.treatment_data}: {_data(specification, second)}"
        )
    return [
        _variables(specification, whole=not facts.part),
        *design,
        f"{_method(specification)}; standard errors: {_errors(facts)}",
        _inference(facts.inference),
    ]


def controls(specification: Specification) -> str:
    if specification.method == TWFE_METHOD:
        return "every other cohort"
    if not specification.by_moves:
        return _CONTROLS[specification.control]
    if specification.control == "notyet":
        return "staying put meanwhile" if specification.moves == "all" else "not yet moved"
    return {"never": "never moving", "dose": "other doses"}[specification.control]


def moves(specification: Specification) -> str:
    """Which moves of the instrument are events; empty in the paper's design."""
    if not specification.by_moves or specification.method == TWFE_METHOD:
        return ""
    return {"all": "every move", "first": "first moves", None: "moves"}[specification.moves]


def _comparison(specification: Specification) -> str:
    if specification.method == TWFE_METHOD:
        return "its level, against all other units and periods"
    if specification.control == "dose":
        return f"{moves(specification)}, larger against smaller or none"
    against = "never move"
    if specification.control == "notyet":
        against = "stay put meanwhile" if specification.moves == "all" else "have not yet moved"
    return f"{moves(specification)}, against those who {against}"


def clustering(specification: Specification) -> str:
    column = specification.clustered_by
    return "robust" if column is None else f"clustered by {name_of(column)}"


def name_of(column: Any) -> str:
    """Of a column, or of the id that several make."""
    return " x ".join(map(str, column)) if isinstance(column, list) else str(column)


def names(columns: Any, limit: int = _MOST_NAMES) -> str:
    """Of a column or a formula, or of a list of columns."""
    return listing(map(str, columns), limit) if isinstance(columns, list) else str(columns)


def _variables(specification: Specification, *, whole: bool) -> str:
    roles = {
        "outcome": specification.outcome,
        "treatment": specification.treatment,
        "weights": specification.weights,
        "by": specification.by if whole else None,  # a part's title says which subgroup it is
        "covariates": specification.covariates or "none",
    }
    return "; ".join(f"{role}: {names(name)}" for role, name in roles.items() if name is not None)


def _count(samples: Sequence[Sample], noun: str) -> str:
    """Outcomes that are missing in different rows have different counts."""
    counts = {getattr(sample.used, f"{noun}s") for sample in samples}
    text = counted(max(counts), noun)
    return f"up to {text}" if len(counts) > 1 else text


def _data(specification: Specification, samples: Sequence[Sample]) -> str:
    kind = (
        f"panel of {_count(samples, 'unit')}" if specification.panel else "repeated cross-sections"
    )
    data = f"{kind}, {_count(samples, 'row')}"
    if specification.absorb is not None:
        data += f", {name_of(specification.absorb)} effects"
    return f"{data} in all subgroups" if samples[0].all_subgroups else data


def _method(specification: Specification) -> str:
    words = [_METHODS.get(specification.method, specification.method)]
    doses = specification.control == "dose" and specification.method != TWFE_METHOD
    if doses:
        words = [words[0].replace("doubly robust", "partially linear slopes")]
    for role, model, default in (
        ("outcome", specification.outcome_model, "linear"),
        ("treatment", specification.treatment_model, "linear"),
        ("dose" if doses else "propensity", specification.propensity_model, "logit"),
    ):
        if model != default:
            words.append(f"{model} {role} model")
    if specification.composition == "changing":
        words.append("changing composition")
    if specification.overlap == "drop":
        words.append("on common support")
    if specification.rebase and specification.rebase_window:
        low, high = ("the end" if end is None else show(end) for end in specification.rebase_window)
        words.append(f"rebased ({specification.rebase}, {low} to {high})")
    elif specification.rebase:
        words.append(f"rebased ({specification.rebase})")
    return ", ".join(words)


def _errors(facts: Facts) -> str:
    specification, draws = facts.specification, facts.inference.draws
    if specification.method == TWFE_METHOD:
        source = "sandwich"
    elif draws is None:
        source = f"{specification.variance} influence"
    else:
        source = f"{draws:,} bootstrap draws"
    text = f"{source}, {clustering(specification)}"
    return text if specification.cluster is None else f"{text} ({_count(facts.samples, 'cluster')})"


def _inference(inference: Inference) -> str:
    name = "small-sample, with t intervals" if inference.kind == "small" else inference.kind
    fewest = inference.fewest_clusters
    if fewest == float("inf"):
        return f"inference: {name}"
    size = f"{fewest:,.0f}" if fewest >= 10 else f"{fewest:.1f}".removesuffix(".0")
    clusters = "1 effective cluster" if size == "1" else f"{size} effective clusters"
    return f"inference: {name}; the smallest group has {clusters}"
