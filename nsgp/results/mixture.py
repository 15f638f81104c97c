"""Streaming summaries of a mixture of normals, one component for each posterior draw.

A reducer reads (mean, variance) pairs of shape (site,) and returns an array (..., site).
"""

import math
from collections import deque
from collections.abc import Callable, Iterable

import numpy as np
from scipy.special import ndtr, ndtri

from nsgp.arguments import Array

Components = Iterable[tuple[Array, Array]]
_LAGS = 4
_TINY = 1e-300


def keep(components: Components) -> Array:
    return np.array(list(components))


def means(components: Components) -> Array:
    return np.array([mean for mean, _ in components])


def moments(components: Components) -> Array:
    """The mean and the variance, by Welford's update."""
    centre = scatter = np.zeros(1)
    for count, (mean, variance) in enumerate(components, 1):
        change = mean - centre
        centre = centre + change / count
        scatter = scatter + change * (mean - centre) + variance
    return np.array([centre, scatter / count])


def _standardize(error: Array, variance: Array) -> tuple[Array, Array]:
    sd = np.sqrt(variance + _TINY)
    return np.clip(error / sd, -1e100, 1e100), sd


def distribution(components: Components, y: Array) -> Array:
    """The distribution function and the density at y, (..., site)."""
    total, count = np.zeros((2, *y.shape)), 0
    for mean, variance in components:
        t, sd = _standardize(y - mean, variance)
        total[0] += ndtr(t)
        total[1] += np.exp(-0.5 * t * t) / (sd * math.sqrt(2 * math.pi))
        count += 1
    return total / count


def quantiles(
    evaluate: Callable[[Array], Array], mean: Array, sd: Array, levels: Array, tolerance: float
) -> Array:
    """Invert `evaluate`, a `distribution`, at `levels` (level, 1), to steps of `tolerance` SDs.

    It is Newton's method on the probit scale, where a normal takes one step; else bisection.
    """
    # Cantelli's inequality brackets the quantile of any distribution.
    odds, goal = np.sqrt(levels / (1 - levels)), ndtri(levels)
    low, high, y = mean - sd / odds, mean + sd * odds, mean + sd * goal
    for _ in range(40):
        cdf, density = evaluate(y)
        low, high = np.where(cdf < levels, y, low), np.where(cdf < levels, high, y)
        with np.errstate(all="ignore"):
            t = ndtri(cdf)
            better = y + (goal - t) * np.exp(-0.5 * t * t) / (np.sqrt(2 * np.pi) * density)
        better = np.where((better >= low) & (better <= high), better, (low + high) / 2)
        change, y = np.abs(better - y), better
        if np.all(change <= tolerance * sd + 1e-15 * np.abs(y)):
            break
    return y


def score_columns(
    y: Array, mean: Array, crps: Array, log_density: Array, interval: Array, level: float
) -> dict[str, Array]:
    low, high = interval
    outside = np.maximum(low - y, 0) + np.maximum(y - high, 0)
    return {
        "mspe": (y - mean) ** 2,
        "mae": np.abs(y - mean),
        "crps": crps,
        "log_score": -log_density,
        "interval_score": high - low + 2 / (1 - level) * outside,
        "coverage": np.where(np.isnan(outside), np.nan, outside == 0),
    }


def _mean_distance(error: Array, variance: Array) -> Array:
    """E|X| for X ~ N(error, variance)."""
    t, sd = _standardize(error, variance)
    return error * (2 * ndtr(t) - 1) + sd * math.sqrt(2 / math.pi) * np.exp(-0.5 * t * t)


def scores(components: Components, y: Array) -> Array:
    """The CRPS, E|X - y| - E|X - X'| / 2, and the log density at y.

    The second term pairs each component with itself and with a few others, which is enough when
    they come in shuffled order.
    """
    to_y, within, between = np.zeros((3, len(y)))
    log_density = np.full(len(y), -np.inf)
    recent: deque[tuple[Array, Array]] = deque(maxlen=_LAGS)
    first: list[tuple[Array, Array]] = []
    count = pairs = 0
    for mean, variance in components:
        t, sd = _standardize(y - mean, variance)
        log_density = np.logaddexp(log_density, -0.5 * t * t - np.log(sd))
        to_y += _mean_distance(y - mean, variance)
        within += 2 * sd / math.sqrt(math.pi)
        for other, other_variance in recent:
            between += _mean_distance(mean - other, variance + other_variance)
        count, pairs = count + 1, pairs + len(recent)
        recent.append((mean, variance))
        first += [(mean, variance)] * (count <= _LAGS)
    # Closing the ring gives every component the same weight.
    for i, (mean, variance) in enumerate(first if count > 2 * _LAGS else []):
        for other, other_variance in list(recent)[i:]:
            between += _mean_distance(mean - other, variance + other_variance)
            pairs += 1
    spread = (within + (count - 1) * count * between / max(pairs, 1)) / count**2
    return np.array(
        [to_y / count - spread / 2, log_density - math.log(count * math.sqrt(2 * math.pi))]
    )
