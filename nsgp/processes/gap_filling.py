"""Bumps whose sum, away from the training sites, gives way to an average of its values at them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nsgp.arguments import Array
from nsgp.data.sites import Sites
from nsgp.spatial.bumps import Bumps
from nsgp.spatial.support import Gaps, Support

# A smooth sum of bumps is in doubt well before it is useless: from this share of their radius.
_DOUBT_REACH = 0.35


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
        field[gaps.rows] += gaps.depth(self.radius) * (average - plain)

    def derivative(self, sites: Sites, products: Array) -> Array | None:
        """That of the change in the products, (n, size); None if all sites are training sites."""
        if (gaps := self._gaps(sites)) is None:
            return None
        weights, references = gaps.weights, self.support.references
        if self.of_sd:
            known = self._sum(references, products)
            weights = weights * np.exp(2 * (known - known.max()))
            weights /= weights.sum(axis=1, keepdims=True)
        found = np.zeros((len(sites), len(products)))
        for bumps, own in self.levels:
            change = (
                weights @ bumps.matrix(references) - bumps.matrix(self._points(sites))[gaps.rows]
            )
            found[gaps.rows, own] = gaps.depth(self.radius)[:, None] * change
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
