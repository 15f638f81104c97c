"""Draws of the process at fixed sites, given no data."""

from dataclasses import replace

import numpy as np

from nsgp._ext.vecchia import sparse
from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.spatial import dense
from nsgp.spatial.kernel import covariance
from nsgp.spatial.matern import matern
from nsgp.spatial.neighborhoods import Neighborhoods, ordered_neighbors

_DENSE_SITES = 256  # up to this many, an exact draw is no slower
# A very smooth process gives huge weights, through which rounding grows from site to site. White
# noise of this share of the SD damps them. It is raised if a draw still exceeds `_WILD` SDs.
_STABLE_SMOOTHNESS, _JITTER, _WILD = 2.5, 1e-4, 8.0


def neighbors_for(smoothness: float) -> int:
    """Enough to keep the small differences that kriging leaves; the core works in fours."""
    return 15 if smoothness <= 0.75 else 23 if smoothness <= 1.75 else 31


class Simulator:
    """Vecchia's approximation to the process itself: each site given k earlier ones.

    Args:
        coords: Shape (n, d).
        points: The same sites in the metric that orders them and finds their neighbours.
        neighbors: k.
    """

    def __init__(self, coords: Array, points: Array, neighbors: int) -> None:
        self.coords, self.plan = coords, None
        if len(coords) <= max(_DENSE_SITES, neighbors + 1):
            return
        self.rows, self.neighbors, spatial = ordered_neighbors(points, neighbors, "maxmin")
        latent = np.zeros_like(self.rows)
        self.plan = Neighborhoods(coords, self.rows, self.neighbors, latent, spatial)
        self.place = np.argsort(spatial).astype(np.intc)

    def draw(self, fields: Fields, smoothness: float, rng: np.random.Generator) -> Array:
        """Return the process less its mean, (n,)."""
        if self.plan is None:
            return dense.draw(covariance(self.coords, fields, smoothness), rng)
        noise, out = rng.standard_normal((len(self.rows), 1)), np.empty(len(self.rows))
        for jitter in (0, _JITTER, 10 * _JITTER)[smoothness > _STABLE_SMOOTHNESS :]:
            rough = replace(fields, nugget=jitter * fields.sd)
            scalars, _, weights = self.plan.regress(rough, matern(smoothness), drop=True)
            values = noise * np.sqrt(scalars[:, :1] + scalars[:, 1:2])[self.place]
            sparse.solve_forward(self.neighbors, self.place, weights, values)
            out[self.rows] = values[:, 0]
            if np.all(np.abs(out) < _WILD * fields.sd):
                return out
        raise ValueError(
            f"a joint draw is numerically unstable at a smoothness of {smoothness:g}; use a lower "
            "smoothness, or predictor=nsgp.ExactKriging()"
        )
