"""What integrating the weights out adds to the log density of the other parameters.

That is the log volume of the weights' posterior, `-log det(I + H) / 2` for their information H.
Without it, a search prefers whatever makes the weights more powerful: it climbs the ridge of SD and
range until slight changes of the SD act as a mean, and it shrinks the nugget as if the mean's
weights cost no degrees of freedom.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from nsgp.common.arguments import Array

_STEP = 0.3  # of a probe, in the weights' posterior SDs
_LARGEST_LOG = 50.0


class LogVolume(NamedTuple):
    """The change in that log volume from `origin`, where its gradient is `slope`.

    Near there it is `-trace(C H) / 2` for the weights' covariance C. That trace, 2 `size`, is the
    effective number of weights, and its logarithm is taken to be linear in the parameters.
    """

    origin: Array
    slope: Array
    size: float

    @classmethod
    def flat(cls, count: int) -> "LogVolume":
        """That of weights whose scales are all zero, for vectors of `count` entries."""
        return cls(np.zeros(count), np.zeros(count), 1.0)

    def __call__(self, point: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        growth = math.exp(min(self.slope @ (self.origin - point) / self.size, _LARGEST_LOG))
        return self.size * (1 - growth), growth * self.slope

    def curvature(self) -> Array:
        return np.outer(self.slope, self.slope) / self.size


def estimate_volume(
    value_and_grad: Callable[[Array], tuple[float, Array]],
    point: Array,
    upper: Array,
    spreads: Array,
    probes: int,
) -> LogVolume:
    """By Hutchinson's trace estimator, from second differences of the likelihood's gradient.

    Args:
        value_and_grad: The log likelihood of a vector that has K weights first.
        point: Such a vector.
        upper: U, (K, K), where U'U is the precision of the weights over their `spreads`.
        spreads: Their prior SDs, (K,).
        probes: How many directions to try. Each costs two gradients.
    """
    count, centre = len(spreads), value_and_grad(point)[1]
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (probes, count))
    directions = linalg.solve_triangular(upper, signs.T, check_finite=False).T
    slope = np.zeros(len(point))
    for direction in directions:
        step = np.pad(_STEP * spreads * direction, (0, len(point) - count))
        (above, one), (below, other) = value_and_grad(point + step), value_and_grad(point - step)
        if above + below > -math.inf:
            slope[count:] += (one + other - 2 * centre)[count:] / (2 * _STEP**2 * probes)
    return LogVolume(point, slope, max(np.sum(1 - directions**2) / (2 * probes), 0.5))
