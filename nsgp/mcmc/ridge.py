"""Coordinates that straighten the ridge of the SD, the nugget, the range and the smoothness.

Close pairs pin down the semivariance `nugget^2 + sd^2 (1 - M(h / range))` at the sites' spacing h,
and leave a long, curved ridge along which it is constant (Zhang 2004). Here the SD and the nugget
are scaled together by what keeps it so, less the linear part, which a metric handles. That factor
depends on them only through their ratio, so the map is a shear and keeps volume. Of a sum, only
the first process is straightened.
"""

import math

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import processes_of
from nsgp.posterior.density import Posterior
from nsgp.posterior.tree import some_rows
from nsgp.spatial.matern import LARGEST_SMOOTHNESS, correlation
from nsgp.spatial.neighbors import nearest_neighbors

_SITES, _NEIGHBOR = 200, 2  # h is the median distance from so many sites to this neighbour
_STEP = 1e-6  # of a difference
_EVEN = 1e-6  # the spread, over the sites, of a change that counts as the same at all
# Keep the semivariance's logarithm and the distance in ranges finite.
_LEAST_SHARE, _LARGEST_LOG = 1e-12, 30.0


def _logs(posterior: Posterior, x: Array) -> Array:
    """The log SD, nugget and geometric mean range, (3, site), the last in scaled coordinates."""
    fields = posterior.problem.metric.fields(posterior.fields(posterior.layout.constrain(x)))
    first = processes_of(fields)[0]
    size = np.linalg.slogdet(first.anisotropy)[1] / (2 * first.anisotropy.shape[1])
    return np.array([np.log(first.sd), np.log(fields.nugget), size])


def constants(posterior: Posterior, candidates: Array, x: Array) -> dict[int, tuple[int, float]]:
    """The entries that act as the constants of the log SD, nugget, range and range in time.

    Each of the `candidates` is moved from x. It is a field's constant if it shifts that field
    alone, and equally at all sites. The result maps 0, 1, 2 and 3, for those four fields, to the
    constant's entry and the slope of that row of `_logs` in it.
    """
    found, first = {}, posterior.problem.covariance.processes[0]
    root = posterior.problem.roots.get(first.temporal)
    in_time = posterior.layout.indices(root.depends if root else ())
    with np.errstate(all="ignore"):
        here = _logs(posterior, x)
        for i in candidates:
            step = 0.1 * posterior.scales[i]
            change = np.nan_to_num(_logs(posterior, x + step * (np.arange(len(x)) == i)) - here)
            moved = np.flatnonzero(np.abs(change).max(axis=1) > _EVEN)
            if len(moved) == 1 and np.ptp(change[moved]) < _EVEN:
                found[int(moved[0]) + (i in in_time)] = int(i), float(change[moved].mean() / step)
    return found


class Ridge:
    """The map between x and straightened vectors v, which agree to first order at the `mode`."""

    def __init__(self, posterior: Posterior, candidates: Array, mode: Array) -> None:
        self.posterior, self.mode = posterior, mode
        found, slopes = constants(posterior, candidates, mode), np.zeros((3, len(mode)))
        self.direction = np.zeros(len(mode))
        for row, (i, slope) in found.items():
            slopes[min(row, 2), i], self.direction[i] = slope, (row < 2 and 0 in found) / slope
        # Against a nugget that cannot follow the SD, their ratio is taken as fixed.
        self.slopes = np.array([(slopes[1] - slopes[0]) * (1 in found), slopes[2]])
        coords = posterior.problem.points
        points, count = coords[some_rows(coords, _SITES)], min(_NEIGHBOR + 1, len(coords))
        gaps = points - coords[nearest_neighbors(coords, points, count)[:, -1]]
        with np.errstate(divide="ignore"):
            sd, nugget, size = np.median(_logs(posterior, mode), axis=1)
            spacing = np.log(np.median(np.linalg.norm(gaps, axis=1)))
        self.centre = np.array([nugget - sd, size - spacing])
        name = posterior.problem.covariance.processes[0].smoothness_name
        self.free = posterior.layout.slices.keys() & {name}
        smoothness = posterior.layout.indices(self.free)
        self.entries = np.union1d(np.flatnonzero(self.slopes.any(axis=0)), smoothness)
        self.level, self.tangent = self._log_factor(mode), self._gradient(mode)

    def _log_factor(self, v: Array) -> float:
        """The log ratio of the SD to the square root of the semivariance."""
        layout = self.posterior.layout
        free = {name: layout.value(v, name) for name in self.free}
        nu = self.posterior.problem.smoothness(free)
        nu = nu if nu == math.inf else min(max(nu, _LEAST_SHARE), LARGEST_SMOOTHNESS)
        logs = self.centre + self.slopes @ (v - self.mode)
        ratio, reach = np.exp(logs.clip(-_LARGEST_LOG, _LARGEST_LOG))
        return -math.log(ratio**2 + max(_LEAST_SHARE, 1 - correlation(nu, 1 / reach))) / 2

    def _gradient(self, v: Array) -> Array:
        gradient, here = np.zeros(len(v)), self._log_factor(v)
        for i in self.entries:
            moved = v.copy()
            moved[i] += _STEP
            gradient[i] = (self._log_factor(moved) - here) / _STEP
        # Differences leave an error along the direction, in which the true slope is zero.
        length = float(self.direction @ self.direction) or 1.0
        return gradient - self.direction * (gradient @ self.direction) / length

    def _shift(self, v: Array) -> Array:
        return self.direction * (self._log_factor(v) - self.level - self.tangent @ (v - self.mode))

    def straighten(self, x: Array) -> Array:
        return x - self._shift(x)

    def bend(self, v: Array) -> Array:
        return v + self._shift(v)

    def pull_back(self, v: Array, gradient: Array) -> Array:
        """A gradient in x at `bend(v)`, as one in v."""
        return gradient + (gradient @ self.direction) * (self._gradient(v) - self.tangent)
