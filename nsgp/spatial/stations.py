"""A basis with one indicator for each place that has data."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.arguments import Array
from nsgp.spatial.bumps import SparseBasis
from nsgp.spatial.neighbors import nearest_neighbors, sort_sites

_SAME_PLACE = 1e-6  # of the network's extent: what single precision or printing may move a site by


def places(coords: Array) -> tuple[Array, Array]:
    """The distinct rows, sorted, and which of them each row is."""
    order, repeat = sort_sites(coords)
    which = np.empty(len(coords), np.intc)
    which[order] = np.cumsum(repeat == 0) - 1
    return coords[order[repeat == 0]], which


class Stations(SparseBasis):
    """Column j is 1 at knot j, and zero elsewhere."""

    def __init__(self, knots: Array) -> None:
        super().__init__(knots)
        self.reach = _SAME_PLACE * math.hypot(*np.ptp(knots, axis=0))

    def __reduce__(self) -> tuple[Any, ...]:
        return Stations, (self.knots,)

    def build(self, coords: Array) -> Any:
        if not len(coords):
            return sparse.csr_array((0, len(self.knots)))
        nearest = nearest_neighbors(self.knots, coords, 1)[:, 0]
        found = np.linalg.norm(coords - self.knots[nearest], axis=1) <= self.reach
        starts = np.append(0, np.cumsum(found)).astype(np.intc)
        shape = len(coords), len(self.knots)
        return sparse.csr_array((np.ones(starts[-1]), nearest[found], starts), shape)
