"""The predictive distribution at a block of sites, and what follows from its cdf."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from nsgp.common.arguments import Array
from nsgp.processes.base import Values

_MOST_STEPS = 200  # only an atom takes many: it is found by bisection
_SECANT_STEPS = 6  # after which every other step bisects, so that a search cannot stall
_CLOSE = 1e-8  # in normal scores
# The first panels of the CRPS's integral, in rough SDs. The outer ones are for heavy tails.
_EDGES = np.array([-1e3, -30, -8, -4, -2, -1, 0, 1, 2, 4, 8, 30, 1e3])
# A panel is halved while Simpson's rule and the trapezoid's differ by this share of the whole.
_PANEL_TOLERANCE = 0.002
_FALL_SHARE = 0.05  # they agree by chance across a step, so its height counts too
_MOST_HALVINGS = 400
_ROUNDING = 1e-14  # a cdf this near 1 is 1, or the gap would count over a vast range
LARGEST_LOG = 150.0  # of a rate, so that its square is finite


class Latent(NamedTuple):
    """The normal distribution that each posterior draw gives each site, on z's scale.

    Every array is (site, draw), and the draws are equally likely.

    Attributes:
        mean: That of z, which is also that of the process.
        variance: That of z for the target "response", and of the process for the target "mean".
        nugget: The SD of any error that `variance` leaves out, and otherwise zero.
        values: The family's parameters and columns, by their keys.
    """

    mean: Array
    variance: Array
    nugget: Array
    values: Values

    def take(self, sites: Any) -> "Latent":
        """Return the same with every array indexed by `sites`."""
        values = {key: x[sites] for key, x in self.values.items()}
        return Latent(self.mean[sites], self.variance[sites], self.nugget[sites], values)


def mixture_moments(means: Array, variances: Array, weights: Array | None = None) -> Array:
    """A mixture's mean and variance, (2, site), from those of its components, (site, draw)."""
    if means.shape[1] == 1:
        return np.array([means[:, 0], variances[:, 0]])
    centre = np.average(means, 1, weights)
    return np.array([centre, np.average(variances + (means - centre[:, None]) ** 2, 1, weights)])


def streamed_moments(parts: Iterable[tuple[float, Any, Any]]) -> Array:
    """The same, by Welford's update, from each component's weight, mean and variance in turn."""
    total, centre, scatter = 0.0, np.zeros(1), np.zeros(1)
    for weight, mean, variance in parts:
        total, change = total + weight, mean - centre
        centre = centre + change * (weight / total)
        scatter = scatter + weight * (change * (mean - centre) + variance)
    return np.array([centre, scatter / total])


def resampled(weights: Array) -> Array:
    """For each site, equally likely draws by systematic resampling, (site, draw)."""
    sites, count = weights.shape
    copies = np.diff(np.rint(count * weights.cumsum(axis=1)), prepend=0).astype(int)
    return np.repeat(np.tile(np.arange(count), sites), copies.ravel()).reshape(sites, count)


class Law(ABC):
    """The predictive distribution of a quantity Y at each of some sites.

    Predictions, leave-one-out and cross-validation use nothing else. `Family.predictive_law` may
    return one. A subclass writes `moments`, `cdf_at` and `log_density`. Quantiles are then found by
    a search and the CRPS by adaptive quadrature, unless it has quicker ways of its own.

    `y` and the results are (site,), in Y's units. A y of NaN gives NaN.

    Attributes:
        discrete: Whether Y takes only whole numbers. By default False.
        lowest: The least possible Y: a number, or (site,). By default -inf.
        highest: Likewise, the greatest.
        point_masses: Values of a continuous Y that may have a probability of their own.
    """

    discrete: bool = False
    lowest: Any = -np.inf
    highest: Any = np.inf
    point_masses: tuple[float, ...] = ()

    @abstractmethod
    def moments(self) -> Array:
        """Return the mean and the variance, (2, site)."""

    @abstractmethod
    def cdf_at(self, y: Array, sites: Array) -> Array:
        """Return `P(Y <= y[i])` at the site numbered `sites[i]`. A site may be absent or repeat.

        Each y is finite, from `lowest` to below `highest`, and whole if Y is `discrete`.
        """

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """Return the log density at y; at a count or a point mass, the log probability."""

    def link(self, y: Array, sites: Array) -> Array:
        """Return y at the `sites` on a scale where the law is roughly normal; by default, y."""
        return y

    def unlink(self, t: Array, sites: Array) -> Array:
        """Return the y whose `link` at the `sites` is `t`."""
        return t

    def guide(self) -> tuple[Array, Array]:
        """Return roughly the mean and the SD of `link(Y)`. They only say where to look first."""
        mean, variance = self.moments()
        return mean, np.sqrt(variance)

    def _ends(self, sites: Array) -> tuple[Array, Array]:
        low, high = (
            x[sites] if np.ndim(x) else np.full(len(sites), x, float)
            for x in (self.lowest, self.highest)
        )
        return low, high

    def _anywhere(self, y: Array, sites: Array) -> Array:
        """`cdf_at` for any y."""
        low, high = self._ends(sites)
        y = np.floor(y) if self.discrete else y
        out, inside = np.where(np.isnan(y), np.nan, y >= high), (y >= low) & (y < high)
        inside &= np.isfinite(y)
        found = self.cdf_at(y[inside], sites[inside])
        out[inside] = np.where(found > 1 - _ROUNDING, 1, np.maximum(found, 0))
        return out

    def cdf(self, y: Array, upper: bool = False) -> Array:
        """Return `P(Y <= y)`, or `P(Y > y)` if `upper`."""
        below = self._anywhere(y, np.arange(len(y)))
        return 1 - below if upper else below

    def log_tail(self, y: Array, side: Array) -> Array:
        """Return `log P(Y > y)` where `side`, (site,), is 1, and `log P(Y <= y)` where it is -1."""
        with np.errstate(divide="ignore"):
            return np.log(np.where(side > 0, self.cdf(y, True), self.cdf(y)))

    def quantile(self, levels: Array) -> Array:
        """Return the least y at which the cdf reaches each of `levels`, (level, site)."""
        centre, spread = self.guide()
        out = np.full((len(levels), len(centre)), np.nan)
        for point in self.point_masses:
            short, reached = (self.cdf(np.full(len(centre), x)) for x in (just_below(point), point))
            out[(short < levels[:, None]) & (levels[:, None] <= reached)] = point
        level, sites = np.nonzero(np.isnan(out))
        with np.errstate(all="ignore"):
            out[level, sites] = self._search(sites, levels[level], centre[sites], spread[sites])
        return out

    def _search(self, sites: Array, levels: Array, centre: Array, spread: Array) -> Array:
        """The secant method on the normal score against the link, within a bracket."""
        low, high = self._ends(sites)
        out, places, goal = high.copy(), np.arange(len(sites)), ndtri(levels)
        low, slope = low - self.discrete, spread
        t, reach = centre + goal * slope, slope
        left, right, last, last_miss = np.multiply.outer([-np.inf, np.inf, np.nan, np.nan], reach)
        for step in range(_MOST_STEPS):
            y = self.unlink(t, sites)
            if self.discrete:
                y = np.clip(np.ceil(y), low + 1, high - 1)
                t = self.link(y, sites)
            found = self._anywhere(y, sites)
            reached, miss = found >= levels, goal - ndtri(found)
            low, left = np.where(reached, [low, left], [y, t])
            high, right = np.where(reached, [y, t], [high, right])
            close = (np.abs(miss) < _CLOSE) & (not self.discrete)
            out[places] = np.where(close, y, high)
            going = ~(close | (high - low <= np.maximum(self.discrete, 1e-14 * np.abs(y))))
            slope = (t - last) / (last_miss - miss) if step else slope
            guess, reach, bounded = t + slope * miss, 2 * reach, np.isfinite(right - left)
            sound = (left <= guess) & (guess <= right) & (bounded | (np.abs(guess - t) < 4 * reach))
            sound &= step < _SECANT_STEPS or step % 2 == 0
            safe = np.where(bounded, (left + right) / 2, np.where(reached, t - reach, t + reach))
            state = np.array([np.where(sound, guess, safe), t, miss, low, high, left, right, reach])
            t, last, last_miss, low, high, left, right, reach = state[:, going]
            sites, places, levels, goal = sites[going], places[going], levels[going], goal[going]
            if not len(sites):
                break
        return out

    def crps(self, y: Array) -> Array:
        """Return the integral over x of `(F(x) - [x >= y])^2`, where F is the cdf."""
        return self.censored_crps(y, np.zeros(len(y)))

    def censored_crps(self, y: Array, side: Array) -> Array:
        """Return that integral without the x above y where `side` is 1, or below y where -1."""
        sites, (centre, spread) = np.flatnonzero(np.isfinite(y)), self.guide()
        rows = np.repeat(sites, len(_EDGES))
        with np.errstate(all="ignore"):
            t = centre[rows] + spread[rows] * np.tile(_EDGES, len(sites))
            edges = np.clip(self.unlink(t, rows), *self._ends(rows)).reshape(-1, len(_EDGES))
        edges = np.sort(np.c_[np.ceil(edges) if self.discrete else edges, y[sites]], axis=1)
        rows, distinct = np.repeat(sites, edges.shape[1]), np.diff(edges, prepend=-np.inf) > 0
        rows, x = rows[distinct.ravel()], edges[distinct]
        found = self._anywhere(x, rows)
        above = x[:-1] >= y[rows[:-1]]
        known = (rows[:-1] == rows[1:]) & (side[rows[:-1]] != np.where(above, 1, -1))
        panels = np.array([x[:-1], x[1:], found[:-1], found[1:]])[:, known]
        total = self._integrate(rows[:-1][known], panels, y)
        return np.where(np.isfinite(y), total, np.abs(y))

    def _integrate(self, rows: Array, panels: Array, y: Array) -> Array:
        """`panels` has rows of the left and right ends, and of the cdf at each."""
        held, owners = np.empty((8, 0)), rows[:0]
        for _ in range(_MOST_HALVINGS):
            held = np.hstack([held, self._measure(rows, panels, y)])
            owners = np.concatenate([owners, rows])
            total = np.bincount(owners, held[6], len(y))
            if not (doubtful := held[7] > _PANEL_TOLERANCE * total[owners]).any():
                break
            halved, rows = held[:, doubtful], np.tile(owners[doubtful], 2)
            panels = np.hstack([halved[[0, 4, 2, 5]], halved[[4, 1, 5, 3]]])
            held, owners = held[:, ~doubtful], owners[~doubtful]
        return total

    def _measure(self, rows: Array, panels: Array, y: Array) -> Array:
        """The panels, then their middles, the cdf there, their areas and the doubt about those."""
        left, right, at_left, at_right = panels
        width, middle = right - left, (left + right) / 2
        middle = np.floor(middle) if self.discrete else middle
        # With a long upper tail, most of a panel would be empty.
        skewed = (left > 0) & (right > 100 * left) & (self.lowest > -np.inf)
        middle[skewed] = np.floor(10 * left[skewed]) if self.discrete else 10 * left[skewed]
        inner, at_middle = (left < middle) & (middle < right), at_left.copy()
        at_middle[inner] = self._anywhere(middle[inner], rows[inner])
        a, b, c = (np.array([at_left, at_middle, at_right]) - (left >= y[rows])) ** 2
        share = np.where(inner, (middle - left) / width, 0.5)
        bulge = inner * (b - a - share * (c - a)) / (6 * share * (1 - share)) * width
        area = width * (a + c) / 2 + bulge
        if self.discrete:  # the parabola's sum over the whole numbers from `left` to `right` - 1
            area += (a - c) / 2 - bulge / width**2
        doubt = np.abs(bulge) + _FALL_SHARE * width * np.abs(a - c)
        doubt *= inner & (width > 2 * self.discrete)
        return np.vstack([panels, middle, at_middle, np.abs(area), doubt])


def just_below(y: Any) -> Array:
    """The next number down. Subnormal ones are skipped, since a processor may take them for 0."""
    return np.minimum(np.nextafter(y, -np.inf), y - np.finfo(float).tiny)
