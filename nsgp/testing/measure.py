"""A family's density for one row as weighted points, placed with the help of its own draws."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from nsgp.common.arguments import Array

_NODES, _WEIGHTS = special.roots_legendre(8)
_QUANTILES = special.expit(np.linspace(-11, 11, 150))  # crowded at the ends, where poles may be
_DOUBLINGS = 2.0 ** np.arange(-30, 60)  # of the draws' range: bins that follow a power law's tail
_FAR = 2.0**40  # ranges away; a moment that still grows out there may have no limit
_COUNT_RANGES, _COUNT_MARGIN = 8, 200  # how far past the draws counts are summed
_MOST_COUNTS = 2_000_000  # to stay quick


class Measure(NamedTuple):
    """`cuts` are places where the sum of the masses so far is accurate; `far` masks the tails."""

    points: Array
    masses: Array
    cuts: Array
    far: Array

    def cdf(self, y: Array) -> Array:
        return np.append(0, np.cumsum(self.masses))[np.searchsorted(self.points, y, "right")]


def measure(density: Callable[[Array], Array], draws: Array, discrete: bool) -> Measure:
    """A continuous response may have atoms, as at zero; they show as repeated draws."""
    cuts, width = np.unique(np.quantile(draws, _QUANTILES, method="lower")), np.ptp(draws)
    if discrete:
        reach = _COUNT_RANGES * width + _COUNT_MARGIN
        if reach > _MOST_COUNTS:
            raise ValueError("the counts are too spread out to sum; give smaller columns or latent")
        points = np.arange(max(draws.min() - reach, 0), draws.max() + reach)
        cuts = np.concatenate([[-1], cuts, cuts + 0.5])
        return Measure(points, density(points), cuts, points > draws.max() + reach / 2)
    steps = (width or 1.0) * _DOUBLINGS
    edges = np.concatenate([cuts[0] - steps[::-1], cuts, cuts[-1] + steps])
    halves = np.diff(edges)[:, None] / 2
    values, repeats = np.unique(draws, return_counts=True)
    atoms = values[repeats > 2]
    points = np.append(edges[:-1, None] + halves * (1 + _NODES), atoms)
    weights, order = np.append(halves * _WEIGHTS, np.ones(len(atoms))), np.argsort(points)
    points, weights = points[order], weights[order]
    far = np.abs(points - cuts[0]) > _FAR * (width or 1.0)
    return Measure(points, weights * density(points), cuts, far)
