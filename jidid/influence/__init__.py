"""Influence functions from building blocks, and the Gateaux derivative that checks them."""

from jidid.influence.autodiff import gateaux
from jidid.influence.block import Block, apply, stack
from jidid.influence.rules import (
    conditional_density,
    conditional_mean,
    conditional_probability,
    mean,
    probability,
    weighted_mean,
)

__all__ = [
    "Block",
    "apply",
    "conditional_density",
    "conditional_mean",
    "conditional_probability",
    "gateaux",
    "mean",
    "probability",
    "stack",
    "weighted_mean",
]
