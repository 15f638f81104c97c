"""Pairs of sites by distance, in bounded time and memory however many rows there are."""

from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array

_FIRST_ROWS = 20_000  # as a rule enough for the shortest lags, and quick to put in a tree
# No denser sample is tried once the pairs within a lag are this many times those that are wanted.
_PATIENCE = 16


def _densities(count: int, slices: int, wanted: int) -> Iterator[tuple[int, int]]:
    """How many rows to use, and in how many groups. Each gives about four times more pairs."""
    rows = min(count, _FIRST_ROWS)
    groups = max(1, rows * rows // (2 * wanted * slices))
    while groups > 1:
        yield rows, groups
        groups //= 4
    while rows < count:
        yield rows, 1
        rows *= 2
    yield count, 1


def sample_pairs(
    points: Array, slices: Array, edges: Array, wanted: int, rng: np.random.Generator
) -> list[Array]:
    """For each of the rising `edges`, pairs of rows, (pair, 2), within it but beyond the last.

    A pair's rows have the same whole number in `slices`. If there are more than `wanted` pairs, all
    are equally likely: rows are dealt into random groups, which are merged until enough pairs lie
    within them. So the short lags, which a plain sample of pairs would miss, get their share.
    """
    from scipy.spatial import KDTree

    order, sizes = rng.permutation(len(points)), np.bincount(slices).astype(float)
    densities = _densities(len(points), int(sizes.sum() ** 2 / (sizes**2).sum()), wanted)
    pairs, lags, found = np.empty((0, 2), int), np.empty(0), []
    for low, high in reversed(list(zip([-1.0, *edges], edges, strict=False))):
        pairs, lags = pairs[lags <= high], lags[lags <= high]
        while (lags > low).sum() < wanted and len(lags) < _PATIENCE * wanted:
            if (density := next(densities, None)) is None:
                break
            rows, groups = order[: density[0]], density[1]
            # One more axis keeps the slices and the groups out of each other's reach.
            apart = 2 * edges[-1] * (slices[rows] * groups + np.arange(len(rows)) % groups)
            tree = KDTree(np.column_stack([points[rows], apart]), balanced_tree=False)
            pairs = rows[tree.query_pairs(high, output_type="ndarray")]
            lags = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
        found.append(pairs[rng.permutation(np.flatnonzero(lags > low))[:wanted]])
    return found[::-1]
