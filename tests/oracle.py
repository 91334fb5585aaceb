"""A naive NumPy estimator that shares no code with the package.

Every function takes the observations' weights, so derivatives come from finite differences.
"""

import numpy as np


def glm(x, y, w, family):
    beta = np.zeros(x.shape[1])
    for _ in range(1 if family == "linear" else 25):
        mean = predict(x, beta, family)
        residual, slope = y - mean, {"linear": 1, "poisson": mean}.get(family, mean * (1 - mean))
        if family == "tilting":
            slope = (1 - y) * np.exp(x @ beta)
            residual = y - slope
        beta = beta + np.linalg.solve((x.T * w * slope) @ x, x.T @ (w * residual))
    return beta


def predict(x, beta, family):
    index = x @ beta
    if family in ("linear", "poisson"):
        return index if family == "linear" else np.exp(index)
    return 1 / (1 + np.exp(-index))


def cell(
    data, cohort, time, base, *, unit, control="never", method="dr", w=None, trim=None, **models
):
    """(reduced form, first stage) of one cell. `w` has a weight for each row of `data`."""
    data = data.assign(w=1.0 if w is None else w)
    later = (data.cohort > max(time, base)) & (control == "notyet")
    data = data[(data.cohort == cohort) | (data.cohort == 0) | later]
    if unit:
        now, before = (data[data.time == t].set_index("unit") for t in (time, base))
        both = now.index.intersection(before.index)
        now, before = now.loc[both], before.loc[both]
        rows = now if time < base else before
    else:
        rows = data[data.time.isin([time, base])]
    x = np.column_stack([np.ones(len(rows)), rows.x, rows.z])
    d, w, fold = (rows.cohort == cohort).to_numpy(float), rows.w.to_numpy(), rows.fold.to_numpy()

    def fitted(y, weight, family):
        if method != "dml":
            return predict(x, glm(x, y, weight, family), family)
        each = [predict(x, glm(x, y, weight * (fold != k), family), family) for k in range(3)]
        return np.choose(fold, each)

    def mean(value, weight):
        return (w * weight) @ value / (w * weight).sum()

    p = fitted(d, w, "tilting" if method == "improved" else "logit")
    odds = (1 - d) * p / (1 - p) * (p <= (trim or 1))
    controls = w * (odds if method == "improved" else 1 - d)

    def panel_contrast(name, family):
        y1, y0 = now[name].to_numpy(float), before[name].to_numpy(float)
        if method == "ipw":
            return mean((d - odds) * (y1 - y0), 1) / mean(d, 1)
        m = (
            0
            if method == "std_ipw"
            else fitted(y1, controls, family) - fitted(y0, controls, family)
        )
        return mean(y1 - y0 - m, d) - (0 if method == "reg" else mean(y1 - y0 - m, odds))

    def level(name, family, t):
        y, s = rows[name].to_numpy(float), (rows.time == t).to_numpy(float)
        if method == "ipw":
            return mean((d - odds) * s * y, 1) / mean(d, 1) / mean(s, 1)
        if method == "std_ipw":
            return mean(y, d * s) - mean(y, odds * s)
        m0, m1 = fitted(y, controls * s, family), fitted(y, w * d * s, family)
        if method == "reg":
            return mean(y, d * s) - mean(m0, d)
        return mean(y - m1, d * s) - mean(y - m0, odds * s) + mean(m1 - m0, d)

    pairs = [(name, models.get(f"{name}_model", "linear")) for name in ("outcome", "treatment")]
    if unit:
        return np.array([panel_contrast(*pair) for pair in pairs])
    return np.array([level(*pair, time) - level(*pair, base) for pair in pairs])


def cells(data, frame, **options):
    keys = zip(frame.cohort, frame.time, strict=True)
    return np.array([cell(data, e, t, e - 1, **options) for e, t in keys])


def aggregate(kind, frame, parts, size, weighted):
    """(rows, overall) from the cells' parts and the cohorts' sizes."""
    share, latt = frame.cohort.map(size).to_numpy(), parts[:, 0] / parts[:, 1]
    if kind == "simple":
        return np.array([np.average(latt, weights=share)] * 2)
    key = {"dynamic": frame.time - frame.cohort, "cohort": frame.cohort}.get(kind, frame.time)
    weight = share * parts[:, 1] if weighted else share
    rows = np.array([np.average(latt[key == k], weights=weight[key == k]) for k in np.unique(key)])
    if kind == "cumulative":
        return np.append(rows.cumsum(), rows.sum())
    return np.append(
        rows, np.average(rows, weights=size[np.unique(key)] if kind == "cohort" else None)
    )


def derivative(function, w, direction, step=1e-5):
    """Of a function of the weights, as they are scaled along `direction`."""
    return (function(w * (1 + step * direction)) - function(w * (1 - step * direction))) / (
        2 * step
    )
