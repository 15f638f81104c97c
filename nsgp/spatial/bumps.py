"""Radial bumps of bounded support on knots, as a sparse basis."""

import weakref
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from nsgp.common.arguments import Array
from nsgp.spatial.coordinates import cached_for

# A bump reaches so many times the mean distance to so many other knots. From 1.7 to 3 predicts
# alike, and a narrower bump is cheaper.
_REACH, _NEARBY_KNOTS = 2.0, 3
_TILE_ENTRIES = 250_000  # distances at a time, so that they stay in cache
_MOST_DENSE, _MOST_DENSE_ON_LINE = 40, 10  # knots: about half of the entries are then nonzero
_IN_USE: "weakref.WeakValueDictionary[Any, Bumps]" = weakref.WeakValueDictionary()


class SparseBasis(ABC):
    """A basis with a column for each knot, which is zero at most sites."""

    def __init__(self, knots: Array) -> None:
        self.knots = knots
        self._sparse, self._dense = dict[int, Any](), dict[int, Any]()

    @abstractmethod
    def build(self, coords: Array) -> Any:
        """The basis at `coords`, (n, d), by compressed rows."""

    def matrix(self, coords: Array, dense: bool = False) -> Any:
        """The basis, (n, K), at read-only `coords`. It is kept for as long as they are."""
        points = coords.reshape(-1, self.knots.shape[1])
        if dense:
            return cached_for(coords, self._dense, lambda: self.build(points).toarray("F"))
        return cached_for(coords, self._sparse, lambda: self.build(points))

    def operator(self, coords: Array) -> Any:
        """The `matrix` in the form that multiplies faster."""
        return self.matrix(coords)


class Bumps(SparseBasis):
    """Column j is `height (1 - |s - knot_j|^2 / radius_j^2)^3`, and zero beyond the radius.

    The height gives standard normal weights a mean variance of 1 at the knots. A lone knot's
    column is 1 everywhere.
    """

    def __init__(self, knots: Array) -> None:
        from scipy.spatial.distance import cdist

        super().__init__(knots)
        gaps = np.sort(cdist(knots, knots), axis=1)[:, 1 : 1 + _NEARBY_KNOTS]
        spacing = gaps.mean(axis=1) if gaps.size else np.zeros(1)
        self.radii = _REACH * np.where(spacing > 0, spacing, np.inf)
        self.height = (np.square(self._shapes(knots).data).sum() / len(knots)) ** -0.5

    def __reduce__(self) -> tuple[Any, ...]:
        return bumps, (self.knots,)

    def _shapes(self, coords: Array) -> Any:
        from scipy.spatial.distance import cdist

        squares = cdist(coords, self.knots, "sqeuclidean")
        rows, columns = np.nonzero(squares < self.radii**2)
        depth = 1 - squares[rows, columns] / self.radii[columns] ** 2
        starts = np.searchsorted(rows, np.arange(len(coords) + 1)).astype(np.intc)
        return sparse.csr_array(
            (depth * depth * depth, columns.astype(np.intc), starts), squares.shape
        )

    def build(self, coords: Array) -> Any:
        step = max(1, _TILE_ENTRIES // len(self.knots))
        tiles = [self._shapes(coords[i : i + step]) for i in range(0, len(coords) or 1, step)]
        matrix = sparse.vstack(tiles, format="csr")
        matrix.data *= self.height
        return matrix

    def operator(self, coords: Array) -> Any:
        # On a line, a site is under a few bumps however many there are.
        dense = len(self.knots) <= (_MOST_DENSE if self.knots.shape[1] > 1 else _MOST_DENSE_ON_LINE)
        return self.matrix(coords, dense)


def bumps(knots: Array) -> Bumps:
    """A basis, shared with the other processes on these knots."""
    return _IN_USE.setdefault((knots.shape, knots.tobytes()), Bumps(knots.copy()))
