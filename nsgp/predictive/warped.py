"""Summaries of a mixture of normals that are each sent through their own draw's inverse transform.

The methods are those of `mixture`, with components on z's scale and results in the response's
units. A component with a third part, a nugget, stands for `E[response | process]`.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from nsgp._ext.densities import normal_mixture
from nsgp.common.arguments import Array
from nsgp.predictive import mixture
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


class Warped:
    """The mixture over some draws. Arrays are (site, draw), except in `moments` and `tail`."""

    def __init__(self, warp: Warp, values: Sequence[Values]) -> None:
        self.warp, self.values = warp, [{k: x[k] for k in warp.parameters} for x in values]
        self.curve = warp.curve({k: np.array([x[k] for x in values]) for k in warp.parameters})
        self.power = isinstance(self.curve, PowerCurve)
        coefficients = self.curve.coefficients
        self.curves = np.empty((len(values), len(coefficients)))
        for column, coefficient in zip(self.curves.T, coefficients, strict=True):
            column[:] = coefficient

    def _each(
        self, components: Iterable[Sequence[Array]]
    ) -> Iterator[tuple["Warped", list[Array]]]:
        for values, parts in zip(self.values, components, strict=True):
            yield Warped(self.warp, [values]), [part[:, None] for part in parts]

    def _normal_moments(self, mean: Array, sd: Array) -> Array:
        offset, scale = self.curve.offset, self.curve.scale
        return normal_mixture.warped_moments(
            self.curves, self.power, (mean - offset) / scale, sd / scale
        )

    def expected(self, process: Array, nugget: Array) -> Array:
        """The mean of the response given the process."""
        if not self.warp.is_floor:
            return self._normal_moments(process, nugget)[0]
        # This closed form is many times quicker, and most positive responses have only a floor.
        excess = process - (limit := self.curve.limit)
        with np.errstate(over="ignore"):
            score = excess / np.maximum(nugget, np.finfo(float).tiny)
            density = np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi)
        return limit + np.maximum(excess * ndtr(score) + nugget * density, 0)

    def draw_moments(self, mean: Array, variance: Array, nugget: Array | None = None) -> Array:
        """Each draw's own mean and variance, (2, site, draw)."""
        if nugget is None:
            return self._normal_moments(mean, np.sqrt(variance))
        sd, weights = np.sqrt(variance), np.exp(-(_SCORES**2) / 2)
        centre, spread = self.expected(mean, np.hypot(sd, nugget)), np.zeros(mean.shape)
        for score, weight in zip(_SCORES, weights / weights.sum(), strict=True):
            spread += weight * (self.expected(mean + score * sd, nugget) - centre) ** 2
        return np.array([centre, spread])

    def _mixture(
        self, mean: Array, variance: Array, nugget: Array | None, weights: Array | None = None
    ) -> normal_mixture.WarpedMixture:
        curve, sd = self.curve, np.sqrt(variance)
        if nugget is None:
            table, first, step = (np.stack([mean, mean + sd]) - curve.offset) / curve.scale, 0, 1.0
            table = np.moveaxis(table, 0, -1)
        else:
            table = self._expected_table(mean, sd, nugget)
            first, step = _FINE_SCORES[0], _FINE_SCORES[1] - _FINE_SCORES[0]
        weights = np.full(mean.shape, 1 / mean.shape[1]) if weights is None else weights
        return normal_mixture.WarpedMixture(
            self.curves, self.power, np.ascontiguousarray(table), first, step, weights
        )

    def _expected_table(self, mean: Array, sd: Array, nugget: Array) -> Array:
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

    def moments(self, components: Iterable[Sequence[Array]]) -> Array:
        each = (one.draw_moments(*parts)[..., 0] for one, parts in self._each(components))
        return mixture.moments((mean, variance) for mean, variance in each)

    def tail(self, components: Iterable[Sequence[Array]], y: Array, upper: bool = False) -> Array:
        total = np.zeros(y.shape)
        for one, (mean, variance, *nugget) in self._each(components):
            scores = one._mixture(mean, variance, nugget[0] if nugget else None).scores(y)[0, :, 0]
            total += ndtr(-scores if upper else scores)
        return total / len(self.values)

    def quantiles(
        self, mean: Array, variance: Array, nugget: Array | None = None, *, levels: Array
    ) -> Array:
        return _quantiles(self._mixture(mean, variance, nugget), levels)

    def scores(self, mean: Array, variance: Array, *rest: Array, levels: Array) -> Array:
        """`rest` is any nugget, then y."""
        held, y = self._mixture(mean, variance, rest[0] if rest[1:] else None), rest[-1]
        log_density = logsumexp(self._log_densities(held, y), axis=1) - math.log(mean.shape[1])
        return np.vstack([held.crps(y), log_density, _quantiles(held, levels)])

    def log_densities(self, mean: Array, variance: Array, y: Array) -> Array:
        """Each draw's at y, (site, draw)."""
        return self._log_densities(self._mixture(mean, variance, None), y)

    def _log_densities(self, held: normal_mixture.WarpedMixture, y: Array) -> Array:
        scores, slopes = held.scores(y)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            found = np.log(slopes) - (scores**2 + math.log(2 * math.pi)) / 2
        found[np.isinf(scores)] = -np.inf
        if (at_limit := y[:, None] == self.curve.limit).any():
            # An atom has no density, so its mass is spread over the data's resolution.
            width = self.warp.resolution
            found = np.where(at_limit, log_ndtr(held.scores(y + width)[0]) - math.log(width), found)
        return found

    def weighted(
        self, mean: Array, variance: Array, weights: Array, y: Array, *, levels: Array
    ) -> Array:
        """With weights on the draws: the mean, the variance, P(Y <= y), the CRPS and quantiles."""
        means, variances = self.draw_moments(mean, variance)
        centre = np.sum(weights * means, axis=1)
        spread = np.sum(weights * (variances + (means - centre[:, None]) ** 2), axis=1)
        held = self._mixture(mean, variance, None, weights)
        below = np.sum(weights * ndtr(held.scores(y)[0]), axis=1)
        return np.vstack([centre, spread, below, held.crps(y), _quantiles(held, levels)])


def _quantiles(held: normal_mixture.WarpedMixture, levels: Array) -> Array:
    ordered, places = np.unique(levels, return_inverse=True)
    return held.quantiles(ordered, ndtri(ordered))[places]
