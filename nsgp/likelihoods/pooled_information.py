"""The Gauss-Newton information of pooled rows: that between sites, and that within them."""

import math
from collections.abc import Iterator

import numpy as np

from nsgp.common.arguments import Array
from nsgp.fields import Fields
from nsgp.likelihoods.base import InformationRoot
from nsgp.likelihoods.pools import Pools, SiteRows
from nsgp.spatial.terms import by_octave, sample_terms

_ENTRIES = 65_536  # vectors times their rows in a block: 4 MB in two dimensions


def _similar_widths(widths: Array) -> Iterator[Array]:
    """Blocks of vectors within a factor of two in width, so that padding at most doubles them."""
    octaves = np.frexp(widths - 1)[1]
    for octave in np.unique(octaves):
        chosen = np.flatnonzero(octaves == octave)
        step = max(1, _ENTRIES // int(widths[chosen].max()))
        yield from np.split(chosen, range(step, len(chosen), step))


def _ranges(starts: Array, counts: Array) -> Array:
    """`arange(start, start + count)` for each pair, end to end."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1]) + np.repeat(starts - ends + counts, counts)


def spread_over_rows(block: InformationRoot, pools: Pools) -> Iterator[InformationRoot]:
    """Vectors over the fields of the sites' means, as vectors over the rows' fields."""
    rows, given = pools.rows, block.fields
    # Padding may name a large site, and must not be spread.
    used = (given.mean != 0) | (given.sd != 0) | (given.nugget != 0)
    counts = rows.counts[block.rows] * (used | given.anisotropy.any(axis=(2, 3)))
    widths = counts.sum(axis=1)
    for chosen in _similar_widths(np.maximum(widths, 1)):
        sites, repeats = block.rows[chosen].ravel(), counts[chosen].ravel()
        filled = np.arange(max(1, widths[chosen].max())) < widths[chosen, None]
        # Each new entry is a row, and comes from one of the chosen vectors' entries.
        members, source = np.zeros((2, *filled.shape), np.intp)
        members[filled] = rows.order[_ranges(rows.starts[sites], repeats)]
        source[filled] = np.repeat(np.arange(len(sites)), repeats)
        share = pools.share[members]
        slope = filled * share / pools.fields.sd[members]
        matrices = given.anisotropy[chosen].reshape(len(sites), *given.anisotropy.shape[2:])
        matrices = (matrices / rows.counts[sites, None, None]).take(source, axis=0)
        matrices[~filled] = 0
        entries = Fields(
            given.mean[chosen].take(source) * slope,
            given.sd[chosen].take(source) * slope,
            given.nugget[chosen].take(source) * slope * np.sqrt(share),
            matrices,
            isotropic=given.isotropic,
        )
        nu = None if block.smoothness is None else block.smoothness[chosen]
        yield InformationRoot(members, entries, nu)


def _halvings(rows: SiteRows) -> Array:
    """Each site's rows cut in two, and each part again, until all are single; the coarsest first.

    Each cut is a column of the result, (3, n - s): its start, middle and stop in `rows.order`.
    """
    start, stop, cuts = rows.starts, rows.starts + rows.counts, []
    while (several := stop - start > 1).any():
        start, stop = start[several], stop[several]
        cuts.append(np.array([start, middle := (start + stop) // 2, stop]))
        start, stop = np.c_[start, middle].ravel(), np.c_[middle, stop].ravel()
    return np.hstack(cuts)


def within_sites(
    pools: Pools, process: Array, scores: Array, terms: int | None
) -> Iterator[InformationRoot]:
    """Two vectors for each halving: the difference of its halves' means, given all coarser means.

    A site of m rows then needs m log m entries, where each row given those before it needs m^2.

    Args:
        pools: The rows' weights.
        process: Each site's expected value of the process, over its SD, given the data; (s,).
        scores: `Pools.scores` of the residual, (n,).
        terms: Permission to use a weighted sample of about this many halvings.
    """
    cuts = _halvings(pools.rows)
    scales = np.ones(cuts.shape[1])
    if terms is not None and terms < len(scales):
        places, weights = sample_terms(by_octave(np.arange(len(scales))), terms)
        cuts, scales = cuts[:, places], np.sqrt(weights)
    # Each cut takes the room of two vectors.
    for chosen in _similar_widths(2 * (cuts[2] - cuts[0])):
        yield _differences(pools, process, scores, cuts[:, chosen, None], scales[chosen, None])


def _differences(
    pools: Pools, process: Array, scores: Array, cuts: Array, scales: Array
) -> InformationRoot:
    def total(values: Array) -> Array:
        return values.sum(axis=1, keepdims=True)

    start, middle, stop = cuts
    places = start + np.arange((stop - start).max())
    members = pools.rows.order[np.minimum(places, stop - 1)]
    filled, is_left = places < stop, places < middle
    weight = filled * pools.weight[members]
    left, right = total(weight * is_left), total(weight * ~is_left)
    variance = 1 / left + 1 / right
    # These are each row's coefficient in the difference, and the slope of its log noise variance.
    coefficient = weight / np.where(is_left, left, -right)
    by_nugget = 2 * np.sqrt(weight) / pools.fields.sd[members]

    of_mean = scales * coefficient / np.sqrt(variance)
    by_mean = of_mean / pools.fields.sd[members]
    # Halves that differ in their SD or their noise share unequally in the process and in the
    # noise of their joint mean, so the expected difference moves with both.
    joint_noise = total(filled * scores[members]) / (left + right)
    of_variance = scales * np.abs(coefficient) / np.where(is_left, left, right) / variance
    zeros = np.zeros(members.shape)
    entries = Fields(
        np.vstack([by_mean, zeros]),
        np.vstack([by_mean * process[pools.rows.site[members]], zeros]),
        np.vstack([of_mean * joint_noise * by_nugget, of_variance * by_nugget / math.sqrt(2)]),
        np.zeros((2 * len(members), members.shape[1], *pools.fields.anisotropy.shape[1:])),
        isotropic=pools.fields.isotropic,
    )
    return InformationRoot(np.vstack([members, members]), entries)
