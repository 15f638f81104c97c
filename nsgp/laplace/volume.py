"""What integrating the weights out adds to the log density of the other parameters.

That is the log volume of the weights' posterior, `-log det(I + H) / 2` for their information H.
Without it, a search prefers whatever makes the weights more powerful: it follows the ridge of SD
and range until slight changes of the SD act as a mean, and it shrinks the nugget as if the mean's
weights cost no degrees of freedom.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nsgp.common.arguments import Array
from nsgp.laplace.normal import Conditional

_STEP = 0.3  # of a probe, in the weights' posterior SDs
_LARGEST_LOG = 50.0
_LEAST_SHARE, _MOST_SHARE = 1e-9, 0.99
# In a parameter's scale. The estimate is linear, and further off it can promise a gain that is not
# there, as for a range that has already fallen below the sites' spacing.
_REACH = 2.0


@dataclass(frozen=True)
class LogVolume:
    """A lower bound, as in EM, on the log volume's change from `origin`, where it has this `slope`.

    The weights' information is taken to grow by a factor whose logarithm is linear in the
    parameters. `size` is half the effective number of weights.
    """

    origin: Array
    slope: Array
    size: float

    @classmethod
    def flat(cls, count: int) -> Self:
        """That of no weights, for `count` other parameters."""
        return cls(np.zeros(count), np.zeros(count), 1.0)

    @classmethod
    def estimate(
        cls,
        value_and_grad: Callable[[Array], tuple[float, Array]],
        inner: Array,
        given: Conditional,
        count: int,
        probes: int = 2,
    ) -> Self:
        """By Hutchinson's trace estimator, from second differences of the likelihood's gradient.

        Args:
            value_and_grad: The log likelihood of the inner parameters.
            inner: Where to estimate it. The first `count` entries are the weights.
            given: The inner parameters' distribution.
            probes: How many directions to try. Each costs two gradients.
        """
        centre, slope = value_and_grad(inner)[1], np.zeros(len(inner) - count)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (probes, count))
        directions = given.deviation(np.pad(signs, [(0, 0), (0, len(slope))]))
        for step in _STEP * directions:
            (above, one), (below, other) = map(value_and_grad, (inner + step, inner - step))
            if above + below > -math.inf:
                slope += (one + other - 2 * centre)[count:] / (2 * _STEP**2 * probes)
        effective = max(count - np.square(directions).sum() / probes, 1.0)
        return cls(inner[count:], slope, effective / 2)._refined(given, signs, directions)

    def _refined(self, given: Conditional, signs: Array, directions: Array) -> Self:
        """With whatever else a subclass learns from the probes."""
        return self

    def _growth(self, rest: Array) -> float:
        return math.exp(min(self.slope @ (self.origin - rest) / self.size, _LARGEST_LOG))

    def __call__(self, rest: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        growth = self._growth(rest)
        return self.size * (1 - growth), growth * self.slope

    def penalty(self, rest: Array, scales: Array) -> tuple[float, Array]:
        """What keeps an optimiser where the estimate holds, with its gradient: here, nothing."""
        return 0.0, np.zeros(len(rest))

    def curvature(self) -> Array:
        """The lower bound's. Wider draws would stray from where the weights' information holds."""
        return np.outer(self.slope, self.slope) / self.size


@dataclass(frozen=True)
class SaturatingVolume(LogVolume):
    """A closer estimate, for weights so many that following the bound would take too many rounds.

    The information gives each of some weights the same `share` of its precision, and those shares
    add up to the effective number of weights. As the share falls to zero, this becomes the bound.
    """

    share: float = _LEAST_SHARE

    def _refined(self, given: Conditional, signs: Array, directions: Array) -> Self:
        # The effective number is the trace of I - C, for the weights' covariance C. These give the
        # trace of its square.
        informed = signs - np.array([given.pull_back(x)[: signs.shape[1]] for x in directions])
        share = np.square(informed).sum() / len(signs) / (2 * self.size)
        return replace(self, share=float(np.clip(share, _LEAST_SHARE, _MOST_SHARE)))

    def __call__(self, rest: Array) -> tuple[float, Array]:
        growth = self._growth(rest)
        rise = self.share * (growth - 1)
        return -self.size / self.share * math.log1p(rise), growth / (1 + rise) * self.slope

    def penalty(self, rest: Array, scales: Array) -> tuple[float, Array]:
        moves, size = (rest - self.origin) / (_REACH * scales), self.size * self.slope.any()
        return size * float(np.sum(moves**4)), 4 * size * moves**3 / (_REACH * scales)
