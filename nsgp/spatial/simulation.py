"""Draws of the process at fixed sites, given no data."""

from dataclasses import replace

import numpy as np

from nsgp._ext.vecchia import sparse
from nsgp.common.arguments import Array
from nsgp.fields import Fields, SumFields
from nsgp.spatial import dense
from nsgp.spatial.greedy import Graph, choose_graph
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
    """Vecchia's approximation to the process itself: each site given some earlier ones.

    `coords` has the shape (n, d). Without a `graph`, a draw is dense.
    """

    def __init__(self, coords: Array, graph: Graph | None) -> None:
        self.coords, self.plan = coords, None
        if graph is not None:
            self.rows, visits, self.neighbors = graph
            self.plan = Neighborhoods(coords, self.rows, self.neighbors, 0 * self.rows, visits)
            self.place = np.argsort(visits).astype(np.intc)

    @classmethod
    def in_metric(cls, coords: Array, points: Array, neighbors: int) -> "Simulator":
        """With the nearest neighbours among `points`, which are the same sites in some metric."""
        if len(coords) <= max(_DENSE_SITES, neighbors + 1):
            return cls(coords, None)
        rows, earlier, visits = ordered_neighbors(points, neighbors, "maxmin")
        return cls(coords, Graph(rows, visits, earlier))

    @classmethod
    def of_process(cls, fields: SumFields, neighbors: int) -> "Simulator":
        """For a sum of one process."""
        n, quiet = len(fields.mean), replace(fields, nugget=_JITTER * fields.sd)
        few = n <= max(_DENSE_SITES, neighbors + 1)
        return cls(np.zeros((n, 1)), None if few else choose_graph(quiet, neighbors))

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
            if np.all(np.abs(out) <= _WILD * fields.sd):
                return out
        raise ValueError(
            f"a joint draw is numerically unstable at a smoothness of {smoothness:g}; use a lower "
            "smoothness, or predictor=nsgp.ExactKriging()"
        )
