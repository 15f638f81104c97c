"""`s0 W(d / r0) + sum_j g_j(s) g_j(s')`, scaled to a unit diagonal."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

Array = NDArray[Any]


def wendland(u: Array, dimensions: int, order: int) -> Array:
    """Wendland's polynomial: 1 at u = 0, zero from u = 1, and with 2 `order` derivatives.

    It is positive definite in so many dimensions, and in fewer.
    """
    m, u = dimensions // 2 + order + 1, np.minimum(u, 1.0)
    coefficients: list[list[float]] = [
        [1],
        [m + 1, 1],
        [(m + 1) * (m + 3) / 3, m + 2, 1],
        [(m + 1) * (m + 3) * (m + 5) / 15, (2 * m * m + 12 * m + 15) / 5, m + 3, 1],
    ]
    return (1 - u) ** (m + order) * np.polyval(coefficients[order], u)


class Located(NamedTuple):
    """Points (n, d), and each one's `sqrt(s0)` (n,) and g (n, J), over the root of its diagonal."""

    points: Array
    local: Array
    bumps: Array

    def take(self, rows: Any) -> "Located":
        return Located(self.points[rows], self.local[rows], self.bumps[rows])


@dataclass(frozen=True, eq=False)
class Taper:
    """For J functions of K bumps, `centres` is (J, K, d), and the rest of theirs (J, K)."""

    order: int
    radius: float
    weight: float
    centres: Array
    amplitudes: Array
    sharpness: Array
    bump_radii: Array

    def locate(self, coords: Array) -> Located:
        """Any axis beyond the centres' is time, which the taper leaves alone."""
        points = coords[:, : self.centres.shape[2]]
        g = np.zeros((len(points), len(self.centres)))
        for j, k in np.ndindex(self.centres.shape[:2]):
            squares = np.square(points - self.centres[j, k]).sum(axis=1)
            inside = np.flatnonzero(squares < self.bump_radii[j, k] ** 2)
            room, b = 1 - squares[inside] / self.bump_radii[j, k] ** 2, self.sharpness[j, k]
            g[inside, j] += self.amplitudes[j, k] * np.exp(b - b / room)
        scale = np.sqrt(self.weight + np.square(g).sum(axis=1))
        return Located(points, np.sqrt(self.weight) / scale, g / scale[:, None])

    def between(self, one: Located, other: Located) -> Array:
        """Shape (n, m)."""
        distances = cdist(one.points, other.points)
        out, near = np.zeros(distances.shape), np.flatnonzero(distances < self.radius)
        out.put(near, wendland(distances.take(near) / self.radius, one.points.shape[1], self.order))
        if one.bumps.any() or other.bumps.any():
            out = one.local[:, None] * out * other.local + one.bumps @ other.bumps.T
        return out
