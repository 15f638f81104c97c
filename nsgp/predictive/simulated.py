"""The laws of a plugin family, from stratified values of z and seeded draws of the response."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp, ndtri

from nsgp.common.arguments import Array
from nsgp.families.base import Family, offers, sample
from nsgp.predictive import mixture
from nsgp.predictive.law import Latent, Law
from nsgp.predictive.responses import log_densities
from nsgp.processes.base import Values

# Values of z at a site. With a draw of the response at each, a probability has an SD below 0.008.
_POINTS = 4096
_MEAN_POINTS = 512  # of the process, where each needs an integral and none has noise added
_ERRORS, _ERROR_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # for a smooth mean
_SCORES = np.arange(-6, 10.1, 0.5)  # further up, where a log link has most of its variance
_REPEATS = 256  # draws that stand for a missing `mean`, to a sixteenth of the response's SD
_MOST_SUMMED = 40  # counts, up to which probabilities are added rather than simulated
_LEFT_OUT = 1e-5  # of the probability, when such a sum stops


def _strata(draws: int, points: int) -> Array:
    """Normal scores, (draw, point), which are evenly spread in each draw and over all."""
    each = -(-points // draws)
    shifts = (np.random.default_rng(0).permutation(draws)[:, None] + 0.5) / draws
    return ndtri((np.arange(each) + shifts) / each)


def _points(latent: Latent, points: int) -> Latent:
    """Equally likely values for each site, (site, point), as components with no variance."""
    scores = _strata(latent.mean.shape[1], points)
    mean, variance, nugget = (np.repeat(x, scores.shape[1], 1) for x in latent[:3])
    values = {key: np.repeat(x, scores.shape[1], 1) for key, x in latent.values.items()}
    return Latent(mean + np.sqrt(variance) * scores.ravel(), 0 * variance, nugget, values)


def _probabilities(family: Family, z: Array, values: Values) -> Iterator[tuple[int, Array]]:
    """Those of 0, 1, 2 and so on, until little is left. A density may be wrong past its end."""
    left = np.ones(z.shape)
    for count in range(_MOST_SUMMED + 1):
        with np.errstate(all="ignore"):
            found = np.exp(family.log_density(np.full(z.shape, float(count)), z, values))
        yield count, (found := np.where(left > _LEFT_OUT, found, 0))
        if not ((left := left - found) > _LEFT_OUT).any():
            return


def _conditional(
    family: Family, z: Array, values: Values, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """y's exact mean and variance where they can be summed, or else a draw and 0; and where."""
    drawn, sums = sample(family, z, values, rng), np.zeros((3, *z.shape))
    if family.discrete and drawn.min(initial=np.inf) < _MOST_SUMMED / 2:
        for count, found in _probabilities(family, z, values):
            sums += np.multiply.outer([1, count, count**2], found)
    exact = sums[0] >= 1 - _LEFT_OUT
    return np.where(exact, sums[1], drawn), exact * np.maximum(sums[2] - sums[1] ** 2, 0), exact


def expected(family: Family, latent: Latent, rng: np.random.Generator) -> Array:
    """E(y | process), where the process is the components' mean."""
    process, _, nugget, values = latent
    total, exact = np.zeros(process.shape), np.ones(process.shape, bool)
    errors = zip(_ERRORS, _ERROR_WEIGHTS / _ERROR_WEIGHTS.sum(), strict=True)
    for error, weight in errors if np.any(nugget) else [(0.0, 1.0)]:
        if offers(family, "mean"):
            total += weight * family.mean(process + error * nugget, values)
        elif exact.any():
            mean, _, summed = _conditional(family, process + error * nugget, values, rng)
            total, exact = total + weight * mean, exact & summed
    if not exact.all():
        rest = {key: np.broadcast_to(x, exact.shape)[~exact] for key, x in values.items()}
        process, nugget = process[~exact], np.broadcast_to(nugget, exact.shape)[~exact]
        scores = _strata(1, _REPEATS)[0]
        drawn = (sample(family, process + u * nugget, rest, rng) for u in scores)
        total[~exact] = sum(drawn) / _REPEATS
    return total


def moments(family: Family, target: str, draws: int, each: Iterator[Latent]) -> Array:
    """The mean and the variance over the draws, which come one at a time with arrays (site,)."""
    rng = np.random.default_rng(0)
    known = offers(family, "mean") and (target == "mean" or offers(family, "variance"))
    strata = _strata(draws, _POINTS if target == "response" else _MEAN_POINTS)
    weights = np.exp(-(_SCORES**2) / 2) if known else np.ones(strata.shape[1])
    weights /= weights.sum()

    def parts(latent: Latent, scores: Array) -> tuple[Array, Array]:
        z = latent.mean + np.sqrt(latent.variance) * scores[:, None]
        if target == "mean":
            mean, variance = expected(family, latent._replace(mean=z), rng), np.zeros(z.shape)
        elif known:
            mean, variance = family.mean(z, latent.values), family.variance(z, latent.values)
        else:
            mean, variance, _ = _conditional(family, z, latent.values, rng)
            if offers(family, "mean"):
                drawn, mean = mean, family.mean(z, latent.values)
                variance = variance + (drawn - mean) ** 2
        return (centre := weights @ mean), weights @ (variance + (mean - centre) ** 2)

    pairs = zip(each, strata, strict=True)
    return mixture.moments(parts(latent, _SCORES if known else u) for latent, u in pairs)


class Simulated(Law):
    """It is the same at every call. The expected response has no density."""

    def __init__(self, family: Family, latent: Latent, target: str) -> None:
        self.family, self.latent, self.response = family, latent, target == "response"
        self.points = points = _points(latent, _POINTS if self.response else _MEAN_POINTS)
        rng = np.random.default_rng(0)
        if self.response:
            self.drawn = np.sort(sample(family, points.mean, points.values, rng), axis=1)
        else:
            self.drawn = np.sort(expected(family, points, rng), axis=1)

    def tail(self, y: Array, upper: bool = False) -> Array:
        below, family = (self.drawn <= y[:, None]).mean(axis=1), self.family
        rows = np.isfinite(y) & self.response
        if not offers(family, "cdf"):
            rows &= family.discrete & (y <= _MOST_SUMMED)
        if rows.any():
            (z, _, _, values), at = self.points.take(rows), y[rows, None]
            if offers(family, "cdf"):
                below[rows] = family.cdf(at, z, values).mean(axis=1)
            else:
                terms = _probabilities(family, z, values)
                below[rows] = sum((k <= y[rows]) * found.mean(axis=1) for k, found in terms)
        below = np.where(np.isnan(y), np.nan, np.clip(below, 0, 1))
        return 1 - below if upper else below

    def quantiles(self, levels: Array) -> Array:
        whole = self.response and self.family.discrete
        return mixture.sample_quantiles(self.drawn, levels=levels, discrete=whole)

    def crps(self, y: Array) -> Array:
        return mixture.sample_scores(self.drawn, y, levels=np.empty(0))[0]

    def log_density(self, y: Array) -> Array:
        if not self.response:
            return np.full(len(y), np.nan)
        each = log_densities(self.family, self.latent, y)
        return logsumexp(each, axis=1) - math.log(each.shape[1])
