"""A family's laws from stratified values of z and seeded draws of the response."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri

from nsgp.common.arguments import Array
from nsgp.families.base import Family, offers, sample, tilted
from nsgp.laws.base import Latent, mixture_moments, streamed_moments
from nsgp.laws.empirical import Sample
from nsgp.processes.base import Values

# Values of z at a site. With a draw of the response at each, a probability has an SD below 0.008.
_POINTS = 4096
_MEAN_POINTS = 512  # of the process, where each needs an integral and none has noise added
_ERRORS, _ERROR_WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # for a smooth mean
_SCORES = np.arange(-6, 10.1, 0.5)  # further up, where a log link has most of its variance
_REPEATS = 256  # draws that stand for a missing `mean`, to a sixteenth of the response's SD
_MOST_SUMMED = 40  # counts, up to which probabilities are added rather than simulated
_LEFT_OUT = 1e-5  # of the probability, when such a sum stops
_BATCH = 2**17  # values of z at a time, so that they stay in the cache


def _strata(draws: int, points: int) -> Array:
    """Normal scores, (draw, point), which are evenly spread in each draw and over all."""
    each = -(-points // draws)
    shifts = (np.random.default_rng(0).permutation(draws)[:, None] + 0.5) / draws
    return ndtri((np.arange(each) + shifts) / each)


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


def expected(
    family: Family, process: Array, nugget: Array, values: Values, rng: np.random.Generator
) -> Array:
    """E(y | process)."""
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


def log_densities(family: Family, latent: Latent, y: Array) -> Array:
    """Each component's at y, (site, draw). It is NaN where y is."""
    draws, known = latent.mean.shape[1], np.isfinite(y)
    out = np.full((len(y), draws), np.nan)
    out[np.isinf(y)], latent = -np.inf, latent.take(known)
    values = {key: x.ravel() for key, x in latent.values.items()}
    arrays = np.repeat(y[known], draws), latent.mean.ravel(), latent.variance.ravel()
    # Kriging without a nugget may leave no variance at all.
    found = tilted(family, *arrays[:2], np.maximum(arrays[2], 1e-16), values)
    out[known] = found[0].reshape(-1, draws)
    return out


class Simulated(Sample):
    """The law of the `target`, from about `points` values at each site: the same at every call.

    The expected response has no density.
    """

    def __init__(self, family: Family, latent: Latent, target: str, points: int = 0) -> None:
        self.family, self.latent, self.is_response = family, latent, target == "response"
        self.discrete = self.is_response and family.discrete
        self.points = points or (_POINTS if self.is_response else _MEAN_POINTS)

    @cached_property
    def scores(self) -> Array:
        return _strata(self.latent.mean.shape[1], self.points).T[:, None]

    def _batches(self, latent: Latent, scores: Array) -> Iterator[tuple[slice, Array]]:
        """Slices of the normal `scores`, (point, 1, draw), and their z, (point, site, draw)."""
        size, sd = max(1, _BATCH // max(latent.mean.size, 1)), np.sqrt(latent.variance)
        for first in range(0, len(scores), size):
            yield (part := slice(first, first + size)), latent.mean + sd * scores[part]

    @cached_property
    def draws(self) -> Array:  # type: ignore[override]
        family, latent, rng = self.family, self.latent, np.random.default_rng(0)
        out = np.empty((len(latent.mean), len(self.scores), latent.mean.shape[1]))
        for part, z in self._batches(latent, self.scores):
            if self.is_response:
                out[:, part] = sample(family, z, latent.values, rng).swapaxes(0, 1)
            else:
                out[:, part] = expected(family, z, *latent[2:], rng).swapaxes(0, 1)
        return out.reshape(len(out), -1)

    def _moments_given(
        self, z: Array, known: bool, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        family, values = self.family, self.latent.values
        if not self.is_response:
            return expected(family, z, *self.latent[2:], rng), np.zeros(z.shape)
        if known:
            return family.mean(z, values), family.variance(z, values)
        drawn, variance, _ = _conditional(family, z, values, rng)
        mean = family.mean(z, values) if offers(family, "mean") else drawn
        return mean, variance + (drawn - mean) ** 2

    def moments(self) -> Array:
        family, rng = self.family, np.random.default_rng(0)
        known = offers(family, "mean") and (not self.is_response or offers(family, "variance"))
        scores = _SCORES[:, None, None] if known else self.scores
        weights = np.exp(-(_SCORES**2) / 2) if known else np.ones(len(scores))
        weights, batches = weights / weights.sum(), []
        for part, z in self._batches(self.latent, scores):
            share = weights[part].sum()
            mean, variance = self._moments_given(z, known, rng)
            centre = np.tensordot(weights[part] / share, mean, 1)
            spread = np.tensordot(weights[part] / share, variance + (mean - centre) ** 2, 1)
            batches.append((share, *mixture_moments(centre, spread)))
        return streamed_moments(batches)

    def cdf_at(self, y: Array, sites: Array) -> Array:
        """The probabilities of small counts are added up, which leaves no noise."""
        summed = self.discrete & (y <= _MOST_SUMMED)
        out, latent = np.zeros(len(y)), self.latent.take(sites[summed])
        if not summed.all():
            out[~summed] = super().cdf_at(y[~summed], sites[~summed])
        for _, z in self._batches(latent, self.scores) if summed.any() else ():
            for count, found in _probabilities(self.family, z, latent.values):
                out[summed] += (count <= y[summed]) * found.mean(2).sum(0) / len(self.scores)
        return out

    def log_density(self, y: Array) -> Array:
        if not self.is_response:
            return super().log_density(y)
        each = log_densities(self.family, self.latent, y)
        return logsumexp(each, axis=1) - math.log(each.shape[1])
