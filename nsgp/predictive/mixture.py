"""Summaries of a mixture of normals, one component for each posterior draw.

`moments` and `tail` stream: they read (mean, variance) pairs of shape (site,). Quantiles and scores
take arrays (site, draw); see `blocks`. All return an array (..., site).
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from nsgp._ext.densities import normal_mixture
from nsgp.common.arguments import Array

Components = Iterable[Sequence[Array]]
_TINY = 1e-300


def moments(components: Components) -> Array:
    """The mean and the variance, by Welford's update."""
    centre = scatter = np.zeros(1)
    for count, (mean, variance) in enumerate(components, 1):
        change = mean - centre
        centre = centre + change / count
        scatter = scatter + change * (mean - centre) + variance
    return np.array([centre, scatter / count])


def tail(components: Components, y: Array, upper: bool = False) -> Array:
    """P(Y <= y), or P(Y > y) if `upper`. Each is summed itself, to keep a far tail's digits."""
    total, count = np.zeros(y.shape), 0
    for mean, variance in components:
        with np.errstate(all="ignore"):
            t = (y - mean) / np.sqrt(variance)
        t[(variance == 0) & (y == mean)] = np.inf
        total += ndtr(-t if upper else t)
        count += 1
    return total / count


def quantiles(mean: Array, variance: Array, *, levels: Array) -> Array:
    """The quantiles at `levels`, (level, site)."""
    sd = np.sqrt(variance)
    found = [normal_mixture.quantile(mean, sd, level, ndtri(level)) for level in levels]
    return np.reshape(found, (len(levels), len(mean)))


def scores(mean: Array, variance: Array, y: Array, *, levels: Array) -> Array:
    """The CRPS and the log density at y, then the quantiles at `levels`."""
    crps = normal_mixture.crps(mean, np.sqrt(variance), y)
    padded = variance + _TINY
    with np.errstate(over="ignore"):
        squares = np.minimum((y[:, None] - mean) ** 2 / padded, 1 / _TINY)
    least = squares.min(axis=1)
    density = np.mean(np.exp((least[:, None] - squares) / 2) / np.sqrt(padded), axis=1)
    log_density = np.log(density) - (least + math.log(2 * math.pi)) / 2
    return np.vstack([crps, log_density, quantiles(mean, variance, levels=levels)])


def sample_quantiles(draws: Array, *, levels: Array, discrete: bool = False) -> Array:
    """As `quantiles`, for joint draws."""
    return np.quantile(draws, levels, axis=1, method="inverted_cdf" if discrete else "linear")


def sample_scores(draws: Array, y: Array, *, levels: Array, discrete: bool = False) -> Array:
    """As `scores`, for joint draws, which have no density."""
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    # The CRPS is twice the mean pinball loss of the order statistics.
    error, ranks = ordered - y[:, None], (np.arange(count) + 0.5) / count
    crps = 2 * np.mean(error * ((error > 0) - ranks), axis=1)
    ends = sample_quantiles(ordered, levels=levels, discrete=discrete)
    return np.vstack([crps, np.full(len(y), np.nan), ends])


def central(level: float) -> Array:
    """The probabilities at the ends of a central interval."""
    return np.array([1 - level, 1 + level]) / 2


def score_columns(
    y: Array,
    mean: Array,
    crps: Array,
    log_density: Array,
    interval: Array,
    level: float,
    side: Array | None = None,
) -> dict[str, Array]:
    """A row with a `side` of -1 or 1 is known only to lie below or above y."""
    low, high = interval
    error, over, under = y - mean, np.maximum(low - y, 0), np.maximum(y - high, 0)
    if side is not None:
        error = np.where(side * error < 0, 0, error)
        over, under = over * (side <= 0), under * (side >= 0)
    outside = over + under
    return {
        "mspe": error**2,
        "mae": np.abs(error),
        "crps": crps,
        "log_score": -log_density,
        "interval_score": high - low + 2 / (1 - level) * outside,
        "coverage": np.where(np.isnan(outside), np.nan, outside == 0),
    }
