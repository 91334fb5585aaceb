"""Estimands from a bare function, and one cell's numbers for NumPy to check them against."""

import numpy as np

import jidid


def estimand(formula, *nuisances, **attributes):
    members = {"nuisances": lambda self: nuisances, "formula": lambda self, cell: formula(cell)}
    return type("Mine", (jidid.Estimand,), members | attributes)()


def changes(data, cohort, now=2, base=1):
    wide = data[data["cohort"] == cohort].pivot(index="unit", columns="time", values="outcome")
    return (wide[now] - wide[base]).to_numpy()


def error_by_differences(statistic, count):
    """The sandwich standard error of a function of weights, from central differences."""
    steps = 1e-4 * np.eye(count)
    return np.linalg.norm([(statistic(1 + step) - statistic(1 - step)) / 2e-4 for step in steps])
