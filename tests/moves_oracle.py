"""Instruments that move, estimated naively from the definitions: no episodes, and no package code.

Every function takes the units' weights, so derivatives come from finite differences.
"""

import numpy as np
import pandas as pd
from oracle import glm, predict

PERIODS = 5
CALL = {"outcome": "y", "treatment": "d", "time": "time", "instrument": "tax", "unit": "unit"}


def taxes(states=60, people=10, seed=0, chance=0.25):
    """A tax that each state moves now and then, both ways, except in a quarter. The effect is 2."""
    rng = np.random.default_rng(seed)
    steps = rng.choice([-1.0, 0.5, 1.0, 2.0], (states, PERIODS)) * (
        rng.random((states, PERIODS)) < chance
    )
    steps[:, 0], steps[: states // 4] = 0, 0
    tax = rng.integers(3, 7, (states, 1)) + steps.cumsum(1)
    state = np.arange(states).repeat(people)
    shape, time = (len(state), PERIODS), np.arange(1, PERIODS + 1)
    x = rng.standard_normal((len(state), 1))
    d = 0.5 * tax[state] + 0.1 * x * time + 0.3 * rng.standard_normal(shape)
    y = (
        2 * d
        + 3 * rng.standard_normal((states, 1))[state]
        + 0.2 * x * time
        + rng.standard_normal(shape)
    )
    columns = {"unit": np.arange(len(state))[:, None], "state": state[:, None], "time": time}
    columns |= {"tax": tax[state], "x": x, "d": d, "y": y, "w": rng.uniform(0.5, 2, x.shape)}
    return pd.DataFrame({name: np.broadcast_to(v, shape).ravel() for name, v in columns.items()})


def wide(data):
    """Units by periods, with NaN where a unit has no row."""
    names = ["tax", "x", "d", "y"]
    return {
        name: data.pivot(index="unit", columns="time", values=name).to_numpy() for name in names
    }


def stays(z, first, last):
    """Known at both ends, and the same wherever it is known between them."""
    window = z[:, first : last + 1]
    same = (window == window[:, :1]) | np.isnan(window)
    return same.all(1) & ~np.isnan(window[:, [0, -1]]).any(1)


def unmoved(z, last):
    window = z[:, : last + 1]
    return np.array([len(set(row[~np.isnan(row)])) <= 1 for row in window])


def roles(z, e, t, moves, control):
    """The exposed and the controls of the cell (e, t), and each unit's dose."""
    dose = np.nan_to_num(z[:, e] - z[:, e - 1])
    low, high = min(t, e - 1), max(t, e - 1)
    seen = ~np.isnan(z[:, [t, e - 1]]).any(1)
    if moves == "first":
        crossed = (np.sign(dose)[:, None] * (z[:, e : t + 1] - z[:, [e - 1]]) < 0).any(1)
        exposed, controls = unmoved(z, e - 1) & ~crossed, unmoved(z, high)
    else:
        exposed, controls = stays(z, e, t) if t >= e else stays(z, low, high), stays(z, low, high)
    if control == "never":
        controls = unmoved(z, z.shape[1])
    return exposed & (dose != 0) & seen, controls & (dose == 0) & seen, dose


def cell(table, e, t, w, moves, control):
    """(reduced form, first stage, weight), with periods as positions."""
    exposed, controls, dose = roles(table["tax"], e, t, moves, control)
    changes = np.array([table[name][:, t] - table[name][:, e - 1] for name in "yd"]).T
    x = np.column_stack([np.ones(len(w)), *(table[n][:, min(t, e - 1)] for n in ("x", "tax"))])
    if control == "dose":
        rows = exposed | controls
        x, z, w = x[rows, :2], (dose * exposed)[rows], w[rows]
        residual = z - x @ glm(x, z, w, "linear")
        return np.append(w * residual @ changes[rows] / (w @ residual**2), w @ residual**2)
    sums = np.zeros(3)
    for sign in (1, -1):
        movers = exposed & (np.sign(dose) == sign)
        if movers.any():
            rows = movers | controls
            own, weight, moved = x[rows], w[rows], movers[rows].astype(float)
            p = predict(own, glm(own, moved, weight, "logit"), "logit")
            odds = weight * (1 - moved) * p / (1 - p)
            left = np.array(
                [v - own @ glm(own, v, weight * (1 - moved), "linear") for v in changes[rows].T]
            )
            contrast = left @ (weight * moved) / (weight @ moved) - left @ odds / odds.sum()
            sums += (weight @ moved) * np.append(sign * contrast, 1)
    return np.append(sums[:2] / sums[2], sums[2])


def cells(table, frame, w, moves, control):
    keys = zip(frame["cohort"], frame["time"], strict=True)
    return np.array([cell(table, int(e) - 1, int(t) - 1, w, moves, control) for e, t in keys])


def two_way(data, unit, w="w"):
    """2SLS with dummies for units and periods, and its sandwich by state."""
    dummies = pd.get_dummies(data[[unit, "time"]].astype(str)).to_numpy(float)
    root = np.sqrt(data[w].to_numpy())[:, None]
    values = data[["y", "d", "tax"]].to_numpy() * root
    y, d, z = (values - dummies * root @ np.linalg.lstsq(dummies * root, values)[0]).T
    slope = z @ y / (z @ d)
    return slope, np.linalg.norm(np.bincount(data["state"], z * (y - slope * d))) / abs(z @ d)
