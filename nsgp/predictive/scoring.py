"""Scores of a `Law`. A `side` of -1 or 1 marks a row known only to lie below or above its y."""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laws.base import Law


def central(level: float) -> Array:
    """The probabilities at the ends of a central interval."""
    return np.array([1 - level, 1 + level]) / 2


def log_density(law: Law, y: Array, side: Array) -> Array:
    """For a censored row, the log probability of lying beyond its limit."""
    found = law.log_density(y)
    return np.where(side, law.log_tail(y, side), found) if side.any() else found


def crps(law: Law, y: Array, side: Array) -> Array:
    """For a censored row, the integral over the side of its limit that is known."""
    if not side.any():
        return law.crps(y)
    # A law spends no time on a y of NaN.
    exact, limits = np.where(side, np.nan, y), np.where(side, y, np.nan)
    return np.where(side, law.censored_crps(limits, side), law.crps(exact))


def score_columns(
    y: Array,
    mean: Array,
    crps: Array,
    log_density: Array,
    interval: Array,
    level: float,
    side: Array,
) -> dict[str, Array]:
    """The six scores of `Prediction.scores`."""
    low, high = interval
    error, over, under = y - mean, np.maximum(low - y, 0), np.maximum(y - high, 0)
    # A censored row has no error on the side where its value may lie.
    error = np.where(side * np.sign(error) < 0, 0, error)
    outside = over * (side <= 0) + under * (side >= 0)
    return {
        "mspe": error**2,
        "mae": np.abs(error),
        "crps": crps,
        "log_score": -log_density,
        "interval_score": high - low + 2 / (1 - level) * outside,
        "coverage": np.where(np.isnan(outside), np.nan, outside == 0),
    }
