"""Grouping sites: knots, spatial blocks and spatial folds."""

import numpy as np

from nsgp.common.arguments import Array
from nsgp.spatial.neighbors import maxmin, sort_sites

_MOST_SITES = 20_000


def kmeans(coords: Array, count: int, most: int = _MOST_SITES) -> Array:
    """Up to `count` centres of at most `most` sites. They start in maxmin order, with no seed."""
    from scipy.cluster.vq import vq

    order, repeat = sort_sites(coords)
    distinct = coords[order[repeat == 0]]
    if len(distinct) > most:
        distinct = distinct[np.random.default_rng(0).permutation(len(distinct))[:most]]
    origin = distinct.min(axis=0)
    points = distinct - origin
    centres = points[maxmin(points)[:count]]
    # A grid's sites often lie midway between centres; a fixed nudge settles that in any units.
    nudge = 1e-9 * np.ptp(points) * np.random.default_rng(0).normal(size=centres.shape)
    for _ in range(30):
        labels = vq(points, centres + nudge)[0]
        sizes = np.bincount(labels, minlength=len(centres))[:, None]
        sums = np.column_stack([np.bincount(labels, axis, len(centres)) for axis in points.T])
        centres = np.where(sizes > 0, sums / np.maximum(sizes, 1), centres)
    return centres + origin


def bisect(coords: Array, count: int) -> list[Array]:
    """Split the rows into `count` compact groups of nearly equal size."""

    def split(rows: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [np.sort(rows)]
        axis = np.ptp(coords[rows], axis=0).argmax()
        rows = rows[np.argsort(coords[rows, axis], kind="stable")]
        cut = round(len(rows) * (parts // 2) / parts)
        return split(rows[:cut], parts // 2) + split(rows[cut:], parts - parts // 2)

    return split(np.arange(len(coords)), count)
