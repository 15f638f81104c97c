"""How far points are from the training sites, and which of those can speak for them."""

import itertools
import weakref
from typing import Any

import numpy as np
from pykdtree.kdtree import KDTree

from nsgp._ext import cpu
from nsgp.common.arguments import Array
from nsgp.machine.threads import openmp_threads
from nsgp.spatial.coordinates import cached_for
from nsgp.spatial.stations import places

_MOST_LATTICE_AXES = 3  # each doubles the number of `Gaps.windows`
# Of a reach: within it there is no gap. Even a slight one would spoil the kriging of smooth data.
_NEAR = 0.2
_SAMPLE = 3000
_NUDGE = 1e-7  # of the sites' extent
_IN_USE: "weakref.WeakValueDictionary[Any, Support]" = weakref.WeakValueDictionary()


class Gaps:
    """The points, among some given ones, that are not training sites.

    Attributes:
        rows: Their places among the points, (m,).
        weights: Each one's weights for a `Support`'s A references, (m, A). They are Shepard's,
            `(distance^2 + spacing^2)^-(d / 2 + 1)` in d dimensions, scaled to sum to 1. So they
            favour the nearest references, but far from all the data they become equal.
    """

    def __init__(self, support: "Support", points: Array, distances: Array) -> None:
        from scipy.spatial.distance import cdist

        self.rows = np.flatnonzero(distances)
        self._points, self._distances = points.copy(), distances[self.rows]
        self._windows: dict[float, list[tuple[Array, Array]]] = {}
        self.weights = weights = cdist(points[self.rows], support.references, "sqeuclidean")
        weights += support.spacing**2
        weights /= weights.min(axis=1, keepdims=True)
        weights **= -(points.shape[1] / 2 + 1)
        weights /= weights.sum(axis=1, keepdims=True)

    def depth(self, reach: float) -> Array:
        """How deep each is in its gap, (m,): from 0 near a training site to 1 at `reach`."""
        t = np.clip((self._distances / reach - _NEAR) / (1 - _NEAR), 0, 1)
        return 1 - (1 - t**2) ** 3

    def windows(self, width: float) -> list[tuple[Array, Array]]:
        """A smooth random field of unit variance at all n points, as SDs, (n,), and their keys.

        Each pair is a lattice of cosine windows that do not overlap, and a key names the window
        that a point is under. The lattices are shifted so that the squared SDs sum to 1.
        """
        if width not in self._windows:
            steps, found = self._points[:, :_MOST_LATTICE_AXES] / width, []
            for shift in itertools.product((0, 0.5), repeat=steps.shape[1]):
                keys = np.rint(steps - shift)
                found.append((np.cos(np.pi * (steps - shift - keys)).prod(axis=1), keys))
            self._windows[width] = found
        return self._windows[width]


class Support:
    """The training `points`, (n, d), of which at least two differ.

    Attributes:
        references: The training sites nearest to `centres`, (A, d). They stand for all.
        spacing: The usual distance from one of them to the next.
        sample: Up to 3,000 distinct training sites, and the references.
    """

    def __init__(self, points: Array, centres: Array) -> None:
        self._arguments, distinct = (points, centres), places(points)[0]
        self._tree, self._gaps = KDTree(distinct), dict[int, Gaps | None]()
        # The centre of two sites is as near to both, and rounding must not choose between them.
        nudge = _NUDGE * np.ptp(distinct, axis=0) / np.pi ** np.arange(points.shape[1])
        chosen = np.unique(self._nearest(centres + nudge)[1])
        self.references = references = distinct[chosen]
        # Steps of the golden ratio do not fall in with the rows of a grid.
        shares = np.arange(_SAMPLE) * (5**0.5 - 1) / 2 % 1
        spread = np.union1d(chosen, (len(distinct) * shares).astype(int))
        self.sample = distinct if len(distinct) <= _SAMPLE else distinct[spread]
        with openmp_threads(1):
            self.spacing = float(np.median(KDTree(references).query(references, k=2)[0][:, 1]))
        references.flags.writeable = self.sample.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return support, self._arguments

    def _nearest(self, points: Array) -> tuple[Array, Array]:
        with openmp_threads(cpu.max_threads()):
            return self._tree.query(np.array(points))

    def gaps(self, coords: Array) -> Gaps | None:
        """None if all of the read-only `coords` are training sites. It is kept while they are."""
        return cached_for(coords, self._gaps, lambda: self._find_gaps(coords))

    def _find_gaps(self, coords: Array) -> Gaps | None:
        points = coords.reshape(-1, self.references.shape[1])
        distances = self._nearest(points)[0] if len(points) else np.empty(0)
        return Gaps(self, points, distances) if distances.any() else None


def support(points: Array, centres: Array) -> Support:
    """A `Support`, shared with the other processes on these sites."""
    key = points.shape, hash(points.tobytes()), centres.tobytes()
    return _IN_USE.get(key) or _IN_USE.setdefault(key, Support(points, centres))
