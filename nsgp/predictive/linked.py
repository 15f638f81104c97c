"""Laws that are a mixture of normals on the scale of a link: rates, prevalences, true values."""

import math

import numpy as np
from scipy.special import log_ndtr, logit, logsumexp, ndtr

from nsgp._ext.densities import outcome
from nsgp.common.arguments import Array
from nsgp.families.base import Family
from nsgp.predictive import mixture
from nsgp.predictive.law import LARGEST_LOG, CdfLaw, Latent
from nsgp.predictive.responses import logistic_moments, rate_moments
from nsgp.transforms.curves import Curve

_LEAST_SD = 1e-100  # stands for none, at a training site with no nugget


class Linked(CdfLaw):
    """`link(Y)` has the components, (site, draw). The link is by default the identity."""

    def __init__(self, mean: Array, variance: Array) -> None:
        self.mean, self.sd = mean, np.maximum(np.sqrt(variance), _LEAST_SD)
        self.centre = mean.mean(axis=1)
        self.spread = np.sqrt(mean.var(axis=1) + (self.sd**2).mean(axis=1))
        self.rows = np.arange(len(mean))

    def log_slope(self, y: Array) -> Array:
        """That of the link."""
        return np.zeros(len(y))

    def _scores(self, y: Array, rows: Array) -> Array:
        with np.errstate(all="ignore"):
            t = self.link(np.clip(y, self.lowest, self.highest), rows)
            return (np.where(y < self.lowest, -np.inf, t)[:, None] - self.mean[rows]) / self.sd[
                rows
            ]

    def cdf(self, y: Array, rows: Array) -> Array:
        return ndtr(self._scores(y, rows)).mean(axis=1)

    def tail(self, y: Array, upper: bool = False) -> Array:
        return ndtr((-1 if upper else 1) * self._scores(y, self.rows)).mean(axis=1)

    def log_tails(self, y: Array, side: Array) -> Array:
        """Each draw's log probability of lying above y if `side` is 1, or below it if -1."""
        return log_ndtr(-side[:, None] * self._scores(y, self.rows))

    def quantiles(self, levels: Array) -> Array:
        found = mixture.quantiles(self.mean, self.sd**2, levels=levels)
        return np.reshape([self.unlink(t, self.rows) for t in found], found.shape)

    def log_density(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            each = -(self._scores(y, self.rows) ** 2) / 2 - np.log(self.sd * math.sqrt(2 * math.pi))
            found = logsumexp(each, axis=1) - math.log(each.shape[1])
            return np.where(found == -np.inf, found, found + self.log_slope(y))


class Transformed(Linked):
    """A Gaussian response, through a fixed transform."""

    def __init__(self, curve: Curve, mean: Array, variance: Array) -> None:
        super().__init__(mean, variance)
        self.curve, self.lowest = curve, curve.limit

    def link(self, y: Array, rows: Array) -> Array:
        return self.curve.forward(y)

    def unlink(self, t: Array, rows: Array) -> Array:
        largest = math.exp(LARGEST_LOG)
        return np.clip(self.curve.inverse(t), -largest, largest)

    def log_slope(self, y: Array) -> Array:
        return self.curve.log_slope(y)


class Rate(Linked):
    """The expected count given the process, `exposure * exp(process + nugget^2 / 2)`."""

    lowest = 0.0

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(self._log_median(latent), latent.variance)

    @staticmethod
    def _log_median(latent: Latent) -> Array:
        return latent.mean + latent.nugget**2 / 2 + np.log(latent.values["exposure"])

    @classmethod
    def moments(cls, family: Family, latent: Latent) -> tuple[Array, Array]:
        return rate_moments(cls._log_median(latent), latent.variance)

    def link(self, y: Array, rows: Array) -> Array:
        return np.log(y)

    def unlink(self, t: Array, rows: Array) -> Array:
        return np.exp(np.minimum(t, LARGEST_LOG))

    def log_slope(self, y: Array) -> Array:
        return -np.log(y)


class Prevalence(Linked):
    """The probability of a success given the process.

    Each nugget has a link of its own. They differ little but for a shift and a stretch, so each
    draw is moved to that of the site's average nugget, exactly at one SD either side of its mean.
    """

    lowest, highest = 0.0, 1.0

    def __init__(self, family: Family, latent: Latent) -> None:
        mean, variance, nugget, _ = latent
        self.nugget = np.sqrt((nugget**2).mean(axis=1))
        if np.ptp(nugget, axis=1).any():
            ends = mean + np.multiply.outer([-1, 1], np.sqrt(variance))
            p, q, _ = logistic_moments(ends, np.zeros(()), nugget)
            shared = np.broadcast_to(self.nugget[:, None], ends.shape).ravel()
            low, high = outcome.process_at(np.log(p / q).ravel(), shared)[0].reshape(ends.shape)
            mean, variance = (low + high) / 2, (high - low) ** 2 / 4
        super().__init__(mean, variance)

    @staticmethod
    def moments(family: Family, latent: Latent) -> tuple[Array, Array]:
        p, _, variance = logistic_moments(*latent[:3])
        return p, variance

    def link(self, y: Array, rows: Array) -> Array:
        return outcome.process_at(logit(y), self.nugget[rows])[0]

    def unlink(self, t: Array, rows: Array) -> Array:
        return logistic_moments(t, np.zeros(()), self.nugget[rows])[0]

    def log_slope(self, y: Array) -> Array:
        return np.log(outcome.process_at(logit(y), self.nugget)[1] / (y * (1 - y)))
