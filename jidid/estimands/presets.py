"""The estimands behind the named methods."""

from jidid.estimands import composition, contrasts
from jidid.estimands.estimand import Estimand
from jidid.estimands.nuisances import Propensity
from jidid.estimands.triple_difference import TripleDifference
from jidid.estimands.wald import Wald

_TILTING = Propensity(model="tilting")

PRESETS: dict[str, Estimand] = {
    "dr": Wald(contrasts.dr_contrast, orthogonal=True),
    "dml": Wald(contrasts.dr_contrast, orthogonal=True),
    "reg": Wald(contrasts.regression_contrast),
    "ipw": Wald(contrasts.ipw_contrast),
    "std_ipw": Wald(contrasts.normalised_ipw_contrast),
    "improved": Wald(contrasts.dr_contrast, (_TILTING,), weighted_by=_TILTING, orthogonal=True),
}
CHANGING = Wald(composition.changing_contrast, composition.PROPENSITIES, orthogonal=True)


def is_arithmetic(estimand: Estimand) -> bool:
    """Whether the formula is known only to add, subtract and multiply its predictions."""
    named = any(estimand is each for each in (*PRESETS.values(), CHANGING))
    return named or type(estimand) is TripleDifference
