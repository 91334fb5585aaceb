"""The kit for writing an estimand, and four estimands written with it."""

from jidid.estimands.cell import Cell
from jidid.estimands.compliers import ComplierDistributions, ComplierMeans
from jidid.estimands.contrasts import dr_contrast
from jidid.estimands.estimand import Estimand, Ratio
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, Group
from jidid.estimands.nuisances import Propensity, Regression
from jidid.estimands.time_corrected import TimeCorrected
from jidid.estimands.triple_difference import TripleDifference

__all__ = [
    "CONTROL",
    "EVERYONE",
    "EXPOSED",
    "Cell",
    "ComplierDistributions",
    "ComplierMeans",
    "Estimand",
    "Group",
    "Propensity",
    "Ratio",
    "Regression",
    "TimeCorrected",
    "TripleDifference",
    "dr_contrast",
]
