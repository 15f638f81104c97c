"""The pairs of sites that a taper keeps, found and evaluated a small dense block at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

import nsgp
from nsgp_compact.taper import Array, Located, Taper

ADVICE = (
    "Give CompactSupport a smaller radius and smaller bump_radii, or Uniform priors on them that "
    "end sooner; or use likelihood=nsgp.SGV()."
)
_TILE = 96  # sites: fewer cost more in Python, and more in pairs that are thrown away
# The most that is held for each pair at once: here, in SciPy, in CVXOPT and in CHOLMOD's ordering.
_DOUBLES_A_PAIR = 14


def tiles(points: Array, size: int = _TILE) -> list[Array]:
    """Groups of up to `size` nearby rows, with nearby groups together."""
    done, waiting = [], [np.arange(len(points))]
    while waiting:
        if len(rows := waiting.pop()) <= size:
            done.append(rows)
        else:
            along = points[rows, np.ptp(points[rows], axis=0).argmax()]
            waiting += np.array_split(rows[along.argsort(kind="stable")], 2)
    return done


def fits(doubles: float) -> bool:
    try:
        nsgp.require_memory(doubles, "", "")
    except nsgp.TooLargeError:
        return False
    return True


class _Block(NamedTuple):
    """The taper's nonzeros among some sites and their partners, by their flat places."""

    sites: Array
    partners: Array
    places: Array
    taper: Array


class Pairs:
    """Between the sites and the `others`; without those, each pair of sites once."""

    def __init__(self, taper: Taper, coords: Array, others: Array | None = None) -> None:
        self.symmetric, self.coords = others is None, coords
        self.others = coords if others is None else others
        self.shape = len(self.others), len(coords)
        own = taper.locate(coords)
        theirs = own if others is None else taper.locate(others)
        tree = KDTree(theirs.points)
        self._require_room(taper, own, theirs, tree)
        self.blocks = list(self._blocks(taper, own, theirs, tree))
        columns = np.concatenate([b.sites[b.places // len(b.partners)] for b in self.blocks])
        rows = np.concatenate([b.partners[b.places % len(b.partners)] for b in self.blocks])
        if self.symmetric:
            rows, columns = np.maximum(rows, columns), np.minimum(rows, columns)
        # Each entry holds its place among the blocks', counted from 1.
        self.pattern = sparse.csc_array((np.arange(1, len(rows) + 1), (rows, columns)), self.shape)

    def _require_room(self, taper: Taper, own: Located, theirs: Located, tree: KDTree) -> None:
        each, (m, n) = _DOUBLES_A_PAIR / (1 + self.symmetric), self.shape
        if not fits(each * n * m):
            own_tree = tree if self.symmetric else KDTree(own.points)
            count = own_tree.count_neighbors(tree, taper.radius)
            count += np.count_nonzero(own.bumps, axis=0) @ np.count_nonzero(theirs.bumps, axis=0)
            what = f"A support with about {min(count / n, m):,.0f} nonzeros for each of {n:,} sites"
            nsgp.require_memory(each * min(count, n * m), what, ADVICE)

    def _blocks(
        self, taper: Taper, own: Located, theirs: Located, tree: KDTree
    ) -> Iterator[_Block]:
        supports = [np.flatnonzero(g) for g in theirs.bumps.T]
        done = np.zeros(len(theirs.points), bool)
        for sites in tiles(own.points):
            here = own.take(sites)
            low, high = here.points.min(axis=0), here.points.max(axis=0)
            # With a little to spare, for rounding far from the origin.
            reach = 1.001 * (np.linalg.norm(high - low) / 2 + taper.radius)
            near = np.array(tree.query_ball_point((low + high) / 2, reach), int)
            linked = (supports[j] for j in np.flatnonzero(here.bumps.any(axis=0)))
            partners = np.unique(np.concatenate([near, *linked]))
            if self.symmetric:
                done[sites] = True
                partners = np.append(sites, partners[~done[partners]])
            block = taper.between(here, theirs.take(partners))
            if self.symmetric:
                block[np.tril_indices(len(sites), -1)] = 0
            places = np.flatnonzero(block != 0)  # several times faster than on doubles
            yield _Block(sites, partners, places, block.ravel()[places])

    def covariance(
        self, fields: nsgp.Fields, smoothness: float, other_fields: nsgp.Fields | None = None
    ) -> sparse.csc_array:
        """A column for each site. If symmetric, the lower triangle, with the nugget."""
        parts, theirs = [np.empty(0)], other_fields or fields
        for sites, partners, places, taper in (b for b in self.blocks if len(b.places)):
            block = nsgp.covariance(
                self.coords[sites],
                fields.take(sites),
                smoothness,
                other_coords=self.others[partners],
                other_fields=theirs.take(partners),
            )
            parts.append(block.ravel()[places] * taper)
        pattern = self.pattern
        entries = np.concatenate(parts)[pattern.data - 1]
        if self.symmetric:
            entries[pattern.indptr[:-1]] = fields.sd**2 + fields.nugget**2
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), self.shape)
