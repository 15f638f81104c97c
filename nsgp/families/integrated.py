"""The law of a new response, as a family's cdf integrated over each draw's normal z."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from nsgp.common.arguments import Array
from nsgp.families.base import Family
from nsgp.families.simulated import Simulated, log_densities
from nsgp.laws.base import Latent, Law
from nsgp.laws.merging import merged

# Where the components' densities have a relative variance above this, y is in a tail that a few
# draws decide, so none are merged.
_UNEVEN = 0.5
_REACH = 7.0  # of the nodes either way, in SDs of z
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are evenly spread over a step
# A halving that moves the cdf by less than this share of the nearer tail, plus the floor, is the
# last. The error is then far smaller, since it falls exponentially with the number of nodes.
_SETTLED, _FLOOR = 1e-4, 1e-11
_MOST_HALVINGS = 9  # enough for a family whose own noise is a two-hundredth of z's SD
_GUIDE_POINTS = 128


class MergedLaw(Law):
    """A law whose integrals are taken over a few components, which stand for all the draws."""

    def __init__(self, family: Family, latent: Latent) -> None:
        self.family, self.latent = family, latent

    @cached_property
    def few(self) -> tuple[Latent, Array]:
        """The components, and their weights."""
        return merged(self.latent)

    def spread(self, noise: Array) -> Array:
        """The SD of z plus an error with the variance `noise`, for `guide`."""
        few = self.few[0]
        return np.sqrt(few.mean.var(axis=1) + few.variance.mean(axis=1) + noise)

    def log_densities(self, latent: Latent, y: Array) -> Array:
        """Each component's at y, (site, component)."""
        return log_densities(self.family, latent, y)

    def log_density(self, y: Array) -> Array:
        few, weights = self.few
        each = self.log_densities(few, y)
        if len(weights) == 1:
            return each[:, 0]
        with np.errstate(all="ignore"):
            found = logsumexp(each, b=weights, axis=1)
            uneven = np.exp(2 * (each - found[:, None])) @ weights > 1 + _UNEVEN
        if uneven.any() and few is not self.latent:
            each = self.log_densities(self.latent.take(uneven), y[uneven])
            found[uneven] = logsumexp(each, axis=1) - np.log(each.shape[1])
        return found


class Integrated(Simulated):
    """For a family with a `cdf`, whose integral gives probabilities and any `exact_quantiles`."""

    def __init__(self, family: Family, latent: Latent) -> None:
        super().__init__(family, latent, "response")
        self.point_masses = family.point_masses
        first = {key: x[:, 0] for key, x in latent.values.items()}
        self.lowest, self.highest = family.response_range(first)

    @cached_property
    def few(self) -> tuple[Latent, Array]:
        return merged(self.latent)

    def quantile(self, levels: Array) -> Array:
        exact = self.family.exact_quantiles
        return Law.quantile(self, levels) if exact else super().quantile(levels)

    def censored_crps(self, y: Array, side: Array) -> Array:
        exact = self.family.exact_quantiles
        return Law.censored_crps(self, y, side) if exact else super().censored_crps(y, side)

    def guide(self) -> tuple[Array, Array]:
        # From quantiles of a few draws, since the moments may be infinite.
        draws = Simulated(self.family, self.few[0], "response", _GUIDE_POINTS).draws
        low, middle, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=1)
        spread = np.where(high > low, (high - low) / 4, np.ptp(draws, axis=1))
        return middle, np.where(spread > 0, spread, 1.0)

    def _sums(self, y: Array, sites: Array, scores: Array) -> Array:
        """The cdf's sum over the normal `scores`, (node, component), weighted by their density."""
        (mean, variance, _, values), total = self.few[0].take(sites), np.zeros(len(y))
        for each in scores:
            found = self.family.cdf(y[:, None], mean + np.sqrt(variance) * each, values)
            total += found @ (self.few[1] * np.exp(-(each**2) / 2))
        return total

    def cdf_at(self, y: Array, sites: Array) -> Array:
        """By the trapezoid rule, whose step is halved until the result settles.

        Each component's nodes are shifted by its own part of a step, so that their errors cancel.
        """
        weights = self.few[1]
        shifts = np.arange(len(weights)) * _GOLDEN % 1
        out, total, mass = np.full(len(y), np.inf), np.zeros(len(y)), 0.0
        unsettled = np.arange(len(y))
        for halving in range(_MOST_HALVINGS):
            step = 0.5**halving
            new = np.arange(-_REACH + step * bool(halving), _REACH, 2 * step if halving else step)
            scores = new[:, None] + shifts
            mass += np.exp(-(scores**2) / 2).sum(axis=0) @ weights
            with np.errstate(all="ignore"):
                total[unsettled] += self._sums(y[unsettled], sites[unsettled], scores)
            found = total[unsettled] / mass
            change, out[unsettled] = np.abs(found - out[unsettled]), found
            if not len(unsettled := unsettled[change > _SETTLED * found * (1 - found) + _FLOOR]):
                break
        return out
