"""Draws of the process at fixed sites, given no data."""

import numpy as np

from nsgp._ext import ordering, sparse
from nsgp.arguments import Array
from nsgp.fields import Fields
from nsgp.spatial import dense
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import Neighborhoods, check_size
from nsgp.spatial.neighbors import earlier_neighbors, maxmin

_DENSE_SITES = 256  # up to this many, an exact draw is no slower


def neighbors_for(smoothness: float) -> int:
    """Enough to keep the small differences that kriging leaves; the core works in fours."""
    return 15 if smoothness <= 0.75 else 23 if smoothness <= 1.75 else 31


class Simulator:
    """Vecchia's approximation to the process itself: each site given k earlier ones, noise-free.

    Args:
        coords: Shape (n, d).
        points: The same sites in the metric that orders them and finds their neighbours.
        neighbors: k.
    """

    def __init__(self, coords: Array, points: Array, neighbors: int) -> None:
        self.coords, self.plan = coords, None
        if len(coords) <= max(_DENSE_SITES, neighbors + 1):
            return
        check_size(len(coords), neighbors)
        self.rows = maxmin(points)
        spatial = ordering.spatial_order(points[self.rows])
        self.neighbors = earlier_neighbors(points[self.rows], neighbors, spatial)
        latent = np.full(len(coords), neighbors, dtype=np.intc)
        self.plan = Neighborhoods(coords, self.rows, self.neighbors, latent, spatial)
        self.place = np.argsort(spatial).astype(np.intc)

    def draw(self, fields: Fields, smoothness: float, rng: np.random.Generator) -> Array:
        """Return the process less its mean, (n,)."""
        if self.plan is None:
            return dense.draw(covariance(self.coords, fields, smoothness), rng)
        scalars, _, weights = self.plan.regress(fields, matern(smoothness), drop=True)
        values = np.sqrt(scalars[self.place, :1]) * rng.standard_normal((len(self.rows), 1))
        sparse.solve_forward(self.neighbors, self.place, weights, values)
        out = np.empty(len(values))
        out[self.rows] = values[:, 0]
        return out
