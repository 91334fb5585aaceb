"""Confidence sets for a ratio that hold under a weak first stage."""

import numpy as np

from jidid.inference.state import Estimates, critical_value, t_quantile


def anderson_rubin(top: Estimates, bottom: Estimates, level: float) -> dict[str, np.ndarray]:
    """The values theta at which top - theta x bottom is not significantly different from zero.

    That is where a theta^2 - 2 b theta + c <= 0: an interval if the first stage is significant,
    and otherwise two rays or the whole line.
    """
    df = np.where(np.isfinite(top.df), top.df, bottom.df)
    z2, shared = t_quantile(critical_value(level), df) ** 2, top.state.covariance
    a = bottom.value**2 - z2 * bottom.linear_se**2
    b = top.value * bottom.value - z2 * (top.gradient @ shared * bottom.gradient).sum(1)
    c = top.value**2 - z2 * top.linear_se**2
    discriminant = b**2 - a * c
    with np.errstate(divide="ignore", invalid="ignore"):
        roots = np.sort((b + [[-1], [1]] * np.sqrt(np.maximum(discriminant, 0))) / a, axis=0)
    # A first stage that is zero without error leaves everything or nothing (rays from infinity).
    rays = ((a < 0) & (discriminant > 0)) | ((a == 0) & (c > 0))
    shape = np.select([a > 0, rays], ["interval", "rays"], "line").astype(object)
    shape[np.isnan(a + c)] = None
    low, high = np.where((shape == "line") | (a == 0), [[-np.inf], [np.inf]], roots)
    return {"shape": shape, "low": low, "high": high, "df": df}
