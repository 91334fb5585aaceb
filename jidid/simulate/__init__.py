"""The paper's designs, and a Monte Carlo runner."""

from jidid.simulate.designs import one_sided, staggered, true_effects, two_period
from jidid.simulate.replications import monte_carlo

__all__ = ["monte_carlo", "one_sided", "staggered", "true_effects", "two_period"]
