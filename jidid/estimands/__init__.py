"""The kit for writing an estimand, and three estimands written with it."""

from jidid.estimands.cell import Cell
from jidid.estimands.compliers import ComplierDistributions, ComplierMeans, TripleDifference
from jidid.estimands.contrasts import dr_contrast
from jidid.estimands.estimand import Estimand, Propensity, Ratio, Regression
from jidid.estimands.groups import CONTROL, EVERYONE, EXPOSED, Group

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
    "TripleDifference",
    "dr_contrast",
]
