"""The predictive distribution at a block of sites, and what follows from its cdf."""

from abc import ABC, abstractmethod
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
    """Normal components with equal weights. The arrays, and those in `values`, broadcast.

    The variance is z's, and the nugget 0, unless the law has a use for them apart.
    """

    mean: Array
    variance: Array
    nugget: Array
    values: Values

    def take(self, rows: Any) -> "Latent":
        values = {key: x[rows] for key, x in self.values.items()}
        return Latent(self.mean[rows], self.variance[rows], self.nugget[rows], values)


class Law(ABC):
    """Its `Latent` has arrays (site, draw). Arguments and results are (site,)."""

    @abstractmethod
    def tail(self, y: Array, upper: bool = False) -> Array:
        """P(Y <= y), or P(Y > y) if `upper`."""

    @abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """The least values at which the distribution function reaches `levels`, (level, site)."""

    @abstractmethod
    def crps(self, y: Array) -> Array: ...

    @abstractmethod
    def log_density(self, y: Array) -> Array: ...


class CdfLaw(Law):
    """A law that is searched and integrated through `cdf`.

    Attributes:
        centre, spread: Roughly the mean and the SD of `link(Y)`, which only guide the work.
        lowest, highest: The ends of its support.
    """

    discrete = False
    centre: Array
    spread: Array
    lowest: Any = -np.inf
    highest: Any = np.inf

    @abstractmethod
    def cdf(self, y: Array, rows: Array) -> Array:
        """At finite values within the support, for sites that may repeat."""

    def link(self, y: Array, rows: Array) -> Array:
        """An increasing map to a scale on which the law is roughly normal."""
        return y

    def unlink(self, t: Array, rows: Array) -> Array:
        return t

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        low, high = (np.broadcast_to(x, self.centre.shape) for x in (self.lowest, self.highest))
        return low[rows], high[rows]

    def _anywhere(self, y: Array, rows: Array) -> Array:
        low, high = self._ends(rows)
        y = np.floor(y) if self.discrete else y
        out, inside = np.where(np.isnan(y), np.nan, y >= high), (y >= low) & (y < high)
        inside &= np.isfinite(y)
        found = self.cdf(y[inside], rows[inside])
        out[inside] = np.where(found > 1 - _ROUNDING, 1, np.maximum(found, 0))
        return out

    def tail(self, y: Array, upper: bool = False) -> Array:
        below = self._anywhere(y, np.arange(len(y)))
        return 1 - below if upper else below

    def quantiles(self, levels: Array) -> Array:
        sites = len(self.centre)
        rows, goals = np.tile(np.arange(sites), len(levels)), np.repeat(levels, sites)
        with np.errstate(all="ignore"):
            return self._search(rows, goals).reshape(len(levels), sites)

    def _search(self, rows: Array, levels: Array) -> Array:
        """The secant method on the normal score against the link, within a bracket."""
        low, high = self._ends(rows)
        out, places, goal = high.copy(), np.arange(len(rows)), ndtri(levels)
        low, slope = low - self.discrete, self.spread[rows]
        t, reach = self.centre[rows] + goal * slope, slope
        left, right, last, last_miss = np.multiply.outer([-np.inf, np.inf, np.nan, np.nan], reach)
        for step in range(_MOST_STEPS):
            y = self.unlink(t, rows)
            if self.discrete:
                y = np.clip(np.ceil(y), low + 1, high - 1)
                t = self.link(y, rows)
            found = self._anywhere(y, rows)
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
            rows, places, levels, goal = rows[going], places[going], levels[going], goal[going]
            if not len(rows):
                break
        return out

    def crps(self, y: Array, side: Any = 0) -> Array:
        """The integral of (F(x) - [x >= y])^2, but for the `side` of y that is censored."""
        sites, side = np.flatnonzero(np.isfinite(y)), np.broadcast_to(side, y.shape)
        rows = np.repeat(sites, len(_EDGES))
        with np.errstate(all="ignore"):
            t = self.centre[rows] + self.spread[rows] * np.tile(_EDGES, len(sites))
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
