"""A mixture of normals that are each sent back through their own draw's transform."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from nsgp._ext.densities import normal_mixture
from nsgp.common.arguments import Array
from nsgp.laws.base import LARGEST_LOG, mixture_moments, resampled
from nsgp.laws.normal import LinkedNormals
from nsgp.processes.base import Values
from nsgp.transforms.curves import PowerCurve
from nsgp.transforms.warp import Warp

# The expected response is computed at these normal scores of the process. They reach further
# up, where a skewed response has most of its variance.
_SCORES = np.arange(-6, 10.1, 0.5)
_FINE_SCORES = np.arange(-6, 10.1, 0.125)  # between these, a straight line will do
_NEAR_LIMIT = 3  # SDs: nearer, the limit bends the expected response too sharply for cubics


def _refined(known: Array) -> Array:
    """Values at `_SCORES`, along the last axis, to those at `_FINE_SCORES`, by cubics."""
    places = np.interp(_FINE_SCORES, _SCORES, np.arange(len(_SCORES)))
    left, right = np.floor(places).astype(int), np.ceil(places).astype(int)
    first, weights = np.clip(left - 1, 0, len(_SCORES) - 4), np.zeros((len(places), len(_SCORES)))
    lagrange = np.vander(places - first, 4) @ np.linalg.inv(np.vander(np.arange(4.0)))
    np.put_along_axis(weights, first[:, None] + np.arange(4), lagrange, axis=1)
    # A cubic overshoots where the values level off at a limit.
    return np.clip(np.tensordot(known, weights.T, 1), known[..., left], known[..., right])


class Curves:
    """A transform at each of some draws. Arrays are (site, draw).

    Attributes:
        curve: Its attributes are arrays over the draws.
        table: Their coefficients as the compiled code takes them, (draw, coefficient).
    """

    def __init__(self, warp: Warp, draws: Sequence[Values]) -> None:
        self.warp = warp
        self.curve = warp.curve({k: np.array([x[k] for x in draws]) for k in warp.parameters})
        self.power = isinstance(self.curve, PowerCurve)
        coefficients = self.curve.coefficients
        self.table = np.empty((len(draws), len(coefficients)))
        for column, coefficient in zip(self.table.T, coefficients, strict=True):
            column[:] = coefficient

    def moments(self, mean: Array, sd: Array) -> Array:
        """The response's mean and variance, (2, site, draw), if z is normal."""
        offset, scale = self.curve.offset, self.curve.scale
        return normal_mixture.warped_moments(
            self.table, self.power, (mean - offset) / scale, sd / scale
        )

    def expected(self, process: Array, nugget: Array) -> Array:
        """The mean of the response given the process."""
        if not self.warp.is_floor:
            return self.moments(process, nugget)[0]
        # This closed form is many times quicker, and most positive responses have only a floor.
        excess = process - (limit := self.curve.limit)
        with np.errstate(over="ignore"):
            score = excess / np.maximum(nugget, np.finfo(float).tiny)
            density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        return limit + np.maximum(excess * ndtr(score) + nugget * density, 0)

    def expected_table(self, mean: Array, sd: Array, nugget: Array) -> Array:
        """g of the expected response, which is nearly linear in the process, at `_FINE_SCORES`."""

        def at(scores: Array, sites: Array) -> Array:
            centre, spread, noise = mean[sites], sd[sites], nugget[sites]
            found = [self.curve.g(self.expected(centre + u * spread, noise)) for u in scores]
            return np.stack(found, axis=-1)

        lowest = self.curve.inverse(mean - _NEAR_LIMIT * np.hypot(sd, nugget))
        near = (lowest == self.curve.limit).any(axis=1)
        table = np.empty((*mean.shape, len(_FINE_SCORES)))
        table[~near] = _refined(at(_SCORES, ~near))
        if near.any():
            table[near] = at(_FINE_SCORES, near)
        return np.maximum.accumulate(table, axis=-1)


class Warped(LinkedNormals):
    """The response, given z's means and variances, (site, draw), and any `weights` of the draws.

    With a `nugget`, they are the process's instead, and this is the law of `E[response | process]`.
    """

    def __init__(
        self,
        curves: Curves,
        mean: Array,
        variance: Array,
        nugget: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        super().__init__(mean, variance)
        self.curves, self.sd, self.nugget = curves, np.sqrt(variance), nugget
        self.weights = np.full(mean.shape, 1 / mean.shape[1]) if weights is None else weights
        self.lowest = np.min(curves.curve.limit)

    def draw_moments(self) -> Array:
        """Each draw's own mean and variance, (2, site, draw)."""
        mean, sd, nugget, expected = self.mean, self.sd, self.nugget, self.curves.expected
        if nugget is None:
            return self.curves.moments(mean, sd)
        weights = np.exp(-(_SCORES**2) / 2)
        centre, spread = expected(mean, np.hypot(sd, nugget)), np.zeros(mean.shape)
        for score, weight in zip(_SCORES, weights / weights.sum(), strict=True):
            spread += weight * (expected(mean + score * sd, nugget) - centre) ** 2
        return np.array([centre, spread])

    def moments(self) -> Array:
        means, variances = self.draw_moments()
        return mixture_moments(means, variances, self.weights)

    def _compile(self, sites: Any) -> normal_mixture.WarpedMixture:
        curves, mean, sd = self.curves, self.mean[sites], self.sd[sites]
        if self.nugget is None:
            table = (np.stack([mean, mean + sd]) - curves.curve.offset) / curves.curve.scale
            table, first, step = np.moveaxis(table, 0, -1), 0.0, 1.0
        else:
            table = curves.expected_table(mean, sd, self.nugget[sites])
            first, step = _FINE_SCORES[0], _FINE_SCORES[1] - _FINE_SCORES[0]
        table, weights = map(np.ascontiguousarray, (table, self.weights[sites]))
        return normal_mixture.WarpedMixture(curves.table, curves.power, table, first, step, weights)

    @cached_property
    def _compiled(self) -> normal_mixture.WarpedMixture:
        return self._compile(slice(None))

    def normal_scores(self, y: Array, sites: Array) -> Array:
        return (self._compiled if sites is self.sites else self._compile(sites)).scores(y)[0]

    def average(self, each: Array, sites: Array) -> Array:
        return np.average(each, 1, self.weights[sites])

    def log_average(self, logs: Array) -> Array:
        return logs[:, 0] if logs.shape[1] == 1 else logsumexp(logs, 1, self.weights)

    def unlink(self, t: Array, sites: Array) -> Array:
        # It only places the panels of `censored_crps`, so any one draw's transform would do.
        warp, largest = self.curves.warp, math.exp(LARGEST_LOG)
        return np.clip(warp.curve(warp.start).inverse(t), -largest, largest)

    def censored_crps(self, y: Array, side: Array) -> Array:
        # Censoring goes with a fixed transform, so any draw can take another's place.
        chosen = resampled(self.weights)
        mean, variance = (np.take_along_axis(x, chosen, 1) for x in self.normals)
        return LinkedNormals.censored_crps(Warped(self.curves, mean, variance), y, side)

    def quantile(self, levels: Array) -> Array:
        ordered, places = np.unique(levels, return_inverse=True)
        return self._compiled.quantiles(ordered, ndtri(ordered))[places]

    def crps(self, y: Array) -> Array:
        return self._compiled.crps(y)

    def log_density(self, y: Array) -> Array:
        scores, slopes = self._compiled.scores(y)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            found = np.log(slopes) - (scores**2 + math.log(2 * math.pi)) / 2
        found[np.isinf(scores)] = -np.inf
        if (at_limit := y[:, None] == self.curves.curve.limit).any():
            # A point mass has no density, so it is spread over the data's resolution.
            width = self.curves.warp.resolution
            spread = log_ndtr(self.normal_scores(y + width, self.sites)) - math.log(width)
            found = np.where(at_limit, spread, found)
        return self.log_average(found)
