"""Bumps whose sum, away from the training sites, gives way to an average of its values at them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nsgp.common.arguments import Array
from nsgp.data.sites import Sites
from nsgp.spatial.bumps import Bumps
from nsgp.spatial.support import Gaps, Support

# A smooth sum of bumps is in doubt well before it is useless: from this share of their radius.
_DOUBT_REACH = 0.35
# The sum may pass its extremes at the training sites by this share of their difference. The rows
# turn those extremes into the two limits.
_MARGIN = 0.1
_WIDEN = np.array([[1 + _MARGIN, -_MARGIN], [-_MARGIN, 1 + _MARGIN]])


class GapFilling(NamedTuple):
    """The levels of a field in space, or those in time. `products` are scales times weights.

    Attributes:
        levels: Each one's bumps, and the places of their weights, from the coarsest to the finest.
        of_sd: Whether the field is the logarithm of an SD, whose variances are then averaged.
    """

    levels: list[tuple[Bumps, slice]]
    support: Support
    in_time: bool
    of_sd: bool

    @property
    def radius(self) -> float:
        return float(np.median(self.levels[-1][0].radii))

    def _points(self, sites: Sites) -> Array:
        points = sites.scaled_time if self.in_time else sites.scaled
        assert points is not None
        return points

    def _gaps(self, sites: Sites) -> Gaps | None:
        return self.support.gaps(self._points(sites))

    def _sum(self, points: Array, products: Array) -> Array:
        return np.sum([bumps.operator(points) @ products[own] for bumps, own in self.levels], 0)

    def _limits(self, products: Array) -> tuple[Array, Array]:
        """The least and the greatest sum that are allowed, and the sample's rows that set them."""
        sums = self._sum(self.support.sample, products)
        rows = np.array([sums.argmin(), sums.argmax()])
        return _WIDEN @ sums[rows], rows

    def fill(self, field: Array, sites: Sites, products: Array) -> None:
        """Change a `field` that holds the plain sum of the bumps, (n,)."""
        if (gaps := self._gaps(sites)) is None:
            return
        known = self._sum(self.support.references, products)
        if self.of_sd:
            average = known.max() + np.log(gaps.weights @ np.exp(2 * (known - known.max()))) / 2
        else:
            average = gaps.weights @ known
        plain = self._sum(self._points(sites), products)[gaps.rows]
        held = plain.clip(*self._limits(products)[0])
        field[gaps.rows] += held - plain + gaps.depth(self.radius) * (average - held)

    def derivative(self, sites: Sites, products: Array) -> Array | None:
        """That of the change in the products, (n, size); None if all sites are training sites."""
        if (gaps := self._gaps(sites)) is None:
            return None
        weights, references = gaps.weights, self.support.references
        if self.of_sd:
            known = self._sum(references, products)
            weights = weights * np.exp(2 * (known - known.max()))
            weights /= weights.sum(axis=1, keepdims=True)
        (low, high), extremes = self._limits(products)
        sums = self._sum(points := self._points(sites), products)[gaps.rows]
        found, depth = np.zeros((len(sites), len(products))), gaps.depth(self.radius)[:, None]
        for bumps, own in self.levels:
            plain = bumps.matrix(points)[gaps.rows].toarray()
            limits = _WIDEN @ bumps.matrix(self.support.sample)[extremes]
            held = np.select([sums[:, None] < low, sums[:, None] > high], list(limits), plain)
            average = weights @ bumps.matrix(references)
            found[gaps.rows, own] = held - plain + depth * (average - held)
        return found

    def doubt(self, sites: Sites, products: Array) -> Iterator[tuple[Array, Array]]:
        """What the average misses, as `ParameterProcess.unseen` gives it.

        A value in a gap is taken to differ from the average as two values around the gap differ
        from each other, which is by twice their variance.
        """
        if (gaps := self._gaps(sites)) is None:
            return
        known = self._sum(self.support.references, products)
        known -= known.mean()
        variance = np.maximum(gaps.weights @ known**2 - (gaps.weights @ known) ** 2, 0)
        spread = np.zeros(len(sites))
        spread[gaps.rows] = np.sqrt(2 * gaps.depth(_DOUBT_REACH * self.radius) * variance)
        for window, keys in gaps.windows(2 * self.radius):
            yield spread * window, keys
