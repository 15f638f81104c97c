"""Kriging from the nearest observations."""

import numpy as np

from nsgp._ext.vecchia import ordering
from nsgp.common.arguments import Array, whole_number
from nsgp.predictors.base import KrigingProblem, Predictor
from nsgp.predictors.sums import LocalSumKriging, krige_locally
from nsgp.spatial.neighborhoods import Neighborhoods, check_size
from nsgp.spatial.neighbors import nearest_neighbors


class LocalKriging(Predictor):
    """Kriging of each new site from its k nearest observations; marginal only, O(m k^3).

    The formulas are those of `ExactKriging` on those k rows, for each of the m new sites. Nearness
    is in the fitted metric. A map may jump where the neighbours change. For a sum of processes, the
    k rows are chosen one by one for the variance that they remove.

    Args:
        neighbors: k. From the number of training rows on, this is exact kriging.
    """

    fitted_metric = True

    def __init__(self, neighbors: int = 15) -> None:
        self.neighbors = whole_number(neighbors, "neighbors")

    def for_sums(self) -> Predictor:
        return LocalSumKriging(self.neighbors)

    def _nearest(self, coords: Array, new_coords: Array) -> Array:
        k = min(self.neighbors, len(coords))
        check_size(len(new_coords), k)
        return nearest_neighbors(coords, new_coords, k)

    def rows_used(self, coords: Array, new_coords: Array) -> Array:
        return np.flatnonzero(np.bincount(self._nearest(coords, new_coords).ravel()))

    def prepare(self, coords: Array, new_coords: Array, joint: bool) -> Neighborhoods:
        sites = np.vstack([coords, new_coords])
        return Neighborhoods(
            sites,
            np.arange(len(sites)),
            self._nearest(coords, new_coords),
            np.zeros(len(new_coords), dtype=np.intc),
            ordering.spatial_order(new_coords),
        )

    def moments(self, problem: KrigingProblem, rng: np.random.Generator) -> tuple[Array, Array]:
        shift, variance = krige_locally(problem.geometry, problem, problem.z - problem.fields.mean)
        return problem.new_fields.mean + shift, variance
