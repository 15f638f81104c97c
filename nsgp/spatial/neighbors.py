"""Maxmin ordering and nearest neighbours. Ties never depend on the order of the rows."""

import numpy as np
from pykdtree.kdtree import KDTree

from nsgp._ext import cpu
from nsgp._ext.vecchia import ordering
from nsgp.common.arguments import Array
from nsgp.machine.threads import openmp_threads

_QUERY_ENTRIES = 2_000_000
_GROWTH = 1.3


def sort_sites(coords: Array) -> tuple[Array, Array]:
    """Return the lexicographic order, and along it how many earlier rows share each site."""
    order = np.argsort(coords[:, 0], kind="stable")
    if (np.diff(coords[order, 0]) > 0).all():
        return order, np.zeros(len(order), dtype=np.intc)
    order = np.lexsort(coords.T[::-1])
    new = np.append(True, np.diff(coords[order], axis=0).any(axis=1))
    index = np.arange(len(order), dtype=np.intc)
    return order, index - np.maximum.accumulate(np.where(new, index, 0))


def maxmin(coords: Array) -> Array:
    """Return the exact maxmin order of the rows; repeats of a site come last."""
    order, repeat = sort_sites(coords)
    distinct = order[repeat == 0]
    first = ordering.maxmin_order(coords[distinct] - coords.min(axis=0))
    return np.concatenate([distinct[first], order[repeat > 0]]).astype(np.intc)


def _eligible(coords: Array, k: int) -> Array:
    """The rows that can be among k nearest: ties go to the earliest, so k rows of each site."""
    order, repeat = sort_sites(coords)
    keep = np.ones(len(coords), dtype=bool)
    keep[order[repeat >= k]] = False
    return np.flatnonzero(keep).astype(np.intc)


def _search(
    coords: Array, pool: Array, points: Array, queries: Array, limits: Array, out: Array
) -> None:
    """Fill out[query] with the rows of `pool` below the query's limit nearest points[query]."""
    tree = KDTree(coords[pool])
    width = int(_GROWTH * out.shape[1]) + 4
    while len(queries):
        width = min(width, len(pool))
        settled = np.empty(len(queries), dtype=bool)
        step = max(1, _QUERY_ENTRIES // width)
        for start in range(0, len(queries), step):
            part = slice(start, start + step)
            distances, found = tree.query(points[queries[part]], k=width, sqr_dists=True)
            settled[part] = ordering.keep_nearest(
                pool[found.reshape(-1, width)],
                distances.reshape(-1, width),
                queries[part],
                limits[part],
                out,
            )
        if width == len(pool):
            return
        queries, limits, width = queries[~settled], limits[~settled], 2 * width


def earlier_neighbors(coords: Array, k: int, spatial: Array, skip: int = 0) -> Array:
    """Return the k nearest earlier rows of each row from `skip` on, nearest first, -1 if none.

    `spatial` orders those rows (counted from `skip`) so that searches stay in cache. Each round
    searches a prefix little longer than its queries' own, so few candidates are wasted.
    """
    n = len(coords)
    out = np.full((n - skip, k), -1, dtype=np.intc)
    eligible = _eligible(coords, k)
    stops = [min(n, max(64, int(skip * _GROWTH) + 1))]
    while stops[-1] < n:
        stops.append(min(n, int(stops[-1] * _GROWTH)))
    rounds = np.searchsorted(stops, spatial + skip, side="right").astype(np.uint8)
    with openmp_threads(cpu.max_threads()):
        for index, stop in enumerate(stops):
            queries = spatial[rounds == index]
            pool = eligible[: np.searchsorted(eligible, stop)]
            _search(coords, pool, coords[skip:], queries, queries + np.intc(skip), out)
    return out


def nearest_neighbors(coords: Array, points: Array, k: int) -> Array:
    """Return the k rows of `coords` nearest each point, shape (m, k); k <= len(coords)."""
    out = np.empty((len(points), k), dtype=np.intc)
    limits = np.full(len(points), len(coords), dtype=np.intc)
    with openmp_threads(cpu.max_threads()):
        _search(coords, _eligible(coords, k), points, ordering.spatial_order(points), limits, out)
    return out
