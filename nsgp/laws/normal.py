"""A mixture of normals, either as it is or on the scale of a link."""

import math

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri

from nsgp._ext.densities.normal_mixture import NormalMixture
from nsgp.common.arguments import Array
from nsgp.laws.base import Law, mixture_moments

_TINY = 1e-300


class LinkedNormals(Law):
    """`link(Y)` is an equal mixture of normals, whose means and variances are (site, draw)."""

    def __init__(self, mean: Array, variance: Array) -> None:
        self.mean, self.variance, self.sites = mean, variance, np.arange(len(mean))

    @property
    def normals(self) -> tuple[Array, Array]:
        """Those means and variances. A subclass may put off working them out until now."""
        return self.mean, self.variance

    def log_slope(self, y: Array) -> Array:
        """The logarithm of the link's derivative."""
        return np.zeros(len(y))

    def guide(self) -> tuple[Array, Array]:
        centre, variance = mixture_moments(*self.normals)
        return centre, np.sqrt(variance + _TINY)

    def _linked(self, y: Array, sites: Array) -> Array:
        t = self.link(np.clip(y, self.lowest, self.highest), sites)
        return np.where(y < self.lowest, -np.inf, t)[:, None]

    def normal_scores(self, y: Array, sites: Array) -> Array:
        """Those of y under each draw, (site, draw). A draw with no variance is a point mass."""
        with np.errstate(all="ignore"):
            mean, variance = (x if sites is self.sites else x[sites] for x in self.normals)
            gap = self._linked(y, sites) - mean
            scores = gap / np.sqrt(variance)
        scores[(variance == 0) & (gap == 0)] = np.inf
        return scores

    def average(self, each: Array, sites: Array) -> Array:
        """Over the draws."""
        return each[:, 0] if each.shape[1] == 1 else each.mean(axis=1)

    def cdf_at(self, y: Array, sites: Array) -> Array:
        return self.average(ndtr(self.normal_scores(y, sites)), sites)

    def cdf(self, y: Array, upper: bool = False) -> Array:
        # Each tail is summed itself, to keep a far one's digits.
        scores = self.normal_scores(y, self.sites)
        return self.average(ndtr(-scores if upper else scores), self.sites)

    def log_tail(self, y: Array, side: Array) -> Array:
        return self.log_average(log_ndtr(-side[:, None] * self.normal_scores(y, self.sites)))

    def log_average(self, logs: Array) -> Array:
        """The logarithm of the `average` of `exp(logs)`."""
        return logs[:, 0] if logs.shape[1] == 1 else logsumexp(logs, 1, 1 / logs.shape[1])

    def quantile(self, levels: Array) -> Array:
        mean, sd = self.normals[0], np.sqrt(self.normals[1])
        found = NormalMixture(mean, sd).quantiles(levels, ndtri(levels))
        return np.reshape([self.unlink(t, self.sites) for t in found], (len(levels), len(sd)))

    def log_density(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            padded, t = self.normals[1] + _TINY, self._linked(y, self.sites)
            squares = np.minimum((t - self.normals[0]) ** 2 / padded, 1 / _TINY)
            least = squares.min(axis=1)
            density = np.mean(np.exp((least[:, None] - squares) / 2) / np.sqrt(padded), axis=1)
            found = np.log(density) - (least + math.log(2 * math.pi)) / 2
            return np.where(np.isinf(t[:, 0]), -np.inf, found + self.log_slope(y))


class Normals(LinkedNormals):
    """Y itself is the mixture."""

    def moments(self) -> Array:
        return mixture_moments(self.mean, self.variance)

    def crps(self, y: Array) -> Array:
        return NormalMixture(self.mean, np.sqrt(self.variance)).crps(y)
