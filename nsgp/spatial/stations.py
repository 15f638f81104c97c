"""Stations: the places that have data, known by their coordinates up to rounding."""

from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array
from nsgp.errors import DataWarning, warn
from nsgp.spatial.bumps import SparseBasis
from nsgp.spatial.coordinates import box_diagonal
from nsgp.spatial.neighbors import nearest_neighbors, sort_sites

# Single precision or printing moves a site by up to this share of its coordinates' size. That is
# kept within these shares of the network's extent.
_ROUNDING, _OF_EXTENT = 5e-7, (1e-6, 1e-3)
_SPELLINGS = 4  # of one station's coordinates, that are looked for
_NEAR_MISS = 0.02  # of the stations' spacing: a grid has hardly any sites so near one


def places(coords: Array) -> tuple[Array, Array]:
    """The distinct rows, sorted, and which of them each row is."""
    order, repeat = sort_sites(coords)
    which = np.empty(len(coords), np.intc)
    which[order] = np.cumsum(repeat == 0) - 1
    return coords[order[repeat == 0]], which


def rows_a_site(points: Array) -> float:
    """How many of the rows, (n, d), are at the average row's site."""
    # A site of m rows has m (m - 1) / 2 pairs, and each pair gives two rows a companion.
    return float(1 + 2 * sort_sites(points)[1].mean())


def rounding_of(points: Array) -> float:
    """The distance within which two of these sites are one."""
    extent = box_diagonal(points)
    return float(np.clip(_ROUNDING * np.abs(points).max(), *np.multiply(_OF_EXTENT, extent)))


def stations_of(coords: Array) -> tuple[Array, Array]:
    """As `places`, where those that differ by rounding count as the first of them."""
    from scipy.sparse import csgraph

    points, which = places(coords)
    n, reach = len(points), rounding_of(points)
    nearby = nearest_neighbors(points, points, min(_SPELLINGS, n))
    rows, columns = np.nonzero(np.linalg.norm(points[nearby] - points[:, None], axis=2) <= reach)
    links = sparse.csr_array((np.ones(len(rows)), (rows, nearby[rows, columns])), (n, n))
    group = csgraph.connected_components(links, directed=False)[1]
    first = np.unique(group, return_index=True)[1][group]
    # A slow track links up too, but leads away.
    strays = np.linalg.norm(points - points[first], axis=1) > reach
    first = np.where(np.bincount(group, strays)[group] > 0, np.arange(n), first)
    kept, station = np.unique(first, return_inverse=True)
    return points[kept], station[which]


class Stations(SparseBasis):
    """Column j is 1 at station j of the training sites `coords`, and zero elsewhere."""

    def __init__(self, coords: Array) -> None:
        self.places = places(coords)[0]
        self.rounding = rounding_of(self.places)
        knots, self.station = stations_of(self.places)
        super().__init__(knots)
        others = knots[nearest_neighbors(knots, knots, min(2, len(knots)))[:, -1]]
        self.spacing = float(np.median(np.linalg.norm(knots - others, axis=1)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Stations, (self.places,)

    def build(self, coords: Array) -> Any:
        if not len(coords):
            return sparse.csr_array((0, len(self.knots)))
        nearest = nearest_neighbors(self.places, coords, 1)[:, 0]
        gaps = np.linalg.norm(coords - self.places[nearest], axis=1)
        found = gaps <= self.rounding
        missed = ~found & (gaps < _NEAR_MISS * self.spacing)
        if missed.mean() > 0.5 and len(np.unique(nearest[missed])) > 1:
            warn(
                "Most of these sites lie very near a station, but not on it, so they lack its own "
                "effect. If they are those stations, give their coordinates as they were fitted",
                DataWarning,
            )
        starts = np.append(0, np.cumsum(found)).astype(np.intc)
        columns = self.station[nearest[found]].astype(np.intc)
        return sparse.csr_array(
            (np.ones(len(columns)), columns, starts), (len(coords), len(self.knots))
        )
